"""The modules, built by LightningCLI from the manual's config."""

import lightning
import pytest
import torch
import yaml
from lightning.pytorch.cli import LightningCLI
from torch import nn

import torch_tot as tot
from tests.manual import FENCE, ROOT, read

(MANUAL,) = (
    yaml.safe_load(b["code"]) for b in FENCE.finditer(read(ROOT / "docs" / "api.md")) if b["language"] == "yaml"
)
GRID = {"class_path": "torch_tot.Grid", "init_args": {"shape": [2, 3], "power": 1, "periodic": [True, False]}}
CASES = [
    (MANUAL["loss"], tot.SetWassersteinLoss(tot.Grid((8, 8)), eps=1.0, unmatched=[2.0, torch.inf])),
    (
        {"class_path": "torch_tot.WassersteinLoss", "init_args": {"cost": GRID, "eps": 0.5, "rho": 2.0}},
        tot.WassersteinLoss(tot.Grid((2, 3), 1, periodic=(True, False)), eps=0.5, rho=2.0),
    ),
    (
        {"class_path": "torch_tot.TensorOT", "init_args": {"eps": 0.5, "rho": [1.0, 2.0], "output": "log_plan"}},
        tot.TensorOT(0.5, rho=[1.0, 2.0], output="log_plan"),
    ),
]


class Model(lightning.LightningModule):
    def __init__(self, loss: nn.Module):
        super().__init__()
        self.loss = loss


@pytest.mark.parametrize(("config", "expected"), CASES)
def test_a_module_is_built_by_class_path_and_its_config_is_saved(config, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["program"])
    options = {"run": False, "seed_everything_default": False, "trainer_defaults": {"logger": False}}
    cli = LightningCLI(Model, args={"model": {"loss": config}}, **options)
    (tmp_path / "saved.yaml").write_text(cli.parser.dump(cli.config))
    again = LightningCLI(Model, args=["--config", str(tmp_path / "saved.yaml")], **options)
    assert repr(cli.model.loss).replace("root=1.0", "root=1") == repr(expected)
    assert repr(again.model.loss) == repr(cli.model.loss) and not cli.model.state_dict()


def test_a_metric_is_named_in_a_config(monkeypatch):
    monkeypatch.setattr("sys.argv", ["program"])
    cost = {"class_path": "torch_tot.Points", "init_args": {"x": [[3.0, 0.0], [0.0, 2.0]], "metric": "cosine"}}
    config = {"class_path": "torch_tot.WassersteinLoss", "init_args": {"cost": cost, "eps": 0.01}}
    options = {"run": False, "seed_everything_default": False, "trainer_defaults": {"logger": False}}
    loss = LightningCLI(Model, args={"model": {"loss": config}}, **options).model.loss
    with tot.backend("torch"):
        torch.testing.assert_close(loss(*torch.eye(2)), torch.tensor(1.0))

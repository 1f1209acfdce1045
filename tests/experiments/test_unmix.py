import json

import pytest
import torch
import yaml

import torch_tot as tot
from experiments.common.errors import InputError
from experiments.common.histograms import load_histograms
from experiments.unmix import table
from experiments.unmix.cli import UnmixCLI
from experiments.unmix.model import Unmixer
from experiments.unmix.reader import Reader
from tests.experiments.support import batch_of, tiny_fit, tiny_options


def test_a_run_learns_reports_and_leaves_a_plain_checkpoint(small_npz, tmp_path, capsys):
    options = ["--data.steps_per_epoch=80", "--model.learning_rate=2e-2", "--data.held_out_examples=12"]
    options.append("--pictures=true")
    run = UnmixCLI(tiny_fit("unmix", small_npz, tmp_path, *options))
    folder = tmp_path / "version_0"
    results = json.loads((folder / "results.json").read_text())
    assert results["exact_distance"] < 0.9 * results["overlay_distance"]
    console = capsys.readouterr()
    assert f"{results['exact_distance']:.3f}" in console.out
    assert "80/80" in console.err
    assert (folder / "unmixing.png").read_bytes().startswith(b"\x89PNG")
    assert "loss" in (folder / "metrics.csv").read_text()

    checkpoint = folder / "checkpoints/last.ckpt"
    assert torch.serialization.get_unsafe_globals_in_checkpoint(checkpoint) == []
    overlay = torch.full((1, 6), 1 / 6)
    torch.testing.assert_close(Unmixer.load_from_checkpoint(checkpoint)(overlay), run.model(overlay))


@pytest.mark.parametrize(
    ("objective", "order_matters"), [("set", False), ("kl", False), ("l2", False), ("ordered", True)]
)
def test_only_the_ordered_loss_depends_on_the_order_of_the_targets(objective, order_matters):
    torch.manual_seed(0)
    model = Unmixer([4], set_size=2, objective=objective, width=8)
    targets = torch.tensor([[[0.9, 0.1, 0, 0], [0, 0, 0.2, 0.8]]])
    assert (abs(model.loss(batch_of(targets)) - model.loss(batch_of(targets.flip(1)))) > 1e-3) == order_matters


def test_scores_of_a_known_prediction(small_npz, monkeypatch):
    model = Unmixer([2, 3], set_size=2)
    data = load_histograms(str(small_npz))
    model.reader = Reader(data)
    nw, ne, sw, se = torch.eye(6)[[0, 2, 3, 5]]
    predicted = torch.stack([se, nw, nw, nw, sw, ne]).reshape(3, 2, 6)
    monkeypatch.setattr(model, "forward", lambda overlay: predicted.log())
    labels = torch.tensor([data.classes.index("nw"), data.classes.index("se")])
    scores = model.scores(batch_of(torch.stack([nw, se]).expand(3, 2, 6), labels.expand(3, 2)))
    assert scores["exact_distance"]().tolist() == pytest.approx([0, 5, 2])
    assert scores["overlay_distance"]().tolist() == pytest.approx([5, 5, 5])
    assert scores["reading_accuracy"]().tolist() == [True, False, False]


def test_a_score_past_a_limit_is_refused_before_training_and_can_be_skipped(small_npz, tmp_path, monkeypatch):
    monkeypatch.setattr(tot.limits, "work_entries", 35)
    args = tiny_fit("unmix", small_npz, tmp_path, "--model.objective=kl")
    with pytest.raises(InputError, match=r"--model\.skip\+=exact_distance"):
        UnmixCLI(args)
    assert not list(tmp_path.rglob("*.ckpt"))
    run = UnmixCLI([*args, "--model.skip+=exact_distance", "--model.skip+=overlay_distance"])
    assert run.results.keys() == {"reading_accuracy", "target_accuracy"}


def test_the_table_summarises_a_run_of_each_config(small_npz, tmp_path, capsys):
    table.main(["--seeds", "7", *tiny_options("unmix", small_npz, tmp_path)])
    rows = capsys.readouterr().out.splitlines()[-3:]
    for number, objective in enumerate(["set", "ordered", "kl"]):
        folder = tmp_path / f"version_{number}"
        config = yaml.safe_load((folder / "config.yaml").read_text())
        assert (config["model"]["objective"], config["seed_everything"]) == (objective, 7)
        assert f"| {json.loads((folder / 'results.json').read_text())['exact_distance']:.3f} |" in rows[number]
    assert table.summarize([1, 2, 3]) == "2.000 ± 1.000"

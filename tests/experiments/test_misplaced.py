import itertools
import json

import numpy as np
import pytest
import torch
import yaml

from experiments.common.data import Batch
from experiments.unmix import demo, study
from experiments.unmix.comparison import Outcome, train
from experiments.unmix.data import Mixtures
from experiments.unmix.model import Unmixer
from tests.experiments.support import batch_of, tiny_options


def test_each_target_moves_by_itself_and_the_overlay_stays(small_npz):
    plain, data = Mixtures(path=str(small_npz)), Mixtures(path=str(small_npz), shift=1)
    rng = np.random.default_rng(0)
    rows = data.draw(data.train, 60, rng)
    batch = data.for_training(Batch.of(data.train, rows), rng)
    members = plain.train.weights[rows].unflatten(-1, (2, 3))
    torch.testing.assert_close(batch.overlay.view(60, 4, 5)[:, 1:3, 1:4], members.mean(dim=1))

    grids, corners = batch.targets.unflatten(-1, (4, 5)), itertools.product(range(3), repeat=2)
    found = torch.stack([(grids[..., y : y + 2, x : x + 3] == members).all(dim=(-2, -1)) for y, x in corners])
    assert (found.sum(dim=0) == 1).all()
    assert found.any(dim=(1, 2)).all()
    assert not torch.equal(found[..., 0], found[..., 1])
    held_out = data.held_out_batch(slice(None))
    assert torch.equal(held_out.targets, held_out.weights)


@pytest.mark.parametrize(
    ("options", "expected"), [({"objective": "l2"}, 4 * 2), ({"eps": 0.01}, 9), ({"eps": 0.01, "power": 1}, 3)]
)
def test_losses_between_point_masses(options, expected, monkeypatch):
    model, points = Unmixer([4], set_size=1, **options), torch.eye(4)[:, None, None]
    monkeypatch.setattr(model, "forward", lambda overlay: points[0].log())
    assert model.loss(batch_of(points[3])).item() == pytest.approx(expected, abs=1e-3)


def test_targets_that_move_together_overlay_as_the_moved_input(small_npz):
    data = Mixtures(path=str(small_npz), shift=2, shift_together=True)
    batch = data.for_training(data.held_out_batch(slice(20)), np.random.default_rng(0))
    assert not torch.equal(batch.targets, batch.weights)
    torch.testing.assert_close(batch.targets.mean(dim=1).sort().values, batch.overlay.sort().values)


def test_the_demo_ends_by_naming_its_picture(small_npz, tmp_path, capsys):
    demo.main([f"--runs={tmp_path}", *tiny_options("unmix", small_npz, "unused"), "--data.held_out_examples=1"])
    folder = tmp_path / "version_0"
    assert capsys.readouterr().out.splitlines()[-1] == f"Picture: {folder / 'comparison.png'}"
    assert (folder / "comparison.png").read_bytes().startswith(b"\x89PNG")
    for objective in ("kl", "set"):
        config = yaml.safe_load((folder / objective / "version_0/config.yaml").read_text())
        assert (config["model"]["objective"], config["data"]["shift"]) == (objective, 1)


def test_eps_falls_and_predictions_are_measured_in_the_order_of_the_members(small_npz, tmp_path, monkeypatch):
    seen, loss = [], Unmixer.loss
    monkeypatch.setattr(Unmixer, "loss", lambda self, batch: seen.append(self.set_loss.eps) or loss(self, batch))
    options = ["--model.eps=4", "--model.final_eps=1", "--data.steps_per_epoch=3", "--data.held_out_examples=9"]
    run = train([*tiny_options("unmix", small_npz, "unused"), *options], tmp_path)
    assert seen == pytest.approx([4, 2, 1])
    members = run.data.held_out_batch(slice(None)).weights
    straight, crossed = ((run.predicted - order).abs().sum(dim=(1, 2)) for order in (members, members.flip(1)))
    assert run.l1_distance == pytest.approx(torch.minimum(straight, crossed).mean().item() / 2)
    results = json.loads((tmp_path / "version_0/results.json").read_text())
    assert run.reading_accuracy == pytest.approx(results["reading_accuracy"])


def test_the_study_chooses_on_the_validation_split_and_reports_the_other(small_npz, tmp_path, monkeypatch):
    data = Mixtures(path=str(small_npz), held_out_examples=1)
    calls = []

    def pretend(arguments, runs):
        calls.append(options := dict(argument.removeprefix("--").split("=") for argument in arguments))
        slow = options.get("model.learning_rate") == str(study.RATES[0]["learning_rate"])
        # The first rate is the worst on the validation split and the best on the other.
        accuracy = 1 - slow if "data.validate" in options else slow + int(options["seed_everything"]) / 10
        return Outcome(accuracy, 0.5, data.held_out_batch(slice(1)).weights, 7, data)

    monkeypatch.setattr(study, "train", pretend)
    study.main([f"--runs={tmp_path}", "--shifts=1"])
    tuning = [call["model.objective"] for call in calls if "data.validate" in call]
    assert tuning.count("kl") == tuning.count("l2") == tuning.count("set") > 1
    assert sum("trainer.max_epochs" in call for call in calls) == 3 * 3
    chosen = f"`learning_rate={study.RATES[1]['learning_rate']}`"
    assert f"| 1 | Assignment on KL | {chosen} | 7 | 0.100 ± 0.100 |" in (tmp_path / "version_0/tables.md").read_text(
        "utf-8"
    )
    assert (tmp_path / "version_0/shift_1_7_steps.png").is_file()

import math

import numpy as np
import pytest
import torch

from experiments.common.data import ABSENT, Batch
from experiments.common.histograms import load_histograms
from experiments.detect.cli import DetectCLI
from experiments.detect.data import Crowds
from experiments.detect.model import Detector, Slots
from experiments.unmix.reader import Reader
from tests.experiments.support import batch_of, tiny_fit

NW, NE, SW, SE = torch.eye(6)[[0, 2, 3, 5]]


def test_bags_have_every_size_and_overlays_do_not_tell_it_by_their_mass(small_npz):
    data = Crowds(path=str(small_npz), min_set_size=2, set_size=4)
    batch = Batch.of(data.train, data.draw(data.train, 50, np.random.default_rng(0)))
    assert batch.present.sum(dim=-1).unique().tolist() == [2, 3, 4]
    torch.testing.assert_close(batch.overlay.sum(dim=-1), torch.ones(50))


def test_the_loss_is_the_likelihood_of_the_best_matching(monkeypatch):
    model = Detector([2, 3], set_size=2, slots=2, eps=0.05, distance_weight=0.5)
    # The second slot is further from the target, by 4 against 1, but so much surer that it takes it.
    slots = Slots(torch.stack([SW, NE])[None], torch.tensor([[0.2, 0.9]]).logit())
    monkeypatch.setattr(model, "forward", lambda overlay: slots)
    loss = model.loss(batch_of(torch.stack([NW, 0 * NW])[None], torch.tensor([[0, ABSENT]])))
    assert loss.item() == pytest.approx(0.5 * 4 - math.log(0.8) - math.log(0.9), abs=1e-4)


def test_scores_of_known_slots(small_npz, monkeypatch):
    model, data = Detector([2, 3], set_size=2, slots=3, cutoff=1.5), load_histograms(str(small_npz))
    model.reader = Reader(data)
    # Right, a false alarm, a near miss, a far miss, and nothing.
    logits = torch.tensor([[1.0, -1, -1], [1, 1, -1], [-1, 1, -1], [-1, -1, 1], [-1, -1, -1]])
    monkeypatch.setattr(model, "forward", lambda overlay: Slots(torch.stack([NW, SW, SE]).expand(5, 3, 6), logits))
    labels = torch.tensor([data.classes.index("nw"), ABSENT])
    scores = model.scores(batch_of(torch.stack([NW, 0 * NW]).expand(5, 2, 6), labels.expand(5, 2)))
    assert scores["count_accuracy"]().tolist() == [True, False, True, True, False]
    assert scores["gospa"]().tolist() == pytest.approx([0, 1.5 / 2**0.5, 1, 1.5, 1.5 / 2**0.5], abs=1e-6)
    assert scores["reading_accuracy"]().tolist() == [True, False, False, False, False]


def test_a_run_learns_to_count_and_draws_its_slots(small_npz, tmp_path):
    options = ["--data.steps_per_epoch=150", "--model.learning_rate=2e-2", "--data.batch_size=32"]
    run = DetectCLI(tiny_fit("detect", small_npz, tmp_path, *options, "--data.held_out_examples=40", "--pictures=true"))
    assert run.results["count_accuracy"] > 0.7
    assert run.results["gospa"] < run.results["overlay_gospa"]
    assert (tmp_path / "version_0/detection.png").read_bytes().startswith(b"\x89PNG")

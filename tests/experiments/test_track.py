import itertools
import json

import numpy as np
import pytest
import torch

from experiments.common.errors import InputError
from experiments.track import study
from experiments.track.cli import TrackCLI
from experiments.track.data import NO_LINK, Particles, Scenes, true_force
from experiments.track.linking import Linker, acceleration_cost, fitted_drift, links_right
from experiments.track.model import Tracker
from tests.experiments.support import ROOT, run_program, tiny_fit, tiny_options


def scenes_of(**options):
    return Particles(**options).held_out_batch(slice(None))


def follow(scenes):
    """The positions of each particle along its true links."""
    slots = [torch.arange(scenes.seen.shape[-1]).expand_as(scenes.seen[:, 0])]
    for links in scenes.links.unbind(1):
        slots.append(links.gather(1, slots[-1]))
    return scenes.positions.take_along_dim(torch.stack(slots, dim=1)[..., None], dim=2)


def test_the_true_links_follow_the_force_and_the_order_does_not_tell_them():
    scenes = scenes_of(noise=0)
    tracks = follow(scenes)
    torch.testing.assert_close(tracks.diff(n=2, dim=1), true_force(tracks[:, 1:-1]))
    assert (scenes.links == torch.arange(24)).float().mean() == pytest.approx(1 / 24, abs=0.01)


def test_missed_and_false_detections_have_no_links():
    scenes = scenes_of(missed=0.2, false_detections=3)
    linked = scenes.links != NO_LINK
    assert scenes.seen.sum(dim=-1).float().mean() == pytest.approx(0.8 * 24 + 3, rel=0.02)
    assert linked.sum(dim=-1).float().mean() == pytest.approx(0.8**2 * 24, rel=0.03)
    assert scenes.seen[:, :-1][linked].all() and scenes.seen[:, 1:].gather(2, scenes.links.clamp(min=0))[linked].all()
    assert not scenes.positions[~scenes.seen].any()


def test_no_training_scene_is_held_out():
    data = Particles(batch_size=4, held_out_examples=4)
    first = next(iter(data.train_dataloader()))
    assert data.seed == data.split_seed
    assert not np.isin(first.positions, data.held_out_batch(slice(None)).positions).all(axis=-1).any()


def test_a_track_costs_its_squared_errors_of_acceleration():
    positions, force = torch.rand(2, 1, 4, 3, 2, dtype=torch.float64)
    cost = acceleration_cost(positions, force).dense()[0]
    for slots in itertools.product(range(3), repeat=4):
        track, pushes = positions[0, range(4), slots], force[0, range(4), slots]
        torch.testing.assert_close(cost[slots], (track.diff(n=2, dim=0) - pushes[1:-1]).square().sum())


def test_rho_leaves_a_false_detection_unlinked():
    # Two particles cross at constant speed. A false detection lies aside in each frame, and the last slot is empty.
    frames = [[[t, t], [t, 2 - t], [5 * (-1) ** t, 9], [0, 0]] for t in range(3)]
    seen, links = torch.tensor([True, True, True, False]), torch.tensor([0, 1, NO_LINK, NO_LINK])
    positions = torch.tensor([frames]) + torch.tensor([[0, 0], [0.5, 0], [0, 0], [0, 0]])
    scenes = Scenes(positions, seen.expand(1, 3, 4), links.expand(1, 2, 4))
    assert Linker(0.01, rho=0.1).links_by_force(scenes, 0 * positions).tolist() == scenes.links.tolist()
    assert Linker(0.01, rho=None).links_by_force(scenes, 0 * positions)[0, 0, 2] != NO_LINK


def test_the_score_counts_wrong_spurious_and_missing_links():
    true = torch.tensor([0, 1, 2, NO_LINK]).expand(4, 1, 4)
    found = torch.tensor([[0, 1, 2, NO_LINK], [0, 2, 1, NO_LINK], [0, 1, 2, 3], [0, NO_LINK, NO_LINK, NO_LINK]])
    assert links_right(found[:, None], true).tolist() == pytest.approx([1, 1 / 3, 6 / 7, 1 / 2])


def test_the_fitted_drift_is_exact_where_the_moves_are_affine():
    scenes = scenes_of(noise=0, speed=0, missed=0.1, false_detections=2, held_out_examples=2)
    ends = scenes.positions[:, 1:].take_along_dim(scenes.links.clamp(min=0)[..., None], dim=2)
    moved, linked = scenes.positions[:, :-1] + fitted_drift(scenes), scenes.links != NO_LINK
    torch.testing.assert_close(moved[linked], ends[linked])


def test_training_reads_no_links():
    scenes, model = scenes_of(particles=5, held_out_examples=2), Tracker(frames=5)
    assert model.loss(scenes._replace(links=None)) == model.loss(scenes)


@pytest.mark.parametrize("more", [[], [f"--config={ROOT / 'configs/track_clutter.yaml'}"]], ids=["clean", "clutter"])
def test_a_run_learns_the_force_and_beats_the_pairs(tmp_path, more):
    options = ["--data.particles=24", "--data.frames=5", "--data.batch_size=8", "--data.steps_per_epoch=80"]
    options += ["--data.held_out_examples=16", "--pictures=true", f"--trainer.default_root_dir={tmp_path}"]
    results = TrackCLI(tiny_fit("track", None, tmp_path, *more, *options)).results
    assert results["force_error"] < 0.1
    assert results["learned_force"] > 0.9 > 0.7 > max(results["no_force"], results["pairs_fitted"])
    assert results["pairs_learned"] > results["pairs"]
    assert (tmp_path / "version_0/tracking.png").read_bytes().startswith(b"\x89PNG")


def test_two_processes_score_as_one_does_on_the_joined_batch(tmp_path):
    def args(name, *more):
        return tiny_fit("track", None, tmp_path / name, "--data.held_out_examples=3", *more)

    two = run_program("track", args("two", f"--config={ROOT / 'configs/ddp.yaml'}", "--data.batch_size=1"))
    assert two.returncode == 0, two.stderr
    one = TrackCLI(args("one", "--data.batch_size=2"))
    assert json.loads((tmp_path / "two/version_0/results.json").read_text()) == pytest.approx(one.results, abs=1e-4)


def test_a_checkpoint_scores_again_but_not_on_another_number_of_frames(tmp_path):
    run, folder = TrackCLI(tiny_fit("track", None, tmp_path)), tmp_path / "version_0"
    again = ["test", f"--config={folder / 'config.yaml'}", f"--ckpt_path={folder / 'checkpoints/last.ckpt'}"]
    assert TrackCLI(again).results == pytest.approx(run.results)
    with pytest.raises(InputError, match="trained with frames 4, but this run's data has 5"):
        TrackCLI([*again, "--data.frames=5"])


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--data.frames=2", "it takes 3 frames"),
        ("--data.missed=1", "data.missed must be at least 0 and below 1"),
        ("--data.noise=-1", "data.noise must be finite and at least 0"),
        ("--model.rho=0", "model.rho must be a finite positive number"),
        ("--data.particles=2000", "tot.limits"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, option, message):
    with pytest.raises(InputError, match=message):
        TrackCLI(tiny_fit("track", None, tmp_path, option))


def test_the_study_prints_a_row_for_each_setting(tmp_path, capsys):
    study.main([*tiny_options("track", None, tmp_path), "--seeds", "0"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    assert [row[0] for row in rows[2:]] == [f"| {setting}" for setting in study.SETTINGS]
    assert all(0 <= float(cell) <= 1 for row in rows[2:] for cell in row[1:-1])

"""Programs written against a release keep working, and what it stored opens whole. `record.py` made the files."""

import functools
import inspect
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn

import torch_tot as tot
from experiments.detect.cli import DetectCLI
from experiments.retrieve.cli import RetrieveCLI
from experiments.track.cli import TrackCLI
from experiments.unmix.cli import UnmixCLI
from tests.known import assert_reads_its_plan, close

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/signatures.json"))
KINDS = [inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.KEYWORD_ONLY]
PROGRAMS = {"unmix": UnmixCLI, "retrieve": RetrieveCLI, "detect": DetectCLI, "track": TrackCLI}
RUNS = sorted(path.parent for release in RELEASES for path in release.glob("*/last.ckpt"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


@each_release
def test_every_public_signature_still_binds(release):
    for name, released in json.loads((release / "signatures.json").read_text()).items():
        thing = functools.reduce(getattr, name.split(".")[1:], tot)
        if released is None:
            continue
        signature = inspect.signature(thing)
        names = {kind.name: [p["name"] for p in released if p["kind"] == kind.name] for kind in KINDS}
        positional, more, keywords = names.values()
        assert len(positional) + len(more) + len(keywords) == len(released), name
        bound = signature.bind(*positional, *more, **{key: key for key in keywords}).arguments
        assert bound == {key: key for key in positional + keywords} | {key: (key,) for key in more}, name
        required = {p["name"]: p["name"] for p in released if p["default"] is None and p["name"] not in more}
        assert signature.bind(**required).arguments == required, name
        defaults = {p["name"]: p["default"] for p in released if p["default"] is not None}
        assert {key: repr(signature.parameters[key].default) for key in defaults} == defaults, name


@each_release
def test_pickled_modules_costs_and_results_give_the_same_answers(release):
    stored, answers = torch.load(release / "pickled.pt", weights_only=False), torch.load(release / "answers.pt")
    P, Q = answers["P"], answers["Q"]
    marginals = [P[0, 0], Q[0, 0]]
    for name, loss in stored["losses"].items():
        close(loss(P, Q), answers[f"loss {name}"])
        assert "eps=" in repr(loss)
    for name, layer in stored["layers"].items():
        close(layer(answers["ground"], marginals), answers[f"layer {name}"])
        assert "eps=" in repr(layer)
    for name, cost in stored["costs"].items():
        close(tot.solve(cost, marginals, eps=0.5).plan(), answers[f"cost {name}"])
    for name, solution in stored["solutions"].items():
        plan = answers[f"solution {name}"]
        close(solution.plan(), plan)
        close(solution.transport_cost, (plan * answers["ground"]).sum())
        close(sum(f @ p for f, p in zip(solution.potentials, marginals)), solution.value)
        assert solution.entropic_value <= solution.value
        assert_reads_its_plan(solution)
    assert stored["costs"]["grid"] == tot.Grid((2, 3), power=1, spacing=(1.0, 0.5))
    close(stored["matching"].distance, tot.set_distance(P, Q, stored["costs"]["grid"], eps=0.5))


@each_release
def test_state_dicts_load_into_new_modules(release):
    states, answers = torch.load(release / "state_dicts.pt"), torch.load(release / "answers.pt")
    P, Q, blank = answers["P"], answers["Q"], torch.zeros_like(answers["ground"])
    modules = {
        "loss grid": tot.SetWassersteinLoss(tot.Grid((2, 3), 1, (1.0, 0.5)), eps=0.5, root=2, reduction="none"),
        "loss buffers": tot.SetWassersteinLoss(blank, eps=torch.tensor(9.0), combine="max", ordered=True),
        "loss learned": tot.SetWassersteinLoss(nn.Parameter(blank), eps=nn.Parameter(torch.tensor(9.0)), debias=False),
        "layer plain": tot.TensorOT(0.2, output="plan"),
        "layer learned": tot.TensorOT(nn.Parameter(torch.tensor(9.0)), output="transport_cost"),
    }
    assert modules.keys() == states.keys()
    for name, module in modules.items():
        module.load_state_dict(states[name])
        assert module.state_dict().keys() == states[name].keys()
        found = module(P, Q) if name.startswith("loss") else module(answers["ground"], [P[0, 0], Q[0, 0]])
        close(found, answers[name])


@pytest.fixture(params=RUNS, ids=lambda run: f"{run.parent.name} {run.name}")
def run_folder(request, tmp_path, monkeypatch):
    """A copy of the stored run, beside the data that its config names."""
    shutil.copy(request.param.parent / "data.npz", tmp_path)
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(), mock.patch.dict(os.environ):
        yield shutil.copytree(request.param, tmp_path / request.param.name)


def test_a_checkpoint_scores_as_it_did(run_folder):
    program = PROGRAMS[run_folder.name]
    scored = program(["test", f"--config={run_folder / 'config.yaml'}", f"--ckpt_path={run_folder / 'last.ckpt'}"])
    assert scored.results == pytest.approx(json.loads((run_folder / "results.json").read_text()), abs=1e-5)


def test_a_checkpoint_resumes(run_folder):
    program = PROGRAMS[run_folder.name]
    arguments = [f"--config={run_folder / 'config.yaml'}", f"--ckpt_path={run_folder / 'last.ckpt'}"]
    resumed, saved = program(["fit", *arguments, "--trainer.max_epochs=2"]), torch.load(run_folder / "last.ckpt")
    assert resumed.trainer.global_step == 2 * saved["global_step"]
    assert resumed.model.state_dict().keys() == saved["state_dict"].keys()

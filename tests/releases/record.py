"""Stores what users of a release may have stored, for `test_releases.py` to open in every later one.

Run it once for each release, from the root of a checkout of that release:

    PYTHONPATH=. python path/to/record.py FOLDER
"""

import contextlib
import inspect
import json
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_tot as tot
from experiments.detect.cli import DetectCLI
from experiments.retrieve.cli import RetrieveCLI
from experiments.track.cli import TrackCLI
from experiments.unmix.cli import UnmixCLI
from tests.experiments.support import tiny_fit
from tests.releases import catalogue


def signatures():
    """Each public function, class and method, with the name, kind and default of its parameters."""
    public = {f"tot.{name}": getattr(tot, name) for name in tot.__all__}
    public |= {f"tot.theory.{name}": getattr(tot.theory, name) for name in tot.theory.__all__}
    for name, thing in list(public.items()):
        if inspect.isclass(thing):
            public |= {f"{name}.{key}": getattr(thing, key) for key in vars(thing) if not key.startswith("_")}
    results = {"tot.Solution", "tot.ConvergenceError", "tot.ConvergenceWarning"}
    return {
        name: [
            {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
            for p in inspect.signature(thing).parameters.values()
        ]
        if callable(thing) and name not in results
        else None
        for name, thing in public.items()
    }


def record_objects(folder):
    torch.manual_seed(0)
    P, Q = torch.rand(2, 3, 2, 6, dtype=torch.float64).softmax(-1)
    ground = torch.rand(6, 6, dtype=torch.float64)
    grid = tot.Grid((2, 3), power=1, spacing=(1.0, 0.5))
    losses = {
        "grid": tot.SetWassersteinLoss(grid, eps=0.5, root=2, reduction="none"),
        "buffers": tot.SetWassersteinLoss(ground, eps=torch.tensor(0.3), combine="max", ordered=True, tol=1e-11),
        "learned": tot.SetWassersteinLoss(nn.Parameter(ground), eps=nn.Parameter(torch.tensor(0.4)), debias=False),
    }
    layers = {
        "plain": tot.TensorOT(0.2, output="plan", method="sinkhorn"),
        "learned": tot.TensorOT(nn.Parameter(torch.tensor(0.6)), output="transport_cost"),
    }
    costs = {"grid": grid, "factored": tot.FactoredCost({(0, 1): ground}), "pairwise": tot.pairwise_cost([P[0].T] * 2)}
    marginals = [P[0, 0], Q[0, 0]]
    with torch.no_grad():
        answers = {f"loss {name}": loss(P, Q) for name, loss in losses.items()}
        answers |= {f"layer {name}": layer(ground, marginals) for name, layer in layers.items()}
        answers |= {f"cost {name}": tot.solve(cost, marginals, eps=0.5).plan() for name, cost in costs.items()}
    solutions = {
        "dense": tot.solve(ground, marginals, eps=0.5),
        "factored": tot.solve(costs["factored"], marginals, eps=0.5),
        "exact": tot.solve(ground, marginals, eps=0),
        "unrolled": tot.solve(ground, marginals, eps=0.5, grad="unroll"),
    }
    answers |= {f"solution {name}": solution.plan() for name, solution in solutions.items()}
    results = {"solutions": solutions, "matching": tot.match_sets(P, Q, grid, eps=0.5)}
    states = {f"loss {name}": loss.state_dict() for name, loss in losses.items()}
    states |= {f"layer {name}": layer.state_dict() for name, layer in layers.items()}
    torch.save({"losses": losses, "layers": layers, "costs": costs, **results}, folder / "pickled.pt")
    torch.save(states, folder / "state_dicts.pt")
    torch.save({"P": P, "Q": Q, "ground": ground, **answers}, folder / "answers.pt")


def record_catalogue(folder):
    """The objects of `catalogue.py`, and what they answered when they were stored."""
    folder.mkdir()
    results, modules, costs = catalogue.results(), catalogue.modules(seed=0), catalogue.costs()
    inputs = {"P": catalogue.rand(3, 2, 6).softmax(-1), "Q": catalogue.rand(3, 2, 6).softmax(-1)}
    inputs["ground"] = catalogue.rand(6, 6)
    with torch.no_grad():
        answers = {
            "inputs": inputs,
            "results": {name: catalogue.outputs_of(result) for name, result in results.items()},
            "modules": {name: catalogue.answer_of(module, **inputs) for name, module in modules.items()},
            "costs": {name: cost.dense() for name, cost in costs.items()},
        }
    # Each result is pickled by itself, so that one that no longer opens does not hide the others.
    with zipfile.ZipFile(folder / "results.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, result in results.items():
            with archive.open(f"{name}.pt", "w") as file:
                torch.save(result, file)
    torch.save(modules, folder / "modules.pt")
    torch.save({name: module.state_dict() for name, module in modules.items()}, folder / "state_dicts.pt")
    torch.save(costs, folder / "costs.pt")
    torch.save(answers, folder / "answers.pt")


def record_runs(folder):
    """Tiny runs on `data.npz`, named by a relative path so that the files hold no path of this machine."""
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(4), 12)
    histograms = rng.uniform(0.1, 1, (48, 6))
    histograms[np.arange(48), np.array([0, 2, 3, 5])[labels]] += 1.5
    np.savez(folder / "data.npz", histograms=histograms.reshape(48, 2, 3), labels=labels)
    programs = {"unmix": UnmixCLI, "retrieve": RetrieveCLI, "detect": DetectCLI, "track": TrackCLI}
    for name, program in programs.items():
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            shutil.copy(folder / "data.npz", ".")
            data = None if program is TrackCLI else "data.npz"
            program(tiny_fit(name, data, "runs", "--trainer.enable_progress_bar=false"))
            (folder / name).mkdir()
            for file in ("config.yaml", "results.json", "checkpoints/last.ckpt"):
                shutil.copy(Path("runs/version_0") / file, folder / name)


if __name__ == "__main__":
    target = Path(sys.argv.pop()).resolve()
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in signatures().items()]
    (target / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    record_objects(target)
    record_catalogue(target / "catalogue")
    record_runs(target)

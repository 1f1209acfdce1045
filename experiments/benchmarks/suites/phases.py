"""Where the time goes in the problems that are too quick for arithmetic to dominate."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from experiments.benchmarks import ours, problems, timing
from experiments.benchmarks.problems import clouds, relative
from experiments.benchmarks.tables import Row, Table, duration
from torch_tot._kernels.dense import DenseKernel
from torch_tot._kernels.linear import LinearKernel
from torch_tot._kernels.network import NetworkKernel
from torch_tot._solve import engine

REPEATS = 30
# Each phase is the time inside these functions, less the time in other phases that they call.
PHASES: dict[str, list[tuple[Any, str]]] = {
    "Sweeps": [(LinearKernel, "sweep"), (LinearKernel, "marginals")],
    "Kernels": [(DenseKernel, "__init__"), (NetworkKernel, "__init__")],
    "Steering": [(engine, "run")],
    "Backward": [(torch.autograd, "grad")],
}


def phases(peers: bool) -> Table:
    """A profile of the quickest problems."""
    entries = {
        "4 views of 64": ours.solve(problems.multiview(4, 64, 256, 0.2)),
        **{f"digit sets, eps {eps}": ours.set_loss(problems.digit_sets((32, 4), eps)) for eps in (2, 0.6)},
        **{
            f"(2, 1000), eps {eps}": ours.solve(relative(clouds([1000, 1000], eps), "range").as_dense())
            for eps in (1e-2, 1e-3)
        },
        "64 x (3, 16), eps 0.05": ours.solve(relative(clouds([16] * 3, 0.05, batch=(64,)))),
        "(3, 8), eps 0.05": ours.solve(relative(clouds([8] * 3, 0.05))),
    }
    rows = []
    for name, entry in entries.items():
        seconds = _profile(entry.call)
        total = sum(seconds.values())
        shares = {phase: f"{seconds[phase] / total:.0%}" for phase in (*PHASES, "Input and output")}
        rows.append(Row(name, {"Mean time": duration(total)} | shares, data={"phase_seconds": dict(seconds)}))
    note = (
        "Kernels are the exponentials of the cost, in both passes. Steering is the rest of the solver: acceleration, "
        "Newton steps and stopping. Input and output includes building the cost and the assignment."
    )
    return Table("Profile", note, rows)


def _profile(call: Callable[[], object]) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    running = ["Input and output"]

    def clocked(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            running.append(phase)
            start = time.perf_counter()
            result = function(*args, **kwargs)
            spent = (time.perf_counter() - start) / REPEATS
            seconds[running.pop()] += spent
            seconds[running[-1]] -= spent
            return result

        return wrapper

    timing.settle()
    call()
    with contextlib.ExitStack() as stack:
        for phase, places in PHASES.items():
            for owner, name in places:
                stack.enter_context(mock.patch.object(owner, name, clocked(phase, getattr(owner, name))))
        total = sum(timing.timed(call)[1] for _ in range(REPEATS)) / REPEATS
    seconds["Input and output"] += total
    return seconds

"""The entry points that sweep a batch of barycentres, forward and backward. Each thread takes whole items."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, next_task, run_team
from .adjoint import AdjointJob, AdjointWorkspace, new_adjoint_workspace, new_passes, solve_adjoint_item
from .convolution import new_layout
from .sweeps import BarycenterJob, SweepRules, SweepWorkspace, build_kernels, new_workspace, solve_item

__all__ = ["AdjointJob", "BarycenterArrays", "SweepRules", "new_layout", "new_passes", "solve_adjoint", "sweep"]


class BarycenterArrays(NamedTuple):
    """The arrays of a `BarycenterProblem`, in float64."""

    histograms: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    logits: Sequence[np.ndarray]
    is_symmetric: bool


def sweep(batch: BarycenterArrays, start: np.ndarray, rules: SweepRules, threads: Threads) -> list[np.ndarray]:
    """The states, barycentres, errors and counts of sweeps, from the states `(items, members + 2, bins)`."""
    items, members, bins = batch.histograms.shape
    layout = new_layout([matrix.shape[1] for matrix in batch.logits])
    costs = len(batch.logits[0])
    logits = np.concatenate([matrix.reshape(costs, -1) for matrix in reversed(batch.logits)], 1).ravel()
    histograms, states = np.zeros((items, members, layout.length)), np.zeros((items, members + 2, layout.length))
    states[:, members] = 1
    histograms[..., :bins], states[..., :bins] = batch.histograms, start
    job = BarycenterJob(
        items=items,
        members=members,
        layout=layout,
        logits=logits,
        logits_stride=0 if costs == 1 else len(logits) // costs,
        is_symmetric=batch.is_symmetric,
        rules=rules,
        histograms=histograms,
        weights=batch.weights,
        shares=batch.shares,
        states=states,
        barycenters=np.zeros((items, layout.length)),
        errors=np.zeros(items),
        iterations=np.zeros(items, np.int64),
    )
    _run(_work, job, new_workspace, threads)
    return [states[..., :bins], job.barycenters[:, :bins], job.errors, job.iterations]


def solve_adjoint(job: AdjointJob, threads: Threads) -> None:
    """Fill in the job's changes and residuals."""
    _run(_adjoint_work, job, new_adjoint_workspace, threads)


def _run(entry: Entry, job: Any, allocate: Callable[[Any], Any], threads: Threads) -> None:
    workspaces = [allocate(job) for _ in range(min(threads.limit, job.items))]
    function = entry.for_arguments(None, job, workspaces[0], ANY_TEAM)
    run_team(lambda team: function(job, workspaces.pop(), team), threads.only(len(workspaces)), problems=job.items)


@Entry
def _adjoint_work(job: AdjointJob, work: AdjointWorkspace, team: ThreadTeam) -> None:
    """The barycentre's backward pass."""
    item = next_task(team)
    while item < job.items:
        solve_adjoint_item(job, work, team, item)
        item = next_task(team)


@Entry
def _work(job: BarycenterJob, work: SweepWorkspace, team: ThreadTeam) -> None:
    """The barycentre's sweeps."""
    item, is_first = next_task(team), True
    while item < job.items:
        if is_first or job.logits_stride:
            build_kernels(job, work, item)
        solve_item(job, work, team, item)
        item, is_first = next_task(team), False

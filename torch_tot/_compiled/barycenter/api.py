"""The entry point that sweeps a batch of barycentres. Each thread takes whole items."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..machine.cache import Entry
from ..machine.memory import bare, padded
from ..machine.team import ANY_CREW, Crew, Threads, next_task, run_crew
from .convolution import Layout, new_factors
from .sweeps import Desk, Job, Rules, new_desk, solve_item

__all__ = ["Batch", "Rules", "sweep"]


class Batch(NamedTuple):
    """The arrays of `_barycenter/problem.py`'s `Problem`, in float64."""

    histograms: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    logits: Sequence[np.ndarray]
    is_symmetric: bool


def sweep(batch: Batch, start: np.ndarray, rules: Rules, threads: Threads) -> list[np.ndarray]:
    """The states, barycentres, errors and counts of sweeps, from the states `(items, members + 2, bins)`."""
    items, members, bins = batch.histograms.shape
    sizes = np.array([matrix.shape[1] for matrix in reversed(batch.logits)], np.int64)
    layout = Layout(sizes, len(sizes), bins, padded(bins))
    outward = new_factors(batch.logits)
    inward = outward if batch.is_symmetric else new_factors([matrix.swapaxes(1, 2) for matrix in batch.logits])
    histograms, states = np.zeros((items, members, layout.length)), np.zeros((items, members + 2, layout.length))
    states[:, members] = 1
    histograms[..., :bins], states[..., :bins] = batch.histograms, start
    results = np.zeros((items, layout.length)), np.zeros(items), np.zeros(items, np.int64)
    job = Job(items, members, layout, inward, outward, rules, histograms, batch.weights, batch.shares, states, *results)

    def work(crew: Crew) -> None:
        desk = new_desk(job)
        _work.for_arguments(None, job, desk, crew)(job, desk, crew)

    if (count := min(threads.limit, items)) > 1:
        _work.for_arguments(None, job, new_desk(job), ANY_CREW)
    run_crew(work, Threads(count, threads.borrow))
    return [states[..., :bins], job.barycenters[:, :bins], job.errors, job.iterations]


@Entry
def _work(given_job: Job, given_desk: Desk, given_crew: Crew) -> None:
    job, desk, crew = bare(given_job), bare(given_desk), bare(given_crew)
    item = next_task(crew)
    while item < job.items:
        solve_item(job, desk, crew, item)
        item = next_task(crew)

"""The entry point that reads plans off potentials, which is the first derivative of the value in a matrix."""

from typing import NamedTuple

import numpy as np

from .machine.cache import Entry
from .machine.elementary import exp
from .machine.functions import compiled
from .machine.lanes import LANES, doubles, like, load, load_some, store, store_apart
from .machine.memory import Pointer, at
from .machine.team import ANY_CREW, Crew, Threads, next_task, run_crew
from .side import NOTHING

# A task is about this many entries of plans, and a thread is woken for no fewer.
_TASK_ENTRIES = 2**16


class _Job(NamedTuple):
    """Each cost serves `sharers` consecutive problems. A task is `task_rows` rows of `out`."""

    costs: Pointer
    logs: Pointer
    scales: Pointer
    factors: Pointer
    out: Pointer
    height: int
    width: int
    length: int
    sharers: int
    rows: int
    task_rows: int


def weighted_plans(
    costs: np.ndarray, logs: np.ndarray, eps: np.ndarray, factors: np.ndarray, out: np.ndarray, threads: Threads
) -> None:
    """`out = factors·exp(logs[:, 0] ⊕ logs[:, 1] − costs/eps)`, summed in order over problems that share one cost."""
    count, height, width = costs.shape
    sharers, rows = len(logs) // count, count * height
    task_rows = max(_TASK_ENTRIES // (sharers * width), 1)
    job = _Job(costs, logs, -1 / eps, factors, out, height, width, logs.shape[2], sharers, rows, task_rows)
    function = _write_plans.for_arguments((costs.dtype, out.dtype), ANY_CREW, job)
    run_crew(lambda crew: function(crew, job), threads._replace(limit=max(min(threads.limit, rows // task_rows), 1)))


@Entry
def _write_plans(crew: Crew, job: _Job) -> None:
    first = next_task(crew) * job.task_rows
    while first < job.rows:
        for row in range(first, min(first + job.task_rows, job.rows)):
            _write_row(job, row)
        first = next_task(crew) * job.task_rows


@compiled
def _write_row(job: _Job, row: int) -> None:
    cost, own = row // job.height, row % job.height
    costs, out = at(job.costs, row * job.width), at(job.out, row * job.width)
    whole, rest = job.width - job.width % LANES, job.width % LANES
    for k in range(job.width):
        out[k] = 0.0
    for problem in range(cost * job.sharers, (cost + 1) * job.sharers):
        level, logs = job.logs[2 * problem * job.length + own], at(job.logs, (2 * problem + 1) * job.length)
        scale, factor = job.scales[problem], job.factors[problem]
        if level < NOTHING:
            continue
        for k in range(0, whole, LANES):
            exponents = load(logs, k) + scale * doubles(load(costs, k)) + level
            store(out, k, load(out, k) + factor * exp(like(out, exponents)))
        if rest:
            exponents = load_some(logs, whole, rest) + scale * doubles(load_some(costs, whole, rest)) + level
            store_apart(at(out, whole), 1, load_some(out, whole, rest) + factor * exp(like(out, exponents)), rest)

"""The entry point that reads plans off potentials, which is the first derivative of the value in a matrix."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.elementary import exp
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, at, scratch
from ..runtime.simd import LANES, doubles, load, load_some, store, store_apart
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, next_task, run_team
from ..solver.side import NOTHING

# A task is at least about this many entries of plans, and so many tasks even out the threads' speeds.
_TASK_ENTRIES, _TASKS_PER_THREAD = 2**16, 8
# So many entries stay in the fastest cache.
_TILE = 256
# A thread's scratch is followed by a page of its own, into which the processor may fetch ahead.
_PAGE_ENTRIES = 1024


class _Job(NamedTuple):
    """Each matrix of `out` sums `sharers` consecutive problems, and a task is `task_rows` of its rows.

    `cost_stride` leads from one matrix's cost to the next, and `exponents` is scratch.
    """

    costs: Pointer
    cost_stride: int
    logs: Pointer
    scales: Pointer
    factors: Pointer
    out: Pointer
    exponents: Pointer
    height: int
    width: int
    length: int
    sharers: int
    rows: int
    task_rows: int


def weighted_plans(
    costs: np.ndarray, logs: np.ndarray, eps: np.ndarray, factors: np.ndarray, out: np.ndarray, threads: Threads
) -> None:
    """`out = factors·exp(logs[:, 0] ⊕ logs[:, 1] − costs/eps)`, summed in order over problems that share one `out`."""
    count, height, width = out.shape
    stride, length = height * width if len(costs) > 1 else 0, logs.shape[2]
    sharers, rows = len(logs) // count, count * height
    # Two threads that meet on a fresh huge page would both have it cleared.
    task_rows = max(_TASK_ENTRIES // (sharers * width), rows // (_TASKS_PER_THREAD * threads.limit), 1)

    def own_job() -> _Job:
        exponents = scratch(_PAGE_ENTRIES + _TILE, dtype=out.dtype)
        return _Job(
            costs, stride, logs, -1 / eps, factors, out, exponents, height, width, length, sharers, rows, task_rows
        )

    jobs = [own_job() for _ in range(max(min(threads.limit, rows // task_rows), 1))]
    function = _write_plans.for_arguments((costs.dtype, out.dtype), ANY_TEAM, jobs[0])
    run_team(lambda team: function(team, jobs.pop()), threads._replace(limit=len(jobs)))


@Entry
def _write_plans(team: ThreadTeam, job: _Job) -> None:
    """The plan of a matrix."""
    first = next_task(team) * job.task_rows
    while first < job.rows:
        matrix, own = first // job.height, first % job.height
        left = min(job.task_rows, job.rows - first)
        while left:
            rows = min(max(_TILE // job.width, 1), left, job.height - own)
            for start in range(0, job.width, _TILE):
                _write_tile(job, matrix, own, rows, start)
            matrix, own = (matrix, own + rows) if own + rows < job.height else (matrix + 1, FIRST)
            left -= rows
        first = next_task(team) * job.task_rows


@compiled
def _write_tile(job: _Job, matrix: int, own: int, rows: int, start: int) -> None:
    """A part of one row, or several short ones, whose entries then share the lanes of `exp`."""
    count, place = min(job.width - start, _TILE), own * job.width + start
    costs, out = at(job.costs, matrix * job.cost_stride + place), at(job.out, matrix * job.height * job.width + place)
    rest, is_written = rows * count % LANES, False
    whole = rows * count - rest
    for problem in range(matrix * job.sharers, (matrix + 1) * job.sharers):
        levels, logs = (
            at(job.logs, 2 * problem * job.length + own),
            at(job.logs, (2 * problem + 1) * job.length + start),
        )
        scale, factor, has_mass = job.scales[problem], job.factors[problem], False
        # Two loops: with a shorter chain of steps in each, the processor overlaps more of them.
        for row in range(rows):
            level, line, exponents = levels[row], at(costs, row * count), at(job.exponents, row * count)
            if level < NOTHING:
                for k in range(0, count, LANES):
                    store(exponents, k, -math.inf)
                continue
            has_mass = True
            for k in range(0, count - LANES + 1, LANES):
                store(exponents, k, load(logs, k) + scale * doubles(load(line, k)) + level)
            if count % LANES:
                k = count - count % LANES
                last = load_some(logs, k, count - k) + scale * doubles(load_some(line, k, count - k))
                store(exponents, k, last + level)
        if not has_mass:
            continue
        for k in range(0, whole, LANES):
            masses = factor * exp(load(job.exponents, k))
            store(out, k, load(out, k) + masses if is_written else masses)
        if rest:
            masses = factor * exp(load(job.exponents, whole))
            store_apart(at(out, whole), 1, load_some(out, whole, rest) + masses if is_written else masses, rest)
        is_written = True
    for k in range(0 if is_written else rows * count):
        out[k] = 0.0

"""The entry point that reads the first derivative of the value in the points off the potentials."""

from typing import NamedTuple

import numpy as np

from .cloud import Distances, new_distances, raised
from .machine.cache import Entry
from .machine.elementary import exp
from .machine.functions import compiled
from .machine.lanes import LANES, doubles, like, load, store, total, where_positive
from .machine.memory import Pointer, at, bare, padded, scratch
from .machine.team import ANY_CREW, Crew, Strips, Threads, new_strips, next_task, run_crew, spend
from .side import LOG_ZERO, NOTHING

# A task is about this many pairs of points, and a thread is woken for no fewer.
_TASK_ENTRIES = 2**15


class _Job(NamedTuple):
    """`rows` are the first cloud's points in all problems. A cloud's `step` is 0 if the problems share it."""

    distances: Distances
    first_step: int
    second_step: int
    first_logs: Pointer
    second_logs: Pointer
    scales: Pointer
    out: Pointer
    size: int
    rows: int
    task_rows: int


class _Line(NamedTuple):
    """A thread's scratch: one row of the plan times the slope of the cost, in the precision that `exp` works in."""

    pulls: Pointer
    strips: Strips


def pulls(
    clouds: list[np.ndarray], logs: list[np.ndarray], power: float, eps: np.ndarray, precision: type, threads: Threads
) -> np.ndarray:
    """For each problem, the gradient of `⟨cost, plan⟩` in the first cloud, for the plan `exp(⊕logs − cost/eps)`."""
    (x, y), (count, size) = clouds, logs[0].shape
    second_logs = np.full((count, padded(y.shape[1])), LOG_ZERO)
    second_logs[:, : y.shape[1]] = logs[1]
    out, task_rows = np.zeros((count, size, x.shape[2])), max(_TASK_ENTRIES // y.shape[1], 1)
    steps = int(len(x) > 1), int(len(y) > 1)
    job = _Job(
        new_distances(x, y, power), *steps, logs[0].copy(), second_logs, -1 / eps, out, size, count * size, task_rows
    )
    threads = threads._replace(limit=max(min(threads.limit, job.rows // task_rows), 1))
    lines = [_Line(scratch(second_logs.shape[1], dtype=precision), new_strips()) for _ in range(threads.limit)]
    function = _write_pulls.for_arguments(precision, ANY_CREW, job, lines[0])
    run_crew(lambda crew: function(crew, job, lines.pop()), threads)
    return out


@Entry
def _write_pulls(team: Crew, arrays: _Job, own_line: _Line) -> None:
    crew, job, line = bare(team), bare(arrays), bare(own_line)
    first = next_task(crew) * job.task_rows
    while first < job.rows:
        for row in range(first, min(first + job.task_rows, job.rows)):
            if job.first_logs[row] > NOTHING:
                _write_pull(job, row, line.pulls)
        spend(crew, line.strips, 10.0 * job.task_rows * job.distances.second.length * job.distances.dim)
        first = next_task(crew) * job.task_rows


@compiled
def _write_pull(job: _Job, row: int, pulls: Pointer) -> None:
    first, second, dim, power = job.distances
    problem, own = row // job.size, row % job.size
    here = at(first.coordinates, problem * job.first_step * dim * first.length + own)
    there = at(second.coordinates, problem * job.second_step * dim * second.length)
    logs = at(job.second_logs, problem * second.length)
    for k in range(0, second.length, LANES):
        squares = doubles(0.0)
        for axis in range(dim):
            offsets = here[axis * first.length] - load(there, axis * second.length + k)
            squares += offsets * offsets
        costs = squares if power == 2 else raised(squares, power / 2)
        store(pulls, k, exp(like(pulls, load(logs, k) + job.scales[problem] * costs + job.first_logs[row])))
        if power != 2:
            # Summed in float64 at once, since near points have slopes that float32 cannot hold.
            masses = doubles(load(pulls, k))
            slopes = where_positive(masses, where_positive(costs, masses * costs / squares, 0.0), 0.0)
            for axis in range(dim):
                offsets = here[axis * first.length] - load(there, axis * second.length + k)
                job.out[row * dim + axis] += power * total(slopes * offsets)
    for axis in range(dim if power == 2 else 0):
        sums = doubles(0.0)
        for k in range(0, second.length, LANES):
            sums += doubles(load(pulls, k)) * (here[axis * first.length] - load(there, axis * second.length + k))
        job.out[row * dim + axis] = 2 * total(sums)

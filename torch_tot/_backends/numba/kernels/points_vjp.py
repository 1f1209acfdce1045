"""The entry point that reads the first derivative of the value in the points off the potentials."""

from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.elementary import exp
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at, padded, scratch
from ..runtime.simd import LANES, doubles, like, load, store, total, where_positive
from ..runtime.team import (
    ANY_TEAM,
    MOST_CHUNKS,
    Chunks,
    Threads,
    ThreadTeam,
    new_chunks,
    next_task,
    poll_interrupt,
    run_team,
)
from ..solver.side import LOG_ZERO, NOTHING
from .cloud import Cloud, Distances, new_distances, raised, write_squares

# A thread is woken for no fewer pairs of points, and a problem is cut into chunks of no fewer than the second.
_THREAD_ENTRIES, _CHUNK_ENTRIES = 2**15, 2**18
# So many points of the second cloud stay in the nearest cache while all rows of a strip pass them.
_COLUMNS = 256


class _Job(NamedTuple):
    """A task is one of the `chunks` of a problem's `size` rows. A cloud's `step` is 0 if the problems share it.

    Attributes:
        in_first: `(problems, size, dim)`.
        in_second: Each task's share, `(tasks, dim, length)`.
    """

    distances: Distances
    first_step: int
    second_step: int
    first_logs: Pointer
    second_logs: Pointer
    scales: Pointer
    in_first: Pointer
    in_second: Pointer
    size: int
    chunks: int
    tasks: int


class _Line(NamedTuple):
    """A thread's scratch: part of a row of the plan, in the precision that `exp` works in, and that times the slope."""

    masses: Pointer
    pulls: Pointer
    chunks: Chunks


def points_vjp(
    clouds: list[np.ndarray], logs: list[np.ndarray], power: float, eps: np.ndarray, precision: type, threads: Threads
) -> list[np.ndarray]:
    """For each problem, the gradients of `⟨cost, plan⟩` in both clouds, for the plan `exp(⊕logs − cost/eps)`."""
    (x, y), (count, size) = clouds, logs[0].shape
    _, width, dim = y.shape
    second_logs = np.full((count, padded(width)), LOG_ZERO)
    second_logs[:, :width] = logs[1]
    chunks = min(max(size * width // _CHUNK_ENTRIES, 1), MOST_CHUNKS)
    out = np.zeros((count, size, dim)), np.zeros((count, chunks, dim, padded(width)))
    steps, distances = (int(len(x) > 1), int(len(y) > 1)), new_distances(x, y, power)
    job = _Job(distances, *steps, logs[0].copy(), second_logs, -1 / eps, *out, size, chunks, count * chunks)
    threads = threads._replace(limit=max(min(threads.limit, job.tasks, count * size * width // _THREAD_ENTRIES), 1))
    lines = [_Line(scratch(_COLUMNS, dtype=precision), scratch(_COLUMNS), new_chunks()) for _ in range(threads.limit)]
    function = _write_pulls.for_arguments(precision, ANY_TEAM, job, lines[0])
    run_team(lambda team: function(team, job, lines.pop()), threads)
    return [job.in_first, job.in_second.sum(1)[..., :width].transpose(0, 2, 1)]


@Entry
def _write_pulls(team: ThreadTeam, job: _Job, line: _Line) -> None:
    """The gradient in points."""
    length, task = job.distances.second.length, next_task(team)
    while task < job.tasks:
        chunk = task % job.chunks
        first, last = chunk * job.size // job.chunks, (chunk + 1) * job.size // job.chunks
        for start in range(0, length, _COLUMNS):
            _add_pulls(job, line, task, first, last, start)
            poll_interrupt(team, line.chunks, 10.0 * (last - first) * _COLUMNS * job.distances.dim)
        task = next_task(team)


@compiled
def _add_pulls(job: _Job, line: _Line, task: int, first_row: int, last_row: int, start: int) -> None:
    """Those between some points of the first cloud and the second's from `start`."""
    first, second, problem = job.distances.first, job.distances.second, task // job.chunks
    dim, power = job.distances.dim, job.distances.power
    here = at(first.coordinates, problem * job.first_step * dim * first.length)
    there = Cloud(at(second.coordinates, problem * job.second_step * dim * second.length + start), second.length)
    logs, scale = at(job.second_logs, problem * second.length + start), job.scales[problem]
    count, masses, pulls = min(second.length - start, _COLUMNS), line.masses, line.pulls
    for own in range(first_row, last_row):
        row = problem * job.size + own
        level = job.first_logs[row]
        if not level > NOTHING:
            continue
        write_squares(Cloud(at(here, own), first.length), there, dim, count, pulls)
        if power == 2:
            for k in range(0, count, LANES):
                store(masses, k, load(logs, k) + scale * load(pulls, k) + level)
            for k in range(0, count, LANES):
                store(masses, k, exp(load(masses, k)))
            for k in range(0, count, LANES):
                store(pulls, k, 2.0 * load(masses, k))
        else:
            for k in range(0, count, LANES):
                costs = raised(load(pulls, k), power / 2)
                paid = doubles(exp(like(masses, load(logs, k) + scale * costs + level))) * costs
                store(pulls, k, where_positive(paid, power * paid / load(pulls, k), 0.0))
        for axis in range(dim):
            sums, coordinate = doubles(0.0), here[axis * first.length + own]
            others = at(there.coordinates, axis * there.length)
            out = at(job.in_second, (task * dim + axis) * there.length + start)
            for k in range(0, count, LANES):
                pull = load(pulls, k) * (coordinate - load(others, k))
                sums += pull
                store(out, k, load(out, k) - pull)
            job.in_first[row * dim + axis] += total(sums)

"""Exact transport between equally many bins of equal weight, where the best plan is an assignment.

Near the target most rows take their cheapest column at once, and the table is read about twice. So it is not written
out: a row is made when it is needed, and kept as long as that is quicker than making it again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.cloud import Cloud, new_cloud, raised, write_squares
from ..matching.assignment import Assignment, new_assignment, pad_row
from ..matching.optimum import measure, solve_in_floats
from ..runtime.cache import Entry
from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, padded, record, whole_lanes
from ..runtime.simd import LANES, load, store
from ..runtime.team import Threads, ThreadTeam, next_task
from .batch import Batch, Optima, run
from .plan import SparsePlan, new_plan, write_down

# The duals prove a plan if they are off by under these shares of its mean cost and of the least at stake.
_OF_THE_MEAN, _OF_THE_LEAST = 1e-10, 1e-6
# A table is kept up to this many entries, which a core's own cache holds. Reading more is as slow as making them again.
_KEPT_ENTRIES = 2**17
# What a problem takes, in arithmetic operations for each pair of bins.
_WORK_PER_ENTRY = 20

_STATE = record(item=int)


@with_methods
class MatrixRows(NamedTuple):
    """Matrices whose rows are `width` apart and that are `stride` apart themselves: 0 if all items share one."""

    entries: Pointer
    stride: int
    width: int

    def write(self, item: int, row: int, count: int, out: Pointer) -> None:
        """The first `count` costs of a row."""
        line = at(self.entries, item * self.stride + row * self.width)
        for column in range(count):
            out[column] = line[column]


@with_methods
class DistanceRows(NamedTuple):
    """`‖first − second‖**power`. The clouds of a side are its stride apart: 0 if all items share one."""

    first: Cloud
    second: Cloud
    first_stride: int
    second_stride: int
    dim: int
    power: float

    def write(self, item: int, row: int, count: int, out: Pointer) -> None:
        """The first `count` costs of a row, and any numbers up to whole lanes."""
        point = Cloud(at(self.first.coordinates, item * self.first_stride + row), self.first.length)
        others = Cloud(at(self.second.coordinates, item * self.second_stride), self.second.length)
        write_squares(point, others, self.dim, count, out)
        for k in range(0, count if self.power != 2 else 0, LANES):
            store(out, k, raised(load(out, k), self.power / 2))


def matrix_rows(costs: np.ndarray) -> MatrixRows:
    """From contiguous `costs` `(total or 1, rows, columns)`."""
    return MatrixRows(costs, costs[0].size if len(costs) > 1 else 0, costs.shape[2])


def distance_rows(x: np.ndarray, y: np.ndarray, power: float) -> DistanceRows:
    """From clouds `(total or 1, points, dim)`."""
    first, second = new_cloud(x), new_cloud(y)
    strides = [cloud.coordinates[0].size if len(cloud.coordinates) > 1 else 0 for cloud in (first, second)]
    return DistanceRows(first, second, strides[0], strides[1], x.shape[2], float(power))


@with_methods
class _KeptRows(NamedTuple):
    """The table of the item in `state`. `lines` has a place for each row or one for all. `held` says who is there."""

    source: Any
    state: Record
    lines: Pointer
    held: Pointer
    places: int

    def row(self, row: int, columns: int) -> Pointer:
        """The entries of one row, padded to whole lanes by `+inf`. They last until another row is asked for."""
        place = min(row, self.places - 1)
        line = at(self.lines, place * whole_lanes(columns))
        if self.held[place] != row:
            self.source.write(self.state.item, row, columns, line)
            pad_row(line, columns)
            self.held[place] = row
        return line


class _Sizes(NamedTuple):
    counts: Pointer


class _Memory(NamedTuple):
    assignment: Assignment
    plan: SparsePlan


def solve_permutations(source: MatrixRows | DistanceRows, counts: np.ndarray, batch: Batch, threads: Threads) -> Optima:
    """Solve the items whose first `counts` bins have all the mass in equal parts. One with a count of 0 is left out."""
    size = int(counts.max())
    # Any other power takes a logarithm and an exponential for each entry.
    is_quick = not isinstance(source, DistanceRows) or source.power in (1, 2)
    places = 1 if is_quick and size * size > _KEPT_ENTRIES else size

    def new_memory() -> _Memory:
        table = _KeptRows(
            source, new_record(_STATE), np.empty(places * padded(size)), np.empty(places, np.int64), places
        )
        assignment = new_assignment(table, size)
        assignment.rows.prices[:] = assignment.columns.prices[:] = math.inf
        return _Memory(assignment, new_plan(batch))

    variant = source.entries.dtype if isinstance(source, MatrixRows) else "points"
    work = _WORK_PER_ENTRY * float(counts @ counts)
    return run(_solve_permutations, variant, _Sizes(counts), batch, new_memory, threads, work)


@Entry
def _solve_permutations(sizes: _Sizes, batch: Batch, optima: Optima, memory: _Memory, team: ThreadTeam) -> None:
    """The exact solver for uniform weights."""
    assignment, item = memory.assignment, next_task(team)
    state, table = assignment.state, assignment.table
    while item < batch.total:
        table.state.item, state.rows, state.columns, state.scans = item, sizes.counts[item], sizes.counts[item], 0
        for place in range(table.places):
            table.held[place] = -1
        if state.rows and solve_in_floats(assignment, team):
            _conclude(assignment, memory.plan, batch, optima, item)
        item = next_task(team)


@compiled
def _conclude(assignment: Assignment, plan: SparsePlan, batch: Batch, optima: Optima, item: int) -> None:
    """Write down the plan and the potentials, and whether those prove it."""
    margins, size, mean = measure(assignment), assignment.state.rows, 0.0
    weights, potentials = batch.own(batch.weights, item), batch.own(optima.potentials, item)
    for row in range(size):
        column, paid = assignment.rows.partners[row], assignment.frontier.final[row]
        plan.rows[row], plan.columns[row], plan.masses[row], plan.costs[row] = row, column, weights[row], paid
        potentials[row], potentials[batch.width() + column] = paid - assignment.duals[column], assignment.duals[column]
        mean += weights[row] * abs(paid)
    plan.length[0] = size
    write_down(plan, math.inf, batch, optima, item)
    optima.iterations[item] = assignment.state.scans
    optima.is_proven[item] = margins.error <= min(_OF_THE_MEAN * mean, _OF_THE_LEAST * margins.least)

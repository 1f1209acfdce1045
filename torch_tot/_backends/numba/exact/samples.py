"""Exact transport between samples on a line: sort them, solve as on a line of cells, and put the answer back."""

from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.functions import YES, compiled, with_methods
from ..runtime.memory import Pointer, at
from ..runtime.team import Threads, ThreadTeam, next_task
from .batch import Batch, Optima, run
from .line import WORK_PER_CELL, LineMemory, new_line_memory, solve_line
from .plan import Floor

# The bits of a float64 that a float32 leaves at 0.
_SPARE_BITS = 2**29 - 1


@with_methods
class _SortedLine(NamedTuple):
    """The cost `|x − y|**power` between two lists of increasing positions, with the methods of `Axis`."""

    x: Pointer
    y: Pointer
    power: float

    def turns(self) -> int:
        """A line is not unrolled."""
        return 0

    def cost(self, row: int, column: int) -> float:
        """The cost between two samples."""
        return self.convex_cost(self.offset(row, column))

    def offset(self, row: int, column: int) -> float:
        """How far a row is to the right of a column."""
        return self.x[row] - self.y[column]

    def convex_cost(self, offset: float) -> float:
        """The cost of an offset."""
        return offset * offset if self.power == 2 else abs(offset) if self.power == 1 else abs(offset) ** self.power

    def floor(self) -> Floor:
        """Samples may coincide, and may lie arbitrarily close."""
        return Floor(0.0, 0.0, not YES)


class _Sorted(NamedTuple):
    """One side's `positions` from left to right, and the bin of each. Items are `stride` apart, or share them."""

    positions: Pointer
    bins: Pointer
    stride: int


class _Samples(NamedTuple):
    """`weights` are those of the bins as they were given."""

    rows: _Sorted
    columns: _Sorted
    weights: Pointer


class _Memory(NamedTuple):
    axis: _SortedLine
    line: LineMemory


def solve_samples(x: np.ndarray, y: np.ndarray, power: float, batch: Batch, threads: Threads) -> Optima:
    """Solve between positions `(total or 1, bins)` under a `power` of at least 1, in memory that is linear in them."""

    def new_memory() -> _Memory:
        axis = _SortedLine(np.empty(batch.rows), np.empty(batch.columns), float(power))
        return _Memory(axis, new_line_memory(batch))

    samples, in_order = (
        _Samples(_sort(x), _sort(y), batch.weights),
        batch._replace(weights=np.zeros_like(batch.weights)),
    )
    return run(_solve_samples, None, samples, in_order, new_memory, threads, WORK_PER_CELL * batch.weights.size)


def _sort(positions: np.ndarray) -> _Sorted:
    positions = np.ascontiguousarray(positions, np.float64)
    bits, size = positions.view(np.int64), positions.shape[1]
    stride = size if len(positions) > 1 else 0
    if size > _SPARE_BITS or np.bitwise_or.reduce(bits, None) & _SPARE_BITS:
        bins = positions.argsort().astype(np.int64, copy=False)
        return _Sorted(np.take_along_axis(positions, bins, 1), bins, stride)
    # NumPy sorts numbers several times faster than indices, and each of these has room for its own.
    keys = _in_order_of_floats(bits)
    keys |= np.arange(size)
    keys.sort()
    bins = keys & _SPARE_BITS
    keys ^= bins
    return _Sorted(_in_order_of_floats(keys).view(np.float64), bins, stride)


def _in_order_of_floats(bits: np.ndarray) -> np.ndarray:
    """Integers that compare as the floats with these bits do. It is its own inverse, and keeps the spare bits 0."""
    flipped = bits >> 63
    flipped &= np.iinfo(np.int64).max - _SPARE_BITS
    flipped ^= bits
    return flipped


@Entry
def _solve_samples(samples: _Samples, batch: Batch, optima: Optima, memory: _Memory, team: ThreadTeam) -> None:
    """The exact solver for samples on a line."""
    axis, plan, width, item = memory.axis, memory.line.plan, batch.width(), next_task(team)
    while item < batch.total:
        given, weights = batch.own(samples.weights, item), batch.own(batch.weights, item)
        row_bins = _take_in(samples.rows, item, batch.rows, given, axis.x, weights)
        column_bins = _take_in(samples.columns, item, batch.columns, at(given, width), axis.y, at(weights, width))
        solve_line(axis, batch, optima, memory.line, item, team)
        potentials, cells = batch.own(optima.potentials, item), at(optima.cells, item * (batch.rows + batch.columns))
        _put_back(potentials, row_bins, batch.rows, plan.missing)
        _put_back(at(potentials, width), column_bins, batch.columns, plan.missing)
        for k in range(plan.length[0]):
            cells[k] = row_bins[plan.rows[k]] * batch.columns + column_bins[plan.columns[k]]
        item = next_task(team)


@compiled
def _take_in(side: _Sorted, item: int, size: int, given: Pointer, positions: Pointer, weights: Pointer) -> Pointer:
    """Write one item's positions and weights from left to right, and return their bins."""
    bins = at(side.bins, item * side.stride)
    for k in range(size):
        positions[k], weights[k] = side.positions[item * side.stride + k], given[bins[k]]
    return bins


@compiled
def _put_back(values: Pointer, bins: Pointer, size: int, scratch: Pointer) -> None:
    for k in range(size):
        scratch[k] = values[k]
    for k in range(size):
        values[bins[k]] = scratch[k]

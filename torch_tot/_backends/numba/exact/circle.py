"""Exact transport on a circle: the monotone plan after the best rotation.

A rotation pairs each quantile of the rows with the columns' quantile that much further on. It fixes by how much the
potential rises from each row to the next. The rises fall as the rotation grows, and at the best one they add up to 0.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, at
from ..runtime.team import Chunks, Threads, ThreadTeam, new_chunks, next_task, poll_interrupt
from .axis import COLUMNS, ROWS, Axis, Envelope, extend, new_envelope
from .batch import Batch, Optima, run
from .monotone import Occupied, conclude, couple, forget, heaviest, list_occupied, new_occupied
from .plan import SparsePlan, dearest_owed, new_plan

# The best rotation is at most one turn. The search starts beyond that, on columns unrolled this many turns either way.
_WIDEST, _TURNS = 1.5, 2
# The spacing of the quantiles.
_FINEST = 2.0**-52
# What a problem takes, in arithmetic operations for each cell.
_WORK_PER_CELL = 1000.0


class _Unrolled(NamedTuple):
    """The `places` of occupied cells over several turns, and the quantile at which each `ends`."""

    places: Pointer
    ends: Pointer


class _Memory(NamedTuple):
    """`rises` holds, for each occupied row, those at the rotations just below and just above the best."""

    rows: Occupied
    columns: Occupied
    unrolled_rows: _Unrolled
    unrolled_columns: _Unrolled
    rises: Pointer
    plan: SparsePlan
    envelope: Envelope
    chunks: Chunks


class _Cut(NamedTuple):
    """A row and a column from which the best plan is monotone."""

    row: int
    column: int


def solve_circles(axis: Axis, batch: Batch, threads: Threads) -> Optima:
    """Solve in memory that is linear in the cells."""

    def new_memory() -> _Memory:
        sizes = axis.size + 1, (2 * _TURNS + 1) * axis.size + 1
        rows, columns = (_Unrolled(np.empty(size, np.int64), np.empty(size)) for size in sizes)
        sides, rises = (new_occupied(axis.size), new_occupied(axis.size)), np.empty(2 * axis.size)
        return _Memory(*sides, rows, columns, rises, new_plan(batch), new_envelope(axis.size, 1), new_chunks())

    return run(_solve_circles, None, axis, batch, new_memory, threads, _WORK_PER_CELL * axis.size * batch.total)


@Entry
def _solve_circles(axis: Axis, batch: Batch, optima: Optima, memory: _Memory, team: ThreadTeam) -> None:
    """The exact solver on a circle."""
    item = next_task(team)
    while item < batch.total:
        weights, of_rows = batch.own(batch.weights, item), batch.own(optima.potentials, item)
        of_columns = at(of_rows, axis.size)
        forget(of_rows, 2 * axis.size)
        cut = _rotate(axis, memory, weights, of_rows, team)
        list_occupied(memory.rows, weights, axis.size, cut.row)
        list_occupied(memory.columns, at(weights, axis.size), axis.size, cut.column)
        couple(axis, memory.rows, memory.columns, memory.plan)
        # The empty rows answer to the occupied columns alone, and the empty columns then to all rows.
        extend(axis, memory.envelope, batch, of_rows, COLUMNS)
        for cell in range(axis.size):
            of_columns[cell] = of_columns[cell] if weights[axis.size + cell] > 0 else -math.inf
        extend(axis, memory.envelope, batch, of_rows, ROWS)
        extend(axis, memory.envelope, batch, of_rows, COLUMNS)
        conclude(axis, memory.plan, dearest_owed(memory.plan, axis.floor(), batch, optima, item), batch, optima, item)
        item = next_task(team)


@compiled
def _rotate(axis: Axis, memory: _Memory, weights: Pointer, of_rows: Pointer, team: ThreadTeam) -> _Cut:
    """Find the best rotation, and with it the potentials of the occupied rows."""
    start, differences = heaviest(weights, axis.size), 0
    for cell in range(axis.size):
        differences += weights[cell] != weights[axis.size + cell]
        of_rows[cell] = 0.0 if weights[cell] > 0 else -math.inf
    if differences == 0:
        return _Cut(start, start)
    list_occupied(memory.rows, weights, axis.size, start)
    list_occupied(memory.columns, at(weights, axis.size), axis.size, start)
    _unroll(memory.rows, memory.unrolled_rows, axis.size, start, FIRST)
    _unroll(memory.columns, memory.unrolled_columns, axis.size, start, FIRST + _TURNS)
    low, high = -_WIDEST, _WIDEST
    while high - low > _FINEST:
        middle = (low + high) / 2
        if _find_rises(axis, memory, middle, memory.rises) >= 0:
            low = middle
        else:
            high = middle
        poll_interrupt(team, memory.chunks, 16.0 * axis.size)
    return _close(axis, memory, low, high, of_rows)


@compiled
def _unroll(side: Occupied, unrolled: _Unrolled, size: int, start: int, turns: int) -> None:
    """Lay out `turns` more to either side, and then one cell that never ends."""
    length, quantile, lost = side.length[0], 0.0, 0.0
    for k in range(length):
        # A compensated sum, lest a long tail of light cells vanish.
        weight = side.weights[k] + lost
        quantile, lost = quantile + weight, weight - ((quantile + weight) - quantile)
        place = side.cells[k] if side.cells[k] >= start else side.cells[k] + size
        for turn in range(-turns, turns + 1):
            slot = (turn + turns) * length + k
            unrolled.places[slot], unrolled.ends[slot] = place + turn * size, min(quantile, 1.0) + turn
    last = (2 * turns + 1) * length
    unrolled.places[last], unrolled.ends[last] = unrolled.places[0] + (2 * turns + 1) * size, math.inf


@compiled
def _column_at(memory: _Memory, quantile: float) -> int:
    """The first unrolled column that ends at `quantile` or later."""
    low, high = 0, (2 * _TURNS + 1) * memory.columns.length[0]
    while low < high:
        middle = (low + high) // 2
        if memory.unrolled_columns.ends[middle] < quantile:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _rise(axis: Axis, memory: _Memory, row: int, column: int) -> float:
    """What the potential gains from a row to the next, if both send mass to this column."""
    places, target = memory.unrolled_rows.places, memory.unrolled_columns.places[column]
    return axis.convex_cost(places[row + 1] - target) - axis.convex_cost(places[row] - target)


@compiled
def _find_rises(axis: Axis, memory: _Memory, rotation: float, rises: Pointer) -> float:
    """The rise after each row, and their sum."""
    column, total = _column_at(memory, memory.unrolled_rows.ends[0] + rotation), 0.0
    for row in range(memory.rows.length[0]):
        while memory.unrolled_columns.ends[column] < memory.unrolled_rows.ends[row] + rotation:
            column += 1
        rises[row] = _rise(axis, memory, row, column)
        total += rises[row]
    return total


@compiled
def _close(axis: Axis, memory: _Memory, low: float, high: float, of_rows: Pointer) -> _Cut:
    """Take small rises that add up to 0 between those of two neighbouring rotations, and cut where these differ most.

    The potentials are summed from the heaviest row both ways to the cut, whose own rise has room for their rounding.
    """
    length, cells, below, above = memory.rows.length[0], memory.rows.cells, memory.rises, at(memory.rises, axis.size)
    most, least = _find_rises(axis, memory, low, below), _find_rises(axis, memory, high, above)
    cut, total = 0, 0.0
    for row in range(length):
        total += min(max(above[row], 0.0), below[row])
        if below[row] - above[row] > below[cut] - above[cut]:
            cut = row
    bounds, share = (above, total / (total - least)) if total >= 0 else (below, total / (total - most))
    for row in range(length):
        smallest = min(max(above[row], 0.0), below[row])
        below[row] = smallest + share * (bounds[row] - smallest)
    for row in range(cut):
        of_rows[cells[row + 1]] = of_rows[cells[row]] + below[row]
    for row in range(length - 1, cut, -1):
        of_rows[cells[row]] = of_rows[cells[(row + 1) % length]] - below[row]
    # Columns too light for the quantiles to tell apart go to the side that the potentials prefer.
    end = memory.unrolled_rows.ends[cut]
    column, last = _column_at(memory, end + low) + 1, _column_at(memory, end + high)
    while column < last and _rise(axis, memory, cut, column) > below[cut]:
        column += 1
    return _Cut(cells[(cut + 1) % length], memory.columns.cells[column % memory.columns.length[0]])

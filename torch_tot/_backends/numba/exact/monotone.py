"""The plan that keeps the order of two lists of cells, and the check of a plan by its potentials."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, at
from .batch import Batch, Optima
from .plan import SparsePlan, sensitivity, write_down

# The duality gap may be the first share of the value, or the second where no other solver could take over.
_STRICT_GAP, _LOOSE_GAP = 1e-10, 1e-7
# The value is known no better than if each weight were off by this share, which sums of many of them are.
_SUMMED_ROUNDING = 2.0**-40
# A circle's quantiles miss this much mass. Where no other solver could take over, it may go astray at a quadratic cost.
_QUANTILE_SPACING = 2.0**-52


class Occupied(NamedTuple):
    """`length[0]` occupied cells in order, and their weights."""

    cells: Pointer
    weights: Pointer
    length: Pointer


class _Front(NamedTuple):
    """Where a sweep has stopped: the plan's next `slot`, and the `column` that still lacks what is `left`."""

    slot: int
    column: int
    left: float


def new_occupied(size: int) -> Occupied:
    """Room for one histogram."""
    return Occupied(np.empty(size, np.int64), np.empty(size), np.zeros(1, np.int64))


@compiled
def list_occupied(side: Occupied, weights: Pointer, size: int, start: int) -> None:
    """List the cells that have mass, from `start` to the end and on from cell 0."""
    length = 0
    for place in range(start, start + size):
        cell = place if place < size else place - size
        side.cells[length], side.weights[length] = cell, weights[cell]
        length += weights[cell] > 0
    side.length[0] = length


@compiled
def heaviest(weights: Pointer, length: int) -> int:
    """The index of the largest."""
    index, most = 0, weights[0]
    for k in range(length):
        if weights[k] > most:
            index, most = k, weights[k]
    return index


@compiled
def couple(axis: Any, rows: Occupied, columns: Occupied, plan: SparsePlan) -> None:
    """The monotone plan, in order. Sweeps from both ends meet at the heaviest row, which bears all their rounding."""
    middle, last_row, last_column = heaviest(rows.weights, rows.length[0]), rows.length[0] - 1, columns.length[0] - 1
    end = last_row + last_column + 1
    ahead = _sweep(rows, columns, plan, _Front(0, 0, columns.weights[0]), FIRST, middle)
    behind = _sweep(rows, columns, plan, _Front(end, last_column, columns.weights[last_column]), last_row, middle)
    slot = ahead.slot
    for column in range(ahead.column, behind.column + 1):
        mass = ahead.left if column == ahead.column else columns.weights[column]
        if column == behind.column:
            mass = behind.left - (columns.weights[column] - mass)
        plan.rows[slot], plan.columns[slot], plan.masses[slot] = rows.cells[middle], columns.cells[column], mass
        slot += 1
    for k in range(behind.slot + 1, end + 1):
        plan.rows[slot], plan.columns[slot], plan.masses[slot] = plan.rows[k], plan.columns[k], plan.masses[k]
        slot += 1
    plan.length[0] = slot
    for k in range(slot):
        plan.costs[k] = axis.cost(plan.rows[k], plan.columns[k])


@compiled
def _sweep(rows: Occupied, columns: Occupied, plan: SparsePlan, front: _Front, row: int, stop: int) -> _Front:
    """Empty the rows from `row` towards `stop`, which is left out."""
    slot, column, column_left = front
    step, row_left = 1 if row < stop else -1, rows.weights[row]
    while row != stop:
        mass = min(row_left, column_left)
        plan.rows[slot], plan.columns[slot], plan.masses[slot] = rows.cells[row], columns.cells[column], mass
        slot, row_left, column_left = slot + step, row_left - mass, column_left - mass
        if row_left == 0:
            row += step
            row_left = rows.weights[row]
        if column_left == 0:
            column += step
            column_left = columns.weights[column]
    return _Front(slot, column, column_left)


@compiled
def forget(potentials: Pointer, length: int) -> None:
    """Mark potentials as not yet found."""
    for k in range(length):
        potentials[k] = -math.inf


@compiled
def conclude(axis: Any, plan: SparsePlan, owed: float, batch: Batch, optima: Optima, item: int) -> None:
    """Write down the entries that cost at most `owed`, and whether the feasible potentials prove them optimal."""
    write_down(plan, owed, batch, optima, item)
    of_rows, gap = batch.own(optima.potentials, item), 0.0
    of_columns = at(of_rows, batch.width())
    for k in range(plan.length[0]):
        if plan.costs[k] <= owed:
            gap += plan.masses[k] * abs(plan.costs[k] - (of_rows[plan.rows[k]] + of_columns[plan.columns[k]]))
    is_strict = batch.rows * batch.columns <= batch.strict_entries
    allowed = (_STRICT_GAP if is_strict else _LOOSE_GAP) * abs(optima.value[item])
    if gap > allowed:
        # Potentials beyond what the plan's own costs can add up to must not excuse a gap.
        allowed += _SUMMED_ROUNDING * min(
            sensitivity(batch, optima, item), batch.width() * (owed - axis.floor().lowest)
        )
    if not is_strict:
        allowed += _QUANTILE_SPACING * batch.rows * batch.columns * axis.floor().step
    optima.is_proven[item] = gap <= allowed

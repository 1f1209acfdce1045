"""Shortest augmenting paths, which add a row to the best matching of the others, or repair it when a row has changed.

A path moves rows from column to column. It leads *outside* where it takes a free column or leaves a row alone, and
comes back from there where it frees a column or finds a partner for a row that was alone.
"""

import math
from typing import NamedTuple

from ...constants import HUGE, UNMATCHED
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, whole_lanes
from ..runtime.simd import LANES, doubles, load, maximum, minimum, smallest, store, where_positive
from ..runtime.team import ThreadTeam, poll_interrupt
from ..runtime.vectors import find_least
from .assignment import Assignment

# In place of a row, as the one before a column that a path frees.
_OUTSIDE = -2
# What the scan of a row takes, in arithmetic operations for each column.
WORK_PER_COLUMN = 8.0


class _Nearest(NamedTuple):
    """The distance to the nearest open column, and to the nearest that is free."""

    any: float
    free: float


class _Exit(NamedTuple):
    """The shortest way outside: it takes the free `column` or, if that is `UNMATCHED`, leaves `row` alone."""

    distance: float
    row: int
    column: int


class Cheapest(NamedTuple):
    """The `column` at which a row's entry less the dual is `least`, and the next such amount."""

    column: int
    least: float
    next: float


@compiled
def cheapest(assignment: Assignment, row: int) -> Cheapest:
    """The best offer for a row at the present duals."""
    costs, duals, scratch = assignment.row_costs(row), assignment.duals, assignment.frontier.distances
    leasts = nexts = doubles(math.inf)
    starts = start = doubles(0.0)
    for k in range(0, assignment.state.columns, LANES):
        found = load(costs, k) - load(duals, k)
        starts, nexts = where_positive(leasts - found, start, starts), minimum(maximum(leasts, found), nexts)
        leasts, start = minimum(found, leasts), start + LANES
    store(scratch, 0, leasts)
    store(scratch, LANES, starts)
    best, runner_up = 0, smallest(nexts)
    for lane in range(1, LANES):
        runner_up = min(runner_up, max(scratch[best], scratch[lane]))
        best = lane if scratch[lane] < scratch[best] else best
    assignment.state.scans += 1
    return Cheapest(int(scratch[LANES + best]) + best, scratch[best], runner_up)


@compiled
def clear(assignment: Assignment) -> None:
    """Undo the matching, and keep the duals."""
    columns = assignment.state.columns
    for column in range(whole_lanes(columns)):
        assignment.columns.partners[column], assignment.taken[column] = UNMATCHED, 0.0
    for row in range(assignment.state.rows):
        assignment.rows.partners[row] = UNMATCHED


@compiled
def place(assignment: Assignment, new_row: int, team: ThreadTeam) -> bool:
    """Give a row its best place beside all others that have one. False if that takes an infinite or a huge amount.

    A row that has a partner may have had its entries changed. Its column then has a dual that no free column may have,
    so the path must end there: by a row that takes it, or by freeing it from outside.
    """
    frontier, vacated = assignment.frontier, assignment.rows.partners[new_row]
    best = cheapest(assignment, new_row)
    poll_interrupt(team, assignment.chunks, WORK_PER_COLUMN * assignment.state.columns)
    is_open = assignment.taken[best.column] == 0 if vacated == UNMATCHED else best.column == vacated
    if is_open and abs(best.least) < HUGE and best.least <= assignment.rows.limits[new_row]:
        _join(assignment, new_row, best.column)
        return True
    for k in range(0, assignment.state.columns, LANES):
        store(frontier.distances, k, math.inf)
        store(frontier.offsets, k, 0.0 - load(assignment.duals, k))
    way_out, has_left, row, level, closed = _Exit(math.inf, new_row, FIRST + UNMATCHED), False, new_row, 0.0, FIRST
    while True:
        nearest = _scan(assignment, assignment.row_costs(row), level, row)
        length, to_vacated = nearest.any, math.inf if vacated == UNMATCHED else frontier.distances[vacated]
        if not has_left:
            if level + assignment.rows.limits[row] < way_out.distance:
                way_out = _Exit(level + assignment.rows.limits[row], row, way_out.column)
            if nearest.free <= min(length, way_out.distance) < math.inf:
                way_out = _Exit(nearest.free, row, find_least(frontier.distances, assignment.taken, nearest.free))
            has_left = way_out.distance <= length and way_out.distance < to_vacated
            if has_left:
                length = way_out.distance if vacated == UNMATCHED else _come_back(assignment, way_out.distance, new_row)
        if not abs(length) < HUGE:
            return False
        if has_left if vacated == UNMATCHED else frontier.distances[vacated] <= length:
            break
        column = find_least(frontier.distances, frontier.distances, 2 * length)
        frontier.closed[closed], frontier.final[closed] = column, length
        frontier.distances[column] = frontier.offsets[column] = math.inf
        row, closed = assignment.columns.partners[column], closed + 1
        level = length - assignment.row_dual(row)
    _move_duals(assignment, closed, length, min(way_out.distance, length))
    _follow(assignment, new_row, way_out, vacated)
    poll_interrupt(team, assignment.chunks, WORK_PER_COLUMN * assignment.state.columns * closed)
    return True


@compiled
def _scan(assignment: Assignment, costs: Pointer, level: float, row: int) -> _Nearest:
    """Shorten the distances by way of a row. `level` is the distance to it, less its dual."""
    distances, previous, offsets = (
        assignment.frontier.distances,
        assignment.frontier.previous,
        assignment.frontier.offsets,
    )
    nearest = nearest_free = doubles(math.inf)
    for k in range(0, assignment.state.columns, LANES):
        known, found = load(distances, k), load(costs, k) + load(offsets, k) + level
        store(previous, k, where_positive(known - found, row, load(previous, k)))
        known = minimum(found, known)
        store(distances, k, known)
        nearest, nearest_free = minimum(known, nearest), minimum(known + load(assignment.taken, k), nearest_free)
    assignment.state.scans += 1
    return _Nearest(smallest(nearest), smallest(nearest_free))


@compiled
def _come_back(assignment: Assignment, distance: float, new_row: int) -> float:
    """Go on from outside, which is so far away, and return the distance to the nearest column that is still open."""
    frontier = assignment.frontier
    for k in range(0, assignment.state.columns, LANES):
        taken = load(assignment.taken, k)
        store(frontier.distances, k, where_positive(taken, load(frontier.distances, k), math.inf))
        store(frontier.offsets, k, where_positive(taken, load(frontier.offsets, k), math.inf))
    nearest = _scan(assignment, assignment.columns.limits, distance, FIRST + _OUTSIDE)
    for row in range(assignment.state.rows):
        if assignment.rows.partners[row] == UNMATCHED and row != new_row:
            nearest = _scan(assignment, assignment.row_costs(row), distance - assignment.rows.limits[row], row)
    return nearest.any


@compiled
def _move_duals(assignment: Assignment, closed: int, length: float, to_outside: float) -> None:
    """Make the path of this `length` tight, while the free columns keep their duals."""
    for k in range(closed):
        assignment.duals[assignment.frontier.closed[k]] += assignment.frontier.final[k] - length
    for k in range(0, assignment.state.columns if to_outside < length else 0, LANES):
        rise = where_positive(load(assignment.taken, k), length - to_outside, 0.0)
        store(assignment.duals, k, load(assignment.duals, k) + rise)


@compiled
def _follow(assignment: Assignment, new_row: int, way_out: _Exit, column: int) -> None:
    """Move the rows along the path, backwards from its end: a `column`, or `UNMATCHED` for outside."""
    row = UNMATCHED
    while row != new_row:
        if column == UNMATCHED:
            column = way_out.column
        row = way_out.row if column == UNMATCHED else int(assignment.frontier.previous[column])
        if row == _OUTSIDE:
            assignment.columns.partners[column], assignment.taken[column] = UNMATCHED, 0.0
            assignment.duals[column], column = assignment.columns.limits[column], UNMATCHED
            continue
        column = _join(assignment, row, column)


@compiled
def _join(assignment: Assignment, row: int, column: int) -> int:
    """Give a row this column, or none. Returns the one that it had."""
    if column != UNMATCHED:
        assignment.columns.partners[column], assignment.taken[column] = row, math.inf
    assignment.rows.partners[row], before = column, assignment.rows.partners[row]
    return before

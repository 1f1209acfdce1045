"""The best partial matching of a table, for amounts of any sizes: in floats if they resolve it, else digit by digit."""

import math
from typing import NamedTuple

from ...constants import HUGE, UNMATCHED
from ..runtime.functions import YES, compiled
from ..runtime.memory import Pointer, whole_lanes
from ..runtime.simd import LANES, doubles, load, magnitude, minimum, smallest, where_positive
from ..runtime.team import ThreadTeam
from .assignment import Assignment
from .auction import hold_auction
from .paths import clear, place

# Floats resolve a matching whose duals are off by at most this share of the least amount at stake: half of its digits.
_RESOLVED, _SPACING = 2.0**-26, 2.0**-52
# An amount is at stake if the duals leave less of it than this share of their own size, which rounding might explain.
_NEARLY_TIGHT = 2.0**-40
# Once the paths have scanned each row this often, an auction is the quicker way on.
_SCANS_BEFORE_AUCTION = 8
# The least positive float.
_LEAST = 2.0**-1074


class Margins(NamedTuple):
    """How far the duals may be off, their rounding included, and the `least` size but 0 of an amount at stake."""

    error: float
    least: float


@compiled
def solve_assignment(assignment: Assignment, rests: Pointer, team: ThreadTeam) -> bool:
    """Find the best matching; False if no total is finite. The table may be overwritten, and `rests` is as large."""
    if solve_in_floats(assignment, team) and is_resolved(assignment, 0.0):
        return True
    return _solve_by_digits(assignment, rests, team)


@compiled
def solve_in_floats(assignment: Assignment, team: ThreadTeam) -> bool:
    """Find the best matching up to the rounding of its duals. False if that would take infinite or huge ones."""
    rows, columns, state = assignment.rows, assignment.columns, assignment.state
    is_perfect = state.rows == state.columns and (
        _are_infinite(rows.prices, state.rows) or _are_infinite(columns.prices, state.rows)
    )
    # Every matching leaves equally many more columns than rows alone, so a common price can move over to the rows.
    common = math.inf
    for column in range(state.columns):
        common = columns.prices[column] if abs(columns.prices[column]) < abs(common) else common
    for row in range(state.rows):
        rows.limits[row] = math.inf if is_perfect else rows.prices[row] + common
    for column in range(state.columns):
        columns.limits[column] = 0.0 if is_perfect else columns.prices[column] - common
        if not abs(columns.limits[column]) < HUGE:
            return False
    return _place_all(assignment, is_perfect, team)


@compiled
def _are_infinite(prices: Pointer, count: int) -> bool:
    k = 0
    while k < count and prices[k] == math.inf:
        k += 1
    return k == count


@compiled
def _place_all(assignment: Assignment, may_bid: bool, team: ThreadTeam) -> bool:
    """The best matching at the `limits`. Only if no column stays alone may the duals start anywhere, as bids need."""
    state, limits = assignment.state, assignment.columns.limits
    for column in range(whole_lanes(state.columns)):
        assignment.duals[column] = limits[column] if column < state.columns else 0.0
        limits[column] = limits[column] if column < state.columns else math.inf
    clear(assignment)
    row, patience = 0, state.scans + _SCANS_BEFORE_AUCTION * state.rows
    while row < state.rows and place(assignment, row, team):
        row += 1
        if may_bid and state.scans > patience and row < state.rows:
            hold_auction(assignment, team)
            row, may_bid = 0, False
    return row == state.rows


@compiled
def is_resolved(assignment: Assignment, finest: float) -> bool:
    """Whether the error of the duals is negligible beside all amounts at stake, or at least beside `finest`."""
    margins = measure(assignment)
    return margins.error <= _RESOLVED * min(max(margins.least, finest), HUGE)


@compiled
def measure(assignment: Assignment) -> Margins:
    """Hold the duals of a matching against all entries and prices. What each row pays is left in `frontier.final`."""
    state, rows, columns, duals = assignment.state, assignment.rows, assignment.columns, assignment.duals
    of_columns, of_rows, least, lowest = 0.0, 0.0, math.inf, 0.0
    for column in range(state.columns):
        of_columns = max(of_columns, abs(duals[column]))
    for column in range(state.columns):
        left, price = columns.limits[column] - duals[column], abs(columns.prices[column])
        least, lowest = min(least, price) if left <= _NEARLY_TIGHT * of_columns and price else least, min(lowest, left)
    leasts, lows = doubles(math.inf), doubles(0.0)
    for row in range(state.rows):
        costs, own = assignment.row_costs(row), assignment.row_dual(row)
        tight, of_rows = _NEARLY_TIGHT * (of_columns + abs(own)), max(of_rows, abs(own))
        left, price, partner = rows.limits[row] - own, abs(rows.prices[row]), rows.partners[row]
        assignment.frontier.final[row] = rows.prices[row] if partner == UNMATCHED else costs[partner]
        least, lowest = min(least, price) if left <= tight and price else least, min(lowest, left)
        for k in range(0, state.columns, LANES):
            slack, size = load(costs, k) - load(duals, k) - own, magnitude(load(costs, k))
            at_stake = where_positive(minimum(tight - slack, size), size, math.inf)
            leasts, lows = minimum(at_stake, leasts), minimum(slack, lows)
    error = _SPACING * max(of_rows, of_columns) - min(lowest, smallest(lows))
    return Margins(error, min(least, smallest(leasts)))


class _Stage(NamedTuple):
    """Amounts are counted in `unit`s, of which the last stage's had `growth`, and cut off at the `ceiling`."""

    unit: float
    growth: float
    ceiling: float


@compiled
def _solve_by_digits(assignment: Assignment, rests: Pointer, team: ThreadTeam) -> bool:
    """The exact matching, by scaling: each stage adds the next bits of all amounts to the last one's reduced costs.

    Those are whole numbers, small enough for floats to add exactly. The current matching has no reduced cost, so one
    beyond the ceiling is more than all later bits can make up for. The prices are left with the bits not yet used.
    """
    state, rows, columns = assignment.state, assignment.rows, assignment.columns
    count, entries = state.rows + state.columns + 1, state.rows * whole_lanes(state.columns)
    bits = 50 - 2 * math.frexp(float(count))[1]
    ceiling, unit = math.ldexp(2.0 * count, bits), math.inf
    for k in range(entries):
        rests[k] = assignment.table.entries[k]
    largest = max(
        _begin(assignment.table.entries, rests, entries),
        _begin(rows.limits, rows.prices, state.rows),
        _begin(columns.limits, columns.prices, state.columns),
    )
    while unit == math.inf or (largest > 0 and unit > _LEAST):
        finer = max(math.ldexp(1.0, math.frexp(largest)[1] - bits), _LEAST)
        stage, unit = _Stage(finer, min(unit / finer, ceiling), ceiling), finer
        largest = max(
            _add_digits(assignment.table.entries, rests, entries, stage),
            _add_digits(rows.limits, rows.prices, state.rows, stage),
            _add_digits(columns.limits, columns.prices, state.columns, stage),
        )
        for column in range(state.columns):
            columns.limits[column] = min(columns.limits[column], 2 * ceiling)
        if not _place_all(assignment, not YES, team):
            return False
        for column in range(state.columns):
            if columns.prices[column] == math.inf and columns.partners[column] == UNMATCHED:
                return False
        _subtract_duals(assignment)
    return True


@compiled
def _begin(reduced: Pointer, rests: Pointer, count: int) -> float:
    """No bit of the amounts in `rests` is used yet. Returns the size of the largest that is finite."""
    largest = 0.0
    for k in range(count):
        is_finite = abs(rests[k]) < math.inf
        reduced[k], largest = 0.0 if is_finite else math.inf, max(largest, abs(rests[k]) if is_finite else 0.0)
    return largest


@compiled
def _add_digits(reduced: Pointer, rests: Pointer, count: int, stage: _Stage) -> float:
    """Move the whole units of the `rests` into the `reduced` costs. Returns the size of the largest finite rest."""
    largest = 0.0
    for k in range(count):
        if abs(rests[k]) < math.inf:
            digits = float(int(rests[k] / stage.unit))
            reduced[k] = min(reduced[k] * stage.growth, stage.ceiling) + digits
            rests[k] -= digits * stage.unit
            largest = max(largest, abs(rests[k]))
        else:
            reduced[k] = math.inf
    return largest


@compiled
def _subtract_duals(assignment: Assignment) -> None:
    for row in range(assignment.state.rows):
        costs, own = assignment.row_costs(row), assignment.row_dual(row)
        assignment.rows.limits[row] -= own
        for column in range(assignment.state.columns):
            costs[column] -= own + assignment.duals[column]
    for column in range(assignment.state.columns):
        assignment.columns.limits[column] -= assignment.duals[column]

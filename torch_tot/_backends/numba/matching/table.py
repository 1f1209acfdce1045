"""The table of one matching: its entries, and the assignment problem that they make with the prices."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.functions import compiled
from ..runtime.memory import Pointer, Record, at, new_record, record
from ..solver.problems import DualArrays, Problem, ThreadContext, new_duals
from .assignment import UNMATCHED, Assignment, new_assignment

UNTRIED, BOUNDED, FINISHED = range(3)

_STATE = record(item=int, rows=int, columns=int, all_rows=int, all_columns=int, is_turned=int)


class Sets(NamedTuple):
    """One side of a batch of pairs of sets, in arrays `(items, size)`.

    Attributes:
        members: Each slot's row of `Histograms`, or `UNMATCHED` for padding.
        prices: What each costs when it has no partner.
    """

    members: Pointer
    prices: Pointer
    size: int


class MatchingBatch(NamedTuple):
    """The matchings to find. A pair costs its value, the `terms` of its two histograms, and its entry of `extras`.

    Attributes:
        offsets: For each item, what was taken out of its cost.
        masses: What each histogram was divided by, if it `has_masses` and so a finite `rho`.
        shares_bins: Whether all pairs of an item pay the same cost.
        extras: `(items, first.size, second.size)`, if it `has_extras`.
        starts: Where each item's matched pairs go among the outcomes, in the order of their first members.
        order: The result, `(items, first.size)`: a slot of `second`, or `UNMATCHED`.
        is_possible: For each item, whether some matching has a finite total.
    """

    first: Sets
    second: Sets
    terms: Pointer
    offsets: Pointer
    masses: Pointer
    has_masses: bool
    extras: Pointer
    has_extras: bool
    shares_bins: bool
    starts: Pointer
    order: Pointer
    is_possible: Pointer
    total: int


class AssignmentWorkspace(NamedTuple):
    """A thread's work on one item. The members of one set are its rows, which is the second set if it `is_turned`.

    Attributes:
        row_slots: The slot of each row, and `column_slots` that of each column.
        progress: How far each entry is solved, with rows `state.columns` apart as in `duals`.
        additions: What each entry costs besides its value.
        slopes: Scratch for one potential.
    """

    state: Record
    row_slots: Pointer
    column_slots: Pointer
    progress: Pointer
    additions: Pointer
    slopes: Pointer
    duals: DualArrays
    assignment: Assignment


def new_board(first_size: int, second_size: int, width: int) -> AssignmentWorkspace:
    """Room for sets of up to these numbers of members."""
    entries, slots = first_size * second_size, np.empty((2, max(first_size, second_size)), np.int64)
    duals, assignment = new_duals(entries, width), new_assignment(first_size + second_size)
    return AssignmentWorkspace(
        new_record(_STATE),
        slots[0],
        slots[1],
        np.empty(entries, np.int64),
        np.empty(entries),
        np.empty(width),
        duals,
        assignment,
    )


@compiled
def lay_out(context: ThreadContext, tables: MatchingBatch, board: AssignmentWorkspace, item: int) -> None:
    """Write the partial matching as an assignment.

    Each row with a finite price gets a column for staying alone. The columns' prices are taken off their entries, if
    that costs no digits. Otherwise extra rows take the columns that stay alone, at their prices.
    """
    state, assignment = board.state, board.assignment
    steep = 1e6 * (context.items.cost_range[item] + abs(context.items.cost_min[item]))
    first_count, first_is_steep = _list_members(tables.first, item, steep, board.row_slots)
    second_count, second_is_steep = _list_members(tables.second, item, steep, board.row_slots)
    is_turned = second_is_steep if first_is_steep != second_is_steep else second_count < first_count
    row_sets, column_sets = (tables.second, tables.first) if is_turned else (tables.first, tables.second)
    rows, _ = _list_members(row_sets, item, steep, board.row_slots)
    columns, needs_takers = _list_members(column_sets, item, steep, board.column_slots)
    row_prices, column_prices = (
        at(row_sets.prices, item * row_sets.size),
        at(column_sets.prices, item * column_sets.size),
    )
    state.item, state.rows, state.columns, state.is_turned, state.all_columns = item, rows, columns, is_turned, columns
    for row in range(rows):
        state.all_columns += row_prices[board.row_slots[row]] < math.inf
    state.all_rows = max(state.all_columns, rows) if needs_takers else rows

    spare = columns
    for row in range(state.all_rows):
        costs = at(assignment.costs, row * assignment.stride)
        for column in range(columns, state.all_columns):
            costs[column] = math.inf if row < rows else 0.0
        if row < rows and row_prices[board.row_slots[row]] < math.inf:
            costs[spare], spare = row_prices[board.row_slots[row]], spare + 1
        for column in range(columns):
            price = costs[column] = column_prices[board.column_slots[column]]
            if row < rows:
                entry = row * columns + column
                board.additions[entry] = _addition(tables, board, row, column) - (0.0 if needs_takers else price)
                board.progress[entry] = UNTRIED
                costs[column] = entry_of(context, tables, board, row, column, context.items.cost_min[item])


@compiled
def _list_members(sets: Sets, item: int, steep: float, slots: Pointer) -> tuple[int, bool]:
    """Write the slots that hold a member. Returns how many do, and whether a price is `steep`."""
    count, is_steep = 0, False
    for slot in range(sets.size):
        if sets.members[item * sets.size + slot] != UNMATCHED:
            slots[count], count = slot, count + 1
            is_steep |= abs(sets.prices[item * sets.size + slot]) > steep
    return count, is_steep


class _Slots(NamedTuple):
    first: int
    second: int


@compiled
def slots_of(board: AssignmentWorkspace, row: int, column: int) -> _Slots:
    own, other = board.row_slots[row], board.column_slots[column]
    return _Slots(other, own) if board.state.is_turned else _Slots(own, other)


@compiled
def problem_of(tables: MatchingBatch, item: int, slots: _Slots) -> Problem:
    first = tables.first.members[item * tables.first.size + slots.first]
    return Problem(first, tables.second.members[item * tables.second.size + slots.second], item)


@compiled
def _addition(tables: MatchingBatch, board: AssignmentWorkspace, row: int, column: int) -> float:
    item, slots = board.state.item, slots_of(board, row, column)
    problem, place = problem_of(tables, item, slots), (item * tables.first.size + slots.first) * tables.second.size
    extra = tables.extras[place + slots.second] if tables.has_extras else 0.0
    return tables.terms[problem.first] + tables.terms[problem.second] + extra


@compiled
def entry_of(
    context: ThreadContext, tables: MatchingBatch, board: AssignmentWorkspace, row: int, column: int, bound: float
) -> float:
    """The table's entry for a bound on the value of the plan of mass 1."""
    item = board.state.item
    value = bound + tables.offsets[item]
    if tables.has_masses:
        problem, eps = problem_of(tables, item, slots_of(board, row, column)), context.items.eps[item]
        own, other = tables.masses[problem.first], tables.masses[problem.second]
        own_rho, other_rho = context.items.rho[2 * item], context.items.rho[2 * item + 1]
        ratio, whole = math.log(other / own), eps + own_rho + other_rho
        excess = (eps * math.log(other) + other_rho * ratio - value) / whole  # The log of the plan's mass over `own`.
        value = eps * own * (other - math.exp(excess)) - own_rho * own * math.expm1(excess)
        value -= other_rho * other * math.expm1(excess - ratio)
    return value + board.additions[row * board.state.columns + column]

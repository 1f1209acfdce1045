"""The table of one matching between histograms: what its entries are, and how far each is known."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.functions import compiled
from ..runtime.memory import Pointer, Record, new_record, record
from ..solver.problems import DualArrays, PairProblem, ThreadContext, new_duals
from .assignment import Assignment, SetSide, new_stored_assignment, pad_row, seat

UNTRIED, BOUNDED, FINISHED = range(3)

_STATE = record(item=int, solves=int, solving_work=float, bounding_work=float)


class MatchingBatch(NamedTuple):
    """The matchings to find. A pair costs its value, the `terms` of its two histograms, and its entry of `extras`.

    Attributes:
        first: Its members are rows of `Histograms`, like those of `second`.
        offsets: For each item, what was taken out of its cost.
        masses: What each histogram was divided by, if it `has_masses` and so a finite `rho`.
        shares_bins: Whether all pairs of an item pay the same cost.
        extras: `(items, first.size, second.size)`, if it `has_extras`.
        starts: Where each item's matched pairs go among the outcomes, in the order of their first members.
        order: The result, `(items, first.size)`: a slot of `second`, or `UNMATCHED`.
        is_possible: For each item, whether some matching has a finite total.
    """

    first: SetSide
    second: SetSide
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
    """A thread's work on one item.

    Attributes:
        state: The `item`, its `solves` so far, and the operations that went into solving and into bounding.
        row_members: The row of `Histograms` for each row of the assignment, and `column_members` for each column.
        progress: How far each entry is solved. Entries are numbered row by row without padding, as in `duals`.
        additions: What each entry costs besides its value. Once all are finished, it is scratch as large as the table.
        slopes: Scratch for one potential.
    """

    state: Record
    row_members: Pointer
    column_members: Pointer
    progress: Pointer
    additions: Pointer
    slopes: Pointer
    duals: DualArrays
    assignment: Assignment


def new_assignment_workspace(first_size: int, second_size: int, width: int) -> AssignmentWorkspace:
    """Room for sets of up to these numbers of members."""
    entries, members = first_size * second_size, np.empty((2, max(first_size, second_size)), np.int64)
    assignment = new_stored_assignment(first_size, second_size)
    return AssignmentWorkspace(
        state=new_record(_STATE),
        row_members=members[0],
        column_members=members[1],
        progress=np.empty(entries, np.int8),
        additions=np.empty_like(assignment.table.entries),
        slopes=np.empty(width),
        duals=new_duals(entries, width),
        assignment=assignment,
    )


@compiled
def lay_out(context: ThreadContext, tables: MatchingBatch, work: AssignmentWorkspace, item: int) -> None:
    """Seat an item's members, and start each entry from the least that the cost allows."""
    assignment, state = work.assignment, work.state
    seat(assignment, tables.first, tables.second, item)
    state.item, state.solves, state.solving_work = item, 0, 0.0
    rows, columns, is_turned = assignment.state.rows, assignment.state.columns, assignment.state.is_turned
    row_sets, column_sets = (tables.second, tables.first) if is_turned else (tables.first, tables.second)
    for column in range(columns):
        work.column_members[column] = column_sets.members[item * column_sets.size + assignment.columns.slots[column]]
    start = item * tables.first.size * tables.second.size
    down, along = (1, tables.second.size) if is_turned else (tables.second.size, 1)
    for row in range(rows):
        work.row_members[row] = row_sets.members[item * row_sets.size + assignment.rows.slots[row]]
        for column in range(columns):
            addition = tables.terms[work.row_members[row]] + tables.terms[work.column_members[column]]
            if tables.has_extras:
                addition += tables.extras[
                    start + assignment.rows.slots[row] * down + assignment.columns.slots[column] * along
                ]
            work.additions[row * columns + column], work.progress[row * columns + column] = addition, UNTRIED
            entry = entry_of(context, tables, work, row, column, context.items.cost_min[item])
            assignment.row_costs(row)[column] = entry
        pad_row(assignment.row_costs(row), columns)


@compiled
def problem_of(work: AssignmentWorkspace, row: int, column: int) -> PairProblem:
    """The transport behind an entry."""
    own, other, item = work.row_members[row], work.column_members[column], work.state.item
    return PairProblem(other, own, item) if work.assignment.state.is_turned else PairProblem(own, other, item)


@compiled
def entry_of(
    context: ThreadContext, tables: MatchingBatch, work: AssignmentWorkspace, row: int, column: int, bound: float
) -> float:
    """The table's entry for a bound on the value of the plan of mass 1."""
    item = work.state.item
    value = bound + tables.offsets[item]
    if tables.has_masses:
        problem, eps = problem_of(work, row, column), context.items.eps[item]
        own, other = tables.masses[problem.first], tables.masses[problem.second]
        own_rho, other_rho = context.items.rho[2 * item], context.items.rho[2 * item + 1]
        ratio, whole = math.log(other / own), eps + own_rho + other_rho
        excess = (eps * math.log(other) + other_rho * ratio - value) / whole  # The log of the plan's mass over `own`.
        value = eps * own * (other - math.exp(excess)) - own_rho * own * math.expm1(excess)
        value -= other_rho * other * math.expm1(excess - ratio)
    return value + work.additions[row * work.assignment.state.columns + column]

"""The best matching of two sets, solving each pair of members only as far as the choice needs.

The dual objective of any potentials is a lower bound on a pair's value. The table starts from the cost's own bound. An
entry is solved roughly when it looks best, which also bounds the rest of its row, and finished when the assignment
takes it. Once the assignment takes only finished entries, no other matching can be cheaper.
"""

import math

from ..runtime.functions import compiled
from ..runtime.memory import at
from ..runtime.simd import LANES
from ..runtime.team import poll_interrupt
from ..runtime.vectors import dot
from ..solver.loop import COLD, RESUMED, Termination
from ..solver.problems import DualArrays, ThreadContext, solve_problem, write_tangent
from .assignment import Assignment
from .table import (
    BOUNDED,
    FINISHED,
    UNTRIED,
    AssignmentWorkspace,
    MatchingBatch,
    entry_of,
    lay_out,
    problem_of,
    slots_of,
)

# The tolerance of a rough solve. Its value is far closer, since the dual's error is of second order.
_ROUGH = 0.2
# In a row of this many entries, the potentials of one rule out enough of the others to pay for trying.
_LONG_ROW = 6


@compiled
def match(
    context: ThreadContext,
    tables: MatchingBatch,
    board: AssignmentWorkspace,
    item: int,
    stop: Termination,
    duals: DualArrays,
) -> None:
    """Find one item's `order`, and the outcomes of its matched pairs."""
    state, assignment = board.state, board.assignment
    lay_out(context, tables, board, item)
    is_settled = is_possible = False
    while not is_settled:
        is_possible = assignment.solve(state.all_rows, state.all_columns)
        poll_interrupt(context.team, context.structure.pair.chunks, 20.0 * state.all_rows * state.all_columns)
        least = FINISHED
        for row in range(state.rows if is_possible else 0):
            if assignment.column_of[row] < state.columns:
                least = min(least, board.progress[row * state.columns + assignment.column_of[row]])
        is_settled = least == FINISHED
        for row in range(0 if is_settled else state.rows):
            # A rough solve often shows that another entry of the row looks better. That one is tried at once.
            column = assignment.column_of[row]
            while column < state.columns and board.progress[row * state.columns + column] == least:
                _advance(context, tables, board, row, column, stop)
                column = _cheapest(assignment, row, state.all_columns) if least == UNTRIED else column
    tables.is_possible[item] = is_possible
    _report(tables, board, is_possible, duals, 2 * context.histograms.width)


@compiled
def _cheapest(assignment: Assignment, row: int, columns: int) -> int:
    """The best column at the present prices; `columns` if all are ruled out."""
    best, least = columns, math.inf
    for column in range(columns):
        reduced = assignment.costs[row * assignment.stride + column] - assignment.prices[column]
        if reduced < least:
            best, least = column, reduced
    return best


@compiled
def _advance(
    context: ThreadContext, tables: MatchingBatch, board: AssignmentWorkspace, row: int, column: int, stop: Termination
) -> None:
    """Solve an untried entry roughly, or finish one. Both count towards `max_iter`."""
    state, entry = board.state, row * board.state.columns + column
    is_new = board.progress[entry] == UNTRIED
    is_rough = is_new and stop.tol < _ROUGH and stop.max_iter > 1 and state.all_columns > 1
    done = 0 if is_new else board.duals.iterations[entry]
    aim = (
        Termination(_ROUGH, stop.max_iter - 1, False)
        if is_rough
        else Termination(stop.tol, stop.max_iter - done, stop.is_fixed)
    )
    problem = problem_of(tables, state.item, slots_of(board, row, column))
    bound = solve_problem(context, problem, aim, COLD if is_new else RESUMED, not is_rough, board.duals, entry)
    board.duals.iterations[entry] += done
    board.progress[entry] = BOUNDED if is_rough else FINISHED
    board.assignment.costs[row * board.assignment.stride + column] = entry_of(
        context, tables, board, row, column, bound
    )
    if is_new and bound < math.inf and tables.shares_bins and not tables.has_masses and state.columns >= _LONG_ROW:
        _bound_row(context, tables, board, row)


@compiled
def _bound_row(context: ThreadContext, tables: MatchingBatch, board: AssignmentWorkspace, row: int) -> None:
    """Raise the untried entries of a row to the tangent at the one that was just solved."""
    state, histograms, costs = (
        board.state,
        context.histograms,
        at(board.assignment.costs, row * board.assignment.stride),
    )
    level = write_tangent(context, 1 - state.is_turned, board.slopes)
    bins = histograms.first_bins if state.is_turned else histograms.second_bins
    for column in range(state.columns):
        if board.progress[row * state.columns + column] == UNTRIED:
            problem = problem_of(tables, state.item, slots_of(board, row, column))
            weights = at(histograms.weights, (problem.first if state.is_turned else problem.second) * histograms.width)
            bound = level + dot(board.slopes, weights, bins - bins % LANES)
            for k in range(bins - bins % LANES, bins):
                bound += board.slopes[k] * weights[k]
            costs[column] = max(costs[column], entry_of(context, tables, board, row, column, bound))


@compiled
def _report(
    tables: MatchingBatch, board: AssignmentWorkspace, is_possible: bool, duals: DualArrays, length: int
) -> None:
    state, assignment, found = board.state, board.assignment, board.duals
    order, place = at(tables.order, state.item * tables.first.size), tables.starts[state.item]
    for own in range((state.columns if state.is_turned else state.rows) if is_possible else 0):
        row, column = (assignment.row_of[own], own) if state.is_turned else (own, assignment.column_of[own])
        if 0 <= row < state.rows and column < state.columns:
            slots, entry = slots_of(board, row, column), row * state.columns + column
            order[slots.first] = slots.second
            for k in range(length):
                duals.potentials[place * length + k] = found.potentials[entry * length + k]
            duals.value[place], duals.error[place] = found.value[entry], found.error[entry]
            duals.iterations[place], duals.infeasible[place] = found.iterations[entry], False
            place += 1

"""The best matching of two sets, solving each pair of members only as far as the choice needs.

The dual objective of any potentials is a lower bound on a pair's value. The table starts from the cost's own bound. An
entry is solved roughly when it looks best, which also bounds the rest of its row, and finished when the assignment
takes it. Once the assignment takes only finished entries, no other matching can be cheaper.
"""

import math

from ..runtime.functions import compiled
from ..runtime.lanes import LANES
from ..runtime.memory import at
from ..runtime.team import spend
from ..runtime.vectors import dot
from ..solver.loop import COLD, RESUMED, Goal
from ..solver.problems import Desk, Outcomes, solve_problem, write_tangent
from .assignment import Assignment
from .table import BOUNDED, FINISHED, UNTRIED, Board, Tables, entry_of, lay_out, problem_of, slots_of

# The tolerance of a rough solve. Its value is far closer, since the dual's error is of second order.
_ROUGH = 0.2
# In a row of this many entries, the potentials of one rule out enough of the others to pay for trying.
_LONG_ROW = 6


@compiled
def match(desk: Desk, tables: Tables, board: Board, item: int, goal: Goal, outcomes: Outcomes) -> None:
    """Find one item's `partners`, and the outcomes of its matched pairs."""
    state, assignment = board.state, board.assignment
    lay_out(desk, tables, board, item)
    is_settled = is_possible = False
    while not is_settled:
        is_possible = assignment.solve(state.all_rows, state.all_columns)
        spend(desk.crew, desk.structure.pair.strips, 20.0 * state.all_rows * state.all_columns)
        least = FINISHED
        for row in range(state.rows if is_possible else 0):
            if assignment.column_of[row] < state.columns:
                least = min(least, board.progress[row * state.columns + assignment.column_of[row]])
        is_settled = least == FINISHED
        for row in range(0 if is_settled else state.rows):
            # A rough solve often shows that another entry of the row looks better. That one is tried at once.
            column = assignment.column_of[row]
            while column < state.columns and board.progress[row * state.columns + column] == least:
                _advance(desk, tables, board, row, column, goal)
                column = _cheapest(assignment, row, state.all_columns) if least == UNTRIED else column
    tables.is_possible[item] = is_possible
    _report(tables, board, is_possible, outcomes, 2 * desk.histograms.width)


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
def _advance(desk: Desk, tables: Tables, board: Board, row: int, column: int, goal: Goal) -> None:
    """Solve an untried entry roughly, or finish one. Both count towards `max_iter`."""
    state, entry = board.state, row * board.state.columns + column
    is_new = board.progress[entry] == UNTRIED
    is_rough = is_new and goal.tol < _ROUGH and goal.max_iter > 1 and state.all_columns > 1
    done = 0 if is_new else board.outcomes.iterations[entry]
    aim = Goal(_ROUGH, goal.max_iter - 1, False) if is_rough else Goal(goal.tol, goal.max_iter - done, goal.is_fixed)
    problem = problem_of(tables, state.item, slots_of(board, row, column))
    bound = solve_problem(desk, problem, aim, COLD if is_new else RESUMED, not is_rough, board.outcomes, entry)
    board.outcomes.iterations[entry] += done
    board.progress[entry] = BOUNDED if is_rough else FINISHED
    board.assignment.costs[row * board.assignment.stride + column] = entry_of(desk, tables, board, row, column, bound)
    if is_new and bound < math.inf and tables.shares_bins and not tables.has_masses and state.columns >= _LONG_ROW:
        _bound_row(desk, tables, board, row)


@compiled
def _bound_row(desk: Desk, tables: Tables, board: Board, row: int) -> None:
    """Raise the untried entries of a row to the tangent at the one that was just solved."""
    state, histograms, costs = board.state, desk.histograms, at(board.assignment.costs, row * board.assignment.stride)
    level = write_tangent(desk, 1 - state.is_turned, board.slopes)
    bins = histograms.first_bins if state.is_turned else histograms.second_bins
    for column in range(state.columns):
        if board.progress[row * state.columns + column] == UNTRIED:
            problem = problem_of(tables, state.item, slots_of(board, row, column))
            weights = at(histograms.weights, (problem.first if state.is_turned else problem.second) * histograms.width)
            bound = level + dot(board.slopes, weights, bins - bins % LANES)
            for k in range(bins - bins % LANES, bins):
                bound += board.slopes[k] * weights[k]
            costs[column] = max(costs[column], entry_of(desk, tables, board, row, column, bound))


@compiled
def _report(tables: Tables, board: Board, is_possible: bool, outcomes: Outcomes, length: int) -> None:
    state, assignment, found = board.state, board.assignment, board.outcomes
    partners, place = at(tables.partners, state.item * tables.first.size), tables.starts[state.item]
    for own in range((state.columns if state.is_turned else state.rows) if is_possible else 0):
        row, column = (assignment.row_of[own], own) if state.is_turned else (own, assignment.column_of[own])
        if 0 <= row < state.rows and column < state.columns:
            slots, entry = slots_of(board, row, column), row * state.columns + column
            partners[slots.first] = slots.second
            for k in range(length):
                outcomes.potentials[place * length + k] = found.potentials[entry * length + k]
            outcomes.value[place], outcomes.error[place] = found.value[entry], found.error[entry]
            outcomes.iterations[place], outcomes.infeasible[place] = found.iterations[entry], False
            place += 1

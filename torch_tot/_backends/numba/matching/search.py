"""The best matching of two sets, solving each pair of members only as far as the choice needs.

The dual objective of any potentials is a lower bound on a pair's value. The table starts from the cost's own bound. An
entry that the assignment takes is solved roughly, and finished if it is still taken then. Each solve raises the bounds
in its row and its column, and one augmenting path repairs the assignment. Once that takes only finished entries, no
other matching can be cheaper.

Where that does not pay, all entries are solved roughly and the search starts again. If it does not pay then either, or
if floats cannot resolve the amounts, all entries are finished.
"""

import math

from ...constants import ROUGH_TOL, UNMATCHED
from ..runtime.functions import compiled
from ..runtime.memory import at
from ..runtime.simd import LANES
from ..runtime.vectors import dot
from ..solver.loop import COLD, RESUMED
from ..solver.problems import DualArrays, ThreadContext, solve_problem, write_tangent
from ..solver.termination import Termination
from .assignment import write_order
from .optimum import is_resolved, solve_assignment, solve_in_floats
from .paths import WORK_PER_COLUMN, place
from .table import BOUNDED, FINISHED, UNTRIED, AssignmentWorkspace, MatchingBatch, entry_of, lay_out, problem_of

# Past this many solves for each row, the entries are too close for the tangents of rough solves to tell them apart.
_ROUGH_SOLVES = 4
# A tangent is raised by this many roundings of a value, lest each of many equal members look better than the last.
_TIED = 8.0
# In a row or a column of this many entries, the potentials of one rule out enough of the others to pay for trying.
_LONG_LINE = 6
# Pruning is given up once its paths and bounds have taken this share of the work of solving every pair.
_PRUNING_SHARE = 0.4
# The operations of a solver's iteration besides its sweep.
_ITERATION_WORK = 6000.0


@compiled
def match(
    context: ThreadContext,
    tables: MatchingBatch,
    work: AssignmentWorkspace,
    item: int,
    stop: Termination,
    duals: DualArrays,
) -> None:
    """Find one item's `order`, and the outcomes of its matched pairs."""
    assignment = work.assignment
    lay_out(context, tables, work, item)
    # No value is known to more than a few digits of this, however small it is.
    finest = min(context.items.eps[item], context.items.cost_range[item])
    is_possible = False
    for progress in (BOUNDED, FINISHED):
        if not is_possible:
            is_possible = _prune(context, tables, work, stop) and is_resolved(assignment, finest)
        if not is_possible:
            _advance_all(context, tables, work, stop, progress)
            is_possible = progress == FINISHED and solve_assignment(assignment, work.additions, context.team)
    tables.is_possible[item] = is_possible
    if is_possible:
        write_order(assignment, at(tables.order, item * tables.first.size))
        _report(work, duals, tables.starts[item], 2 * context.histograms.width)


@compiled
def _prune(context: ThreadContext, tables: MatchingBatch, work: AssignmentWorkspace, stop: Termination) -> bool:
    """Advance the least solved of the entries that are taken, until all are finished. False if that was given up."""
    assignment, state = work.assignment, work.state
    rows, columns, partners = assignment.state.rows, assignment.state.columns, assignment.rows.partners
    has_tangents = tables.shares_bins and not tables.has_masses
    state.bounding_work, assignment.state.scans = 0.0, 0
    if not solve_in_floats(assignment, context.team):
        return False
    while True:
        least = FINISHED
        for row in range(rows):
            least = min(least, _progress(work, row, partners[row]))
        if least == FINISHED:
            return True
        for row in range(rows):
            while _progress(work, row, partners[row]) == least:
                column = partners[row]
                has_choice = columns > 1 or assignment.rows.limits[row] < math.inf
                is_early = state.solves < _ROUGH_SOLVES * rows
                may_be_rough = has_choice and (is_early or not has_tangents)
                if _advance(context, tables, work, row, column, stop, may_be_rough) and has_tangents:
                    _raise_bounds(context, tables, work, row, column)
                pruning = state.bounding_work + WORK_PER_COLUMN * columns * assignment.state.scans
                every_pair = rows * columns * state.solving_work / state.solves
                if not is_early and pruning > _PRUNING_SHARE * every_pair:
                    return False
                if not place(assignment, row, context.team):
                    return False


@compiled
def _advance_all(
    context: ThreadContext, tables: MatchingBatch, work: AssignmentWorkspace, stop: Termination, progress: int
) -> None:
    """Bring every entry that is not ruled out to this `progress`."""
    for row in range(work.assignment.state.rows):
        for column in range(work.assignment.state.columns):
            if _progress(work, row, column) < progress and work.assignment.row_costs(row)[column] < math.inf:
                _advance(context, tables, work, row, column, stop, progress < FINISHED)


@compiled
def _progress(work: AssignmentWorkspace, row: int, column: int) -> int:
    """How far an entry is solved. The price of a row without a column is known from the start."""
    return FINISHED if column == UNMATCHED else work.progress[row * work.assignment.state.columns + column]


@compiled
def _advance(
    context: ThreadContext,
    tables: MatchingBatch,
    work: AssignmentWorkspace,
    row: int,
    column: int,
    stop: Termination,
    may_be_rough: bool,
) -> bool:
    """Solve an untried entry roughly, or finish one. Both count towards `max_iter`. False if it has no plan."""
    entry, costs = row * work.assignment.state.columns + column, work.assignment.row_costs(row)
    is_new = work.progress[entry] == UNTRIED
    is_rough = is_new and may_be_rough and stop.tol < ROUGH_TOL and stop.max_iter > 1
    done = 0 if is_new else work.duals.iterations[entry]
    aim = (
        Termination(ROUGH_TOL, stop.max_iter - 1, False, True)
        if is_rough
        else Termination(stop.tol, stop.max_iter - done, stop.is_fixed, stop.is_rough)
    )
    problem, start = problem_of(work, row, column), COLD if is_new else RESUMED
    bound = solve_problem(context, problem, aim, start, not is_rough, work.duals, entry)
    work.state.solving_work += work.duals.iterations[entry] * (_ITERATION_WORK + context.structure.sweep_work())
    work.state.solves += is_new
    work.duals.iterations[entry] += done
    work.progress[entry] = BOUNDED if is_rough else FINISHED
    found = entry_of(context, tables, work, row, column, bound)
    costs[column] = max(costs[column], found) if is_rough else found
    return bound < math.inf


@compiled
def _raise_bounds(
    context: ThreadContext, tables: MatchingBatch, work: AssignmentWorkspace, row: int, column: int
) -> None:
    """Raise the unfinished entries in the row and the column of the one just solved to the tangents there."""
    histograms, assignment = context.histograms, work.assignment
    for is_along_row in range(2):
        count = assignment.state.columns if is_along_row else assignment.state.rows
        if count < _LONG_LINE:
            continue
        axis = is_along_row ^ assignment.state.is_turned
        members = work.column_members if is_along_row else work.row_members
        bins = histograms.second_bins if axis else histograms.first_bins
        level = write_tangent(context, axis, work.slopes)
        for k in range(count):
            own_row, own_column = (row, k) if is_along_row else (k, column)
            if _progress(work, own_row, own_column) != FINISHED:
                weights = at(histograms.weights, members[k] * histograms.width)
                bound = level + dot(work.slopes, weights, bins - bins % LANES)
                for bin_ in range(bins - bins % LANES, bins):
                    bound += work.slopes[bin_] * weights[bin_]
                bound += _TIED * context.solver.resolution * abs(bound)
                costs = assignment.row_costs(own_row)
                costs[own_column] = max(costs[own_column], entry_of(context, tables, work, own_row, own_column, bound))
        work.state.bounding_work += 2.0 * bins * count + context.structure.sweep_work()


@compiled
def _report(work: AssignmentWorkspace, duals: DualArrays, start: int, length: int) -> None:
    """Copy the outcomes of the matched pairs to `duals` from `start` on, in the order of their first members."""
    assignment, state, found = work.assignment, work.assignment.state, work.duals
    out = start
    for own in range(state.columns if state.is_turned else state.rows):
        row, column = (
            (assignment.columns.partners[own], own) if state.is_turned else (own, assignment.rows.partners[own])
        )
        if row != UNMATCHED and column != UNMATCHED:
            entry = row * state.columns + column
            for k in range(length):
                duals.potentials[out * length + k] = found.potentials[entry * length + k]
            duals.value[out], duals.error[out] = found.value[entry], found.error[entry]
            duals.iterations[out], duals.infeasible[out] = found.iterations[entry], False
            out += 1

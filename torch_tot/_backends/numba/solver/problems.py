"""A batch of two-marginal problems as arrays, and the solve of one of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...constants import EASY_RANGE
from ..runtime.functions import FIRST, YES, compiled, replaceable
from ..runtime.memory import Pointer, at
from ..runtime.team import ThreadTeam
from ..runtime.vectors import dot, fill
from .loop import COLD, Setting, Solver, iterate
from .pair import Pair, have_equal_sides
from .schedule import measured_range
from .side import Side, count_occupied, load_part
from .termination import Termination

# The value is eps times a sum of logarithms, so a huge eps would magnify their rounding. Past this many times the
# cost's size, the potentials in the cost's units change by less than that rounding, unless a tuple is forbidden.
_LARGEST_USEFUL_EPS = 2.0**26
# From so many rows on, the loop's work on each column is small beside a sweep's, and a Newton step on them is dear.
_MANY_ROWS = 128


class Histograms(NamedTuple):
    """`weights`, a row of `width` for each, and how many bins the first and the second axis of the cost have.

    Attributes:
        cost_index: For each histogram, where its cost or its points are in the cost's batch.
        extends: For each, whether its empty bins need their potentials.
    """

    weights: Pointer
    cost_index: Pointer
    extends: Pointer
    width: int
    first_bins: int
    second_bins: int


class Items(NamedTuple):
    """For each item of a batch: its eps, a `rho` for each marginal, and what is known of its cost's finite entries.

    Attributes:
        cost_min: A lower bound on them, and `cost_range` one on their range.
        effective_range: The range without the huge entries that stand for infinity.
        finite_max: An upper bound on them, which is infinite if there are no others.
    """

    eps: Pointer
    rho: Pointer
    cost_min: Pointer
    cost_range: Pointer
    effective_range: Pointer
    finite_max: Pointer
    total: int


class DualArrays(NamedTuple):
    """For each problem, its potentials `(2, width)` in units of eps, its dual objective, and how its solve ended."""

    potentials: Pointer
    value: Pointer
    error: Pointer
    iterations: Pointer
    infeasible: Pointer


def new_duals(count: int, width: int) -> DualArrays:
    """Memory for `count` problems."""
    numbers = np.empty((count, 2, width)), np.empty(count), np.empty(count)
    return DualArrays(*numbers, iterations=np.zeros(count, np.int64), infeasible=np.empty(count, np.bool_))


class PairProblem(NamedTuple):
    """The transport between two rows of `Histograms`, under the setting of one item."""

    first: int
    second: int
    item: int


class ThreadContext(NamedTuple):
    """All that a thread needs to solve the problems of one call."""

    structure: Any
    solver: Solver
    team: ThreadTeam
    histograms: Histograms
    items: Items


@compiled
def solve_problem(
    context: ThreadContext,
    problem: PairProblem,
    stop: Termination,
    start: int,
    extends: bool,
    duals: DualArrays,
    place: int,
) -> float:
    """Write a problem's outcome at `place`, from the potentials there unless the `start` is cold.

    Empty bins get their potentials only if it `extends`. Returns a lower bound on the optimal value.
    """
    structure, items, item, width = context.structure, context.items, problem.item, context.histograms.width
    pair, potentials = structure.pair, at(duals.potentials, 2 * place * width)
    is_easy = items.effective_range[item] <= EASY_RANGE * items.eps[item]
    _load(pair, context.histograms, at(items.rho, 2 * item), problem, is_easy and has_slow_columns(structure))
    structure.begin()
    setting = _narrowed(setting_of(items, item), measured_range(structure))
    unit = setting.eps / items.eps[item]
    if start != COLD:
        given, columns = at(potentials, pair.columns.sizes.axis * width), pair.columns
        fill(context.solver.trial, 0.0, columns.sizes.occupied)
        for k in range(columns.sizes.occupied):
            context.solver.trial[k] = given[columns.bins[k]] / unit
    is_symmetric = have_equal_sides(pair) and structure.is_symmetric()
    result = iterate(structure, context.solver, context.team, setting, stop, start, is_symmetric)

    has_potentials = result.error < math.inf
    for k in range(2 * width):
        potentials[k] = 0.0
    for turn in range(2 if has_potentials else 0):
        side, other = (pair.columns, pair.rows) if turn else (pair.rows, pair.columns)
        out = at(potentials, side.sizes.axis * width)
        is_wanted = extends and context.histograms.extends[problem.second if side.sizes.axis else problem.first] != 0
        _write_side(context, side, other, side.potentials, unit, is_wanted, out)
    duals.value[place], duals.error[place] = result.value if has_potentials else 0.0, result.error
    duals.iterations[place], duals.infeasible[place] = result.iterations, result.is_infeasible
    return math.inf if result.is_infeasible else result.bound


@compiled
def write_tangent(context: ThreadContext, axis: int, slopes: Pointer) -> float:
    """After a balanced solve: with any other weights on `axis`, the value is at least the result plus `⟨slopes, them⟩`.

    The slopes are the soft c-transform of the other side's potentials on all bins, so both stay feasible for the dual.
    """
    pair = context.structure.pair
    is_rows, eps = pair.rows.sizes.axis == axis, pair.state.eps
    side, other = (pair.rows, pair.columns) if is_rows else (pair.columns, pair.rows)
    _write_side(context, side, other, side.potentials if is_rows else context.solver.swept, eps, YES, slopes)
    return eps * dot(other.potentials, other.weights, other.sizes.occupied)


@compiled
def _write_side(
    context: ThreadContext, side: Side, other: Side, fitted: Pointer, unit: float, extends: bool, out: Pointer
) -> None:
    if extends and side.sizes.occupied < side.sizes.bins:
        context.structure.complete(side, other, unit, out)
    for k in range(side.sizes.occupied):
        out[side.bins[k]] = unit * fitted[k]


@compiled
def setting_of(items: Items, item: int) -> Setting:
    """What the loop needs to know of an item. Its eps may be less than the one asked for, which changes no digit."""
    size = items.cost_range[item] + abs(items.cost_min[item])
    useful = _LARGEST_USEFUL_EPS * size if size else 1.0
    eps = items.eps[item] if items.finite_max[item] < math.inf else min(items.eps[item], useful)
    return Setting(
        eps, items.cost_min[item], items.cost_range[item], items.effective_range[item], items.finite_max[item]
    )


@compiled
def _narrowed(given: Setting, cost_range: float) -> Setting:
    """Bounds that come from the extent of two clouds can be several times wider than the range of their costs."""
    whole, effective = min(given.cost_range, cost_range), min(given.effective_range, cost_range)
    return Setting(given.eps, given.cost_min, whole, effective, given.finite_max)


@replaceable
def has_slow_columns(self: Any) -> bool:
    """Whether the costs take several times longer to read along their first axis than along their second."""
    return False


@compiled
def _load(pair: Pair, histograms: Histograms, rho: Pointer, problem: PairProblem, prefers_rows: bool) -> None:
    first = at(histograms.weights, problem.first * histograms.width)
    second = at(histograms.weights, problem.second * histograms.width)
    # The loop's work grows faster with the columns than with the rows, but a matrix is read fastest along its rows.
    height, width = count_occupied(first, histograms.first_bins), count_occupied(second, histograms.second_bins)
    is_turned = width > 2 * height and not (prefers_rows and height >= _MANY_ROWS)
    for axis in range(2):
        weights, bins = (second, histograms.second_bins) if axis else (first, histograms.first_bins)
        side = pair.columns if axis != is_turned else pair.rows
        load_part(side, FIRST, weights, bins, rho[axis])
        side.sizes.axis, side.sizes.place = axis, histograms.cost_index[problem.second if axis else problem.first]

"""A batch of two-marginal problems as arrays, and the solve of one of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from .loop import COLD, Goal, Setting, Solver, iterate
from .machine.functions import compiled
from .machine.memory import Pointer, at
from .machine.team import Crew
from .machine.vectors import fill
from .pair import Pair, count_occupied, have_equal_sides, load_side

# The value is eps times a sum of logarithms, so a huge eps would magnify their rounding. Past this many times the
# cost's size, the potentials in the cost's units change by less than that rounding.
_LARGEST_USEFUL_EPS = 2.0**26


class Histograms(NamedTuple):
    """`weights`, a row of `width` for each, and how many bins the first and the second axis of the cost have."""

    weights: Pointer
    width: int
    first_bins: int
    second_bins: int


class Items(NamedTuple):
    """For each item of a batch: its eps, which cost it pays, and what is known of that cost's finite entries.

    Attributes:
        low: A lower bound on them, and `spread` one on their range.
        ceiling: An upper bound on them, which is infinite if there are no others.
    """

    eps: Pointer
    costs: Pointer
    low: Pointer
    spread: Pointer
    ceiling: Pointer
    total: int


class Outcomes(NamedTuple):
    """For each problem, its potentials `(2, width)` in units of eps, its dual objective, and how its solve ended."""

    potentials: Pointer
    value: Pointer
    error: Pointer
    iterations: Pointer
    infeasible: Pointer


def new_outcomes(count: int, width: int) -> Outcomes:
    """Room for `count` problems."""
    numbers = np.empty((count, 2, width)), np.empty(count), np.empty(count)
    return Outcomes(*numbers, iterations=np.empty(count, np.int64), infeasible=np.empty(count, np.bool_))


class Problem(NamedTuple):
    """The transport between two rows of `Histograms`, under the setting of one item."""

    first: int
    second: int
    item: int


class Desk(NamedTuple):
    """All that a thread needs to solve the problems of one call."""

    structure: Any
    solver: Solver
    crew: Crew
    histograms: Histograms
    items: Items


@compiled
def solve_problem(
    desk: Desk, problem: Problem, goal: Goal, start: int, completes: bool, outcomes: Outcomes, place: int
) -> float:
    """Write a problem's outcome at `place`, from the potentials there unless the `start` is cold.

    Empty bins get their potentials only if it `completes`. Returns a lower bound on the optimal value.
    """
    structure, items, item, width = desk.structure, desk.items, problem.item, desk.histograms.width
    pair, potentials = structure.pair, at(outcomes.potentials, 2 * place * width)
    _load(pair, desk.histograms, problem)
    pair.state.cost = items.costs[item]
    structure.begin()
    size = items.spread[item] + abs(items.low[item])
    setting = Setting(
        min(items.eps[item], _LARGEST_USEFUL_EPS * size if size else 1.0), items.spread[item], items.ceiling[item]
    )
    unit = setting.eps / items.eps[item]
    if start != COLD:
        given, columns = at(potentials, pair.columns.sizes.axis * width), pair.columns
        fill(desk.solver.trial, 0.0, columns.sizes.occupied)
        for k in range(columns.sizes.occupied):
            desk.solver.trial[k] = given[columns.bins[k]] / unit
    is_mirrored = have_equal_sides(pair) and structure.is_symmetric()
    result = iterate(structure, desk.solver, desk.crew, setting, goal, start, is_mirrored)

    has_potentials = result.error < math.inf
    for turn in range(2):
        side, other = (pair.columns, pair.rows) if turn else (pair.rows, pair.columns)
        out = at(potentials, side.sizes.axis * width)
        for k in range(width):
            out[k] = 0.0
        if completes and has_potentials and side.sizes.occupied < side.sizes.bins:
            structure.complete(side, other, unit, out)
        for k in range(side.sizes.occupied if has_potentials else 0):
            out[side.bins[k]] = unit * side.potentials[k]
    outcomes.value[place], outcomes.error[place] = result.value if has_potentials else 0.0, result.error
    outcomes.iterations[place], outcomes.infeasible[place] = result.iterations, result.is_infeasible
    return math.inf if result.is_infeasible else result.bound


@compiled
def _load(pair: Pair, histograms: Histograms, problem: Problem) -> None:
    first = at(histograms.weights, problem.first * histograms.width)
    second = at(histograms.weights, problem.second * histograms.width)
    # The loop's work grows faster with the columns than with the rows, but a matrix is read fastest along its rows.
    is_turned = count_occupied(second, histograms.second_bins) > 2 * count_occupied(first, histograms.first_bins)
    for axis in range(2):
        weights, bins = (second, histograms.second_bins) if axis else (first, histograms.first_bins)
        load_side(pair.columns if axis != is_turned else pair.rows, weights, bins, axis, pair.lightest)

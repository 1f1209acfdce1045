"""Proving a tree optimal by its potentials, in twice the digits of a float64.

The simplex works on what those potentials leave of the costs. So each round resolves a dozen digits more, and costs of
very different sizes may stand side by side.
"""

import math
from typing import Any, NamedTuple

from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at, whole_lanes
from ..runtime.simd import LANES, doubles, gather, load, minimum, smallest, store
from ..runtime.team import ThreadTeam, poll_interrupt
from .simplex import Simplex, improve

# Costs that agree to this share were meant to be equal, so the simplex does not chase their differences.
_TIED = 2.0**-45
# A bound on the rounding of a reduced cost, as a share of the sum of all potentials' sizes.
_ROUNDING = 2.0**-102
# The value is proven if that is under the first share of the plan's mean cost. So is the whole plan, if it is under the
# last digits of the least cost paid, or if no arc outside the tree comes that close to a gain.
_OF_THE_MEAN, _OF_THE_LEAST = 1e-10, 2.0**-50
# Where no cost is negative, mass that pays nothing cannot gain, so it dilutes the mean by no more than this.
_DILUTION = 2.0**-52
# Three rounds span the digits of the potentials. Each big-M cost that leaves the tree may take another.
_ROUNDS = 40


class ProvenMatrix(NamedTuple):
    """One problem's costs, `stride` to a row, and the `lowest` between its occupied bins."""

    entries: Pointer
    stride: int
    lowest: float


class _Paid(NamedTuple):
    """The sizes of the costs that a plan pays: their mean, and the least that is not 0."""

    mean: float
    least: float


@compiled
def arc_cost(simplex: Simplex, matrix: ProvenMatrix, node: int) -> float:
    """The cost between a node and its parent."""
    parent = simplex.tree.parent[node]
    row, column = max(node, parent) - simplex.state.columns, min(node, parent)
    return matrix.entries[simplex.row_bins[row] * matrix.stride + simplex.column_bins[column]]


@compiled
def optimize(simplex: Simplex, matrix: ProvenMatrix, is_strict: bool, team: ThreadTeam) -> bool:
    """Make the tree optimal for the costs cut off at the ceiling. Returns whether its potentials prove that."""
    for _ in range(_ROUNDS):
        noise, paid = _ROUNDING * _find_potentials(simplex, matrix), _paid(simplex, matrix)
        accuracy = max(_TIED * min(paid.mean, paid.least), noise)
        if _reprice(simplex, matrix, team) >= -accuracy:
            may_hide_a_gain = is_strict and noise > _OF_THE_LEAST * paid.least and _has_ties(simplex, noise)
            return noise <= _OF_THE_MEAN * paid.mean and not may_hide_a_gain
        improve(simplex, accuracy / 2, team)
    return False


@compiled
def _lost(first: Any, second: Any, rounded_sum: Any) -> Any:
    """Exactly what rounding took from the sum of two numbers, or of two sets of lanes."""
    second_share = rounded_sum - first
    return (first - (rounded_sum - second_share)) + (second - second_share)


@compiled
def _find_potentials(simplex: Simplex, matrix: ProvenMatrix) -> float:
    """The potentials that add up to the cost of each arc of the tree. Returns the sum of their sizes."""
    tree, node, sizes = simplex.tree, simplex.state.root, 0.0
    simplex.potentials[node] = simplex.remainders[node] = 0.0
    for _ in range(simplex.nodes() - 1):
        node = tree.after[node]
        cost, above = min(arc_cost(simplex, matrix, node), simplex.state.ceiling), simplex.potentials[tree.parent[node]]
        leading = cost - above
        rest = _lost(cost, -above, leading) - simplex.remainders[tree.parent[node]]
        simplex.potentials[node], simplex.remainders[node] = leading + rest, _lost(leading, rest, leading + rest)
        sizes += abs(leading)
    return sizes


@compiled
def _paid(simplex: Simplex, matrix: ProvenMatrix) -> _Paid:
    mean, least = 0.0, math.inf
    for node in range(simplex.nodes()):
        if node != simplex.state.root and simplex.tree.flow[node] > 0:
            size = abs(min(arc_cost(simplex, matrix, node), simplex.state.ceiling))
            mean += size * simplex.tree.flow[node]
            least = min(least, size) if size > 0 else least
    if matrix.lowest >= 0 and least < math.inf:
        mean += _DILUTION * least
    return _Paid(mean, least)


@compiled
def _reprice(simplex: Simplex, matrix: ProvenMatrix, team: ThreadTeam) -> float:
    """Set the prices to the reduced costs, and return the least."""
    columns, least = simplex.state.columns, math.inf
    for row in range(simplex.state.rows):
        costs, prices = at(matrix.entries, simplex.row_bins[row] * matrix.stride), simplex.row_prices(row)
        own, own_remainder = doubles(simplex.potentials[columns + row]), simplex.remainders[columns + row]
        for k in range(0, columns, LANES):
            cost = minimum(doubles(gather(costs, simplex.column_bins, k, 1)), simplex.state.ceiling)
            other = load(simplex.potentials, k)
            both = own + other
            store(prices, k, (cost - both) - (_lost(own, other, both) + (load(simplex.remainders, k) + own_remainder)))
        for column in range(columns, whole_lanes(columns)):
            prices[column] = math.inf
        lows = doubles(least)
        for k in range(0, columns, LANES):
            lows = minimum(load(prices, k), lows)
        least = smallest(lows)
        poll_interrupt(team, simplex.chunks, 4.0 * columns)
    return least


@compiled
def _has_ties(simplex: Simplex, noise: float) -> bool:
    """Whether some arc outside the tree has a price that `noise` could explain."""
    count = 0
    for k in range(simplex.state.rows * whole_lanes(simplex.state.columns)):
        count += simplex.prices[k] <= noise
    return count >= simplex.nodes()

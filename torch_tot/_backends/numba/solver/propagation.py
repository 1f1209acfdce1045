"""The entry point that carries marginals down a tree of two-marginal plans, to find those of the whole plan."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.cloud import new_distances
from ..kernels.table import DenseMatrix
from ..runtime.cache import Entry
from ..runtime.elementary import exp
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, at, padded, scratch
from ..runtime.simd import LANES, doubles, load, store, total
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, next_task, poll_interrupt, run_team
from ..runtime.vectors import add_multiple, fill
from .pair import Pair, new_pair
from .side import load_part

# A thread is woken for no fewer entries.
_THREAD_ENTRIES = 2**15


class Edges(NamedTuple):
    """Each item's `members` problems of one shape, with `weights` and `potentials` `(items, members, 2, width)`.

    Attributes:
        fitted: Like `potentials`. It gets those that fit each upper axis exactly.
        cost_index: For each problem and axis, where its cost or its points are in the batch of the costs.
        eps: For each item.
    """

    weights: Pointer
    potentials: Pointer
    fitted: Pointer
    cost_index: Pointer
    eps: Pointer
    members: int
    width: int
    first_bins: int
    second_bins: int


class _Route(NamedTuple):
    """For each of `steps` edges in turn: its member, which end is the upper one, and the axes above and below it."""

    members: Pointer
    ends: Pointer
    uppers: Pointer
    lowers: Pointer
    steps: int


class _Marginals(NamedTuple):
    """`(items, axes, longest)`."""

    masses: Pointer
    items: int
    axes: int
    longest: int


class _Lines(NamedTuple):
    """A thread's scratch. The rows of `pair` are the upper axis."""

    pair: Pair
    shifts: Pointer
    terms: Pointer
    sums: Pointer


class MarginalPropagation:
    """`costs` are the matrices of the `edges`, or their two clouds if there is a `power`."""

    def __init__(self, costs: list[np.ndarray], power: float | None, edges: Edges) -> None:
        sizes = edges.first_bins, edges.second_bins
        self._numbers = DenseMatrix(costs[0], *sizes) if power is None else new_distances(costs[0], costs[1], power)
        self._variant, self._edges = (power is None, costs[0].dtype), edges

    def carry(self, route: np.ndarray, marginals: np.ndarray, threads: Threads) -> None:
        """Write the marginal below each edge from the one above it. Each row of `route` is a step of `_Route`."""
        edges, length = self._edges, padded(self._edges.width)
        given = (
            self._numbers,
            edges,
            _Route._make([*route.T.copy(), len(route)]),
            _Marginals(marginals, *marginals.shape),
        )
        worth = len(marginals) * len(route) * edges.first_bins * edges.second_bins // _THREAD_ENTRIES
        threads = threads._replace(limit=max(min(threads.limit, len(marginals), worth), 1))
        lines = [_Lines(new_pair(length, np.float64), *scratch(3, length).reshape(3, -1)) for _ in range(threads.limit)]
        function = _descend.for_arguments(self._variant, ANY_TEAM, lines[0], *given)
        run_team(lambda team: function(team, lines.pop(), *given), threads)


@Entry
def _descend(team: ThreadTeam, lines: _Lines, numbers: Any, edges: Edges, route: _Route, marginals: _Marginals) -> None:
    """The marginals along a tree of costs."""
    item = next_task(team)
    while item < marginals.items:
        for step in range(route.steps):
            above = at(marginals.masses, (item * marginals.axes + route.uppers[step]) * marginals.longest)
            below = at(marginals.masses, (item * marginals.axes + route.lowers[step]) * marginals.longest)
            problem = item * edges.members + route.members[step]
            _load(lines.pair, edges, problem, route.ends[step])
            _carry(team, lines, numbers, edges, problem, -1 / edges.eps[item], above, below)
        item = next_task(team)


@compiled
def _load(pair: Pair, edges: Edges, problem: int, upper: int) -> None:
    for axis in range(2):
        side, bins = pair.rows if axis == upper else pair.columns, edges.second_bins if axis else edges.first_bins
        load_part(side, FIRST, at(edges.weights, (2 * problem + axis) * edges.width), bins, math.inf)
        side.sizes.axis, side.sizes.place = axis, edges.cost_index[2 * problem + axis]


@compiled
def _carry(
    team: ThreadTeam,
    lines: _Lines,
    numbers: Any,
    edges: Edges,
    problem: int,
    scale: float,
    above: Pointer,
    below: Pointer,
) -> None:
    rows, columns, count = lines.pair.rows, lines.pair.columns, lines.pair.columns.sizes.occupied
    given = at(edges.potentials, (2 * problem + columns.sizes.axis) * edges.width)
    fitted = at(edges.fitted, (2 * problem + rows.sizes.axis) * edges.width)
    fill(lines.sums, 0.0, count)
    for k in range(columns.starts[1]):
        lines.shifts[k] = given[columns.bins[k]] + columns.logs[k]
    for row in range(rows.sizes.occupied):
        own, sums = rows.bins[row], doubles(0.0)
        peak = numbers.exponents(rows, own, columns, scale, lines.shifts, lines.terms)
        for k in range(0, count, LANES):
            terms = exp(load(lines.terms, k) - peak)
            store(lines.terms, k, terms)
            sums += terms
        fitted[own] = -peak - math.log(total(sums))
        add_multiple(lines.sums, above[own] / total(sums), lines.terms, lines.sums, count)
        poll_interrupt(team, lines.pair.chunks, 20.0 * count)
    for k in range(count):
        below[columns.bins[k]] = lines.sums[k]

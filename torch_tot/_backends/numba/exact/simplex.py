"""The network simplex on the occupied bins of one matrix: a first tree, and exchanges until none gains."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, padded, record, whole_lanes
from ..runtime.simd import LANES, doubles, load, minimum, smallest
from ..runtime.team import Chunks, ThreadTeam, new_chunks, poll_interrupt
from ..runtime.vectors import find_least
from .tree import NO_NODE, SpanningTree, complete, exchange, new_tree

# The levels drift by about this share of the largest shift that they have had, so smaller gains may be noise.
_DRIFT = 2.0**-42
# A solve takes some ten exchanges for each node. Only a cycle that rounding has caused could take this many.
_MOST_EXCHANGES_PER_NODE = 2000
# What one step along the tree takes, in arithmetic operations.
_STEP_WORK = 8

_STATE = record(rows=int, columns=int, root=int, exchanges=int, ceiling=float)


@with_methods
class Simplex(NamedTuple):
    """One thread's memory.

    Attributes:
        state: The occupied `rows` and `columns`, the `root`, the `exchanges` so far, and the `ceiling` on costs.
        row_bins: The occupied rows.
        column_bins: The occupied columns, with the last repeated up to whole lanes.
        prices: The costs between occupied bins, less any potentials. Rows are padded to whole lanes with `+inf`.
        potentials: For each node, the leading digits of its potential.
        remainders: The digits that follow.
    """

    state: Record
    tree: SpanningTree
    row_bins: Pointer
    column_bins: Pointer
    prices: Pointer
    potentials: Pointer
    remainders: Pointer
    chunks: Chunks

    def nodes(self) -> int:
        """The occupied bins of both sides."""
        return self.state.rows + self.state.columns

    def row_prices(self, row: int) -> Pointer:
        """The prices of the occupied row of this number."""
        return at(self.prices, row * whole_lanes(self.state.columns))


def new_simplex(rows: int, columns: int, entries: int) -> Simplex:
    """Room for problems of this size, whose padded prices have at most so many `entries`."""
    potentials, remainders = np.zeros((2, rows + columns + LANES))
    row_bins, column_bins = np.empty(rows, np.int64), np.empty(padded(columns), np.int64)
    tree, prices = new_tree(rows + columns), np.empty(entries)
    return Simplex(new_record(_STATE), tree, row_bins, column_bins, prices, potentials, remainders, new_chunks())


@compiled
def _least(prices: Pointer, levels: Pointer, columns: int) -> float:
    """The least of `prices + levels`."""
    even = odd = doubles(math.inf)
    paired = whole_lanes(columns) & -(2 * LANES)
    for k in range(0, paired, 2 * LANES):
        even = minimum(load(prices, k) + load(levels, k), even)
        odd = minimum(load(prices, k + LANES) + load(levels, k + LANES), odd)
    if paired < columns:
        even = minimum(load(prices, paired) + load(levels, paired), even)
    return smallest(minimum(even, odd))


@compiled
def plant(simplex: Simplex, row_weights: Pointer, column_weights: Pointer, team: ThreadTeam) -> None:
    """A first tree. Each row in turn fills the cheapest open columns, and the heaviest, as the root, takes the rest.

    Whichever end of an arc runs out hangs from the other. The prices must be finite.
    """
    state, tree, columns = simplex.state, simplex.tree, simplex.state.columns
    heaviest, hung, open_columns = 0, 0, columns
    for row in range(state.rows):
        tree.level[columns + row] = 0.0
        if row_weights[simplex.row_bins[row]] > row_weights[simplex.row_bins[heaviest]]:
            heaviest = row
    for column in range(columns):
        tree.level[column], tree.flow[column] = 0.0, column_weights[simplex.column_bins[column]]
    for row in range(state.rows):
        prices, left = simplex.row_prices(row), row_weights[simplex.row_bins[row]]
        while row != heaviest:
            poll_interrupt(team, simplex.chunks, float(columns))
            column = find_least(prices, tree.level, _least(prices, tree.level, columns))
            if left < tree.flow[column] or open_columns == 1:
                tree.flow[column] -= left
                tree.parent[columns + row], tree.flow[columns + row], tree.run[hung] = column, left, columns + row
                hung += 1
                break
            left -= tree.flow[column]
            tree.parent[column], tree.level[column], tree.run[hung] = columns + row, math.inf, column
            hung, open_columns = hung + 1, open_columns - 1
    state.root = columns + heaviest
    for column in range(columns):
        if tree.level[column] == 0:
            tree.parent[column], tree.run[hung] = state.root, column
            hung += 1
    tree.parent[state.root], tree.run[hung] = NO_NODE, state.root
    complete(tree, simplex.nodes())


@compiled
def improve(simplex: Simplex, accuracy: float, team: ThreadTeam) -> None:
    """Exchange arcs until no price is further below 0 than `accuracy`, or than noise. The tree's prices must be 0."""
    state, tree, rows, columns = simplex.state, simplex.tree, simplex.state.rows, simplex.state.columns
    for node in range(simplex.nodes()):
        tree.level[node] = 0.0
    # A search reads one entry for each node before it settles for the best, so it takes as long as the exchange.
    block = max(simplex.nodes() // whole_lanes(columns), 1)
    row, tolerance = 0, accuracy
    while state.exchanges < _MOST_EXCHANGES_PER_NODE * simplex.nodes():
        best, best_row, best_least, searched = -tolerance, NO_NODE, 0.0, 0
        while searched < rows and (searched < block or best_row == NO_NODE):
            least = _least(simplex.row_prices(row), tree.level, columns)
            if least - tree.level[columns + row] < best:
                best, best_row, best_least = least - tree.level[columns + row], row, least
            row, searched = row + 1 if row + 1 < rows else 0, searched + 1
        if best_row == NO_NODE:
            return
        column = find_least(simplex.row_prices(best_row), tree.level, best_least)
        moved = exchange(tree, columns, columns + best_row, column, best)
        tolerance = max(tolerance, -_DRIFT * best)
        state.exchanges += 1
        poll_interrupt(team, simplex.chunks, float(searched * columns + _STEP_WORK * moved))

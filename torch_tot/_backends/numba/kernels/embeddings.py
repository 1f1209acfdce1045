"""The costs of a stored kernel between points of many dimensions. They are kept for as many rows as the kernel is."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, at, line_entries, new_record, record, scratch, whole_lanes
from ..runtime.simd import LANES, largest, like, load, maximum, minimum, smallest
from ..runtime.team import MOST_CHUNKS, share
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair
from ..solver.side import Side
from .cloud import raise_line, shift_line
from .matrix import FIRST_COST_STEP, stored
from .product import TILE_ROWS, row_step
from .scalings import BLOCK_ROWS, is_kept_whole
from .squares import (
    PRODUCT_ROWS,
    Embeddings,
    Operands,
    choose_origin,
    chunk_of,
    new_operands,
    pack_operands,
    point_of,
    product_chunks,
    squared_distance,
    write_squares,
)

# A kernel's entry takes about as long as so many multiplications, which decides how many threads a problem is worth.
PRODUCTS_PER_ENTRY = 64
_PACK, _MULTIPLY = FIRST_COST_STEP, FIRST_COST_STEP + 1
_ABSENT = -1

_STATE = record(row_axis=int, kept_rows=int, cost_step=int, chunks=int)


class CostRows(NamedTuple):
    """The costs of the first `kept_rows`, and after them a block of rows for each chunk, all `cost_step` apart.

    Attributes:
        starts: For each bin of the rows, where its costs are in `entries`, if they are there.
        firsts: For each chunk, the first row of its block, which ends before the one in `lasts`.
        lows: For each chunk, the least of the kept costs. `highs` has the greatest.
    """

    state: Record
    entries: Pointer
    starts: Pointer
    firsts: Pointer
    lasts: Pointer
    lows: Pointer
    highs: Pointer


def embeddings(points: Embeddings, precision: type, kept_pairs: int) -> KernelSpec:
    """The cost as a kernel that is swept in `precision`, of which up to `kept_pairs` entries are stored."""
    height, width, dim, dtype = points.first_size, points.second_size, points.dim, points.first.dtype.type
    longest = max(height, width)

    def allocate() -> tuple[Operands, CostRows]:
        kept = min(height * width, kept_pairs) + longest * 2 * row_step(1, dtype)
        blocks = 0 if is_kept_whole(height, width, kept_pairs) else MOST_CHUNKS * BLOCK_ROWS * row_step(longest, dtype)
        costs = CostRows(
            state=new_record(_STATE),
            entries=scratch(kept + blocks, dtype=dtype),
            starts=scratch(longest, dtype=np.int64),
            firsts=scratch(MOST_CHUNKS, dtype=np.int64),
            lasts=scratch(MOST_CHUNKS, dtype=np.int64),
            lows=scratch(MOST_CHUNKS),
            highs=scratch(MOST_CHUNKS),
        )
        return new_operands(longest, dim, dtype), costs

    matrix = stored(points, dtype, height, width, precision, kept_pairs=kept_pairs)
    return KernelSpec(
        structure=lambda given, pair, kernel, *own: matrix.structure(ProductCosts(given, *own), pair, kernel),
        numbers=points,
        allocate=lambda: (*matrix.allocate(), *allocate()),
        precision=precision,
        variant=matrix.variant,
        shape=(matrix.shape, dim),
        entries=matrix.entries * (1 + dim // PRODUCTS_PER_ENTRY),
        longest=longest,
        memory=2 * matrix.memory + (height + width) * dim,
    )


@with_methods
class ProductCosts(NamedTuple):
    """The costs of a `Matrix`, with all the methods that `matrix.py` lists."""

    points: Embeddings
    operands: Operands
    costs: CostRows

    def prepare_costs(self, matrix: Any) -> None:
        pair, costs, state = matrix.pair, self.costs, self.costs.state
        width = line_entries(costs.entries)
        state.row_axis, state.kept_rows = (
            pair.rows.sizes.axis,
            min(matrix.kernel.state.kept_rows, pair.rows.sizes.occupied),
        )
        state.cost_step = ((pair.columns.sizes.occupied + width - 1) // width | 1) * width
        state.chunks = product_chunks(self.points, pair.rows.sizes.occupied, pair.columns.sizes.occupied)
        for own in range(pair.rows.sizes.bins):
            costs.starts[own] = _ABSENT
        for chunk in range(MOST_CHUNKS):
            costs.lasts[chunk], costs.lows[chunk], costs.highs[chunk] = 0, math.inf, 0.0
        choose_origin(self.points, self.operands, pair)
        for step in range(_PACK, _MULTIPLY + 1):
            share(matrix, pair.chunks, step, state.chunks)

    def run_cost_chunk(self, pair: Pair, step: int, chunk: int) -> None:
        costs, state = self.costs, self.costs.state
        if step == _PACK:
            pack_operands(self.points, self.operands, pair, chunk, state.chunks)
            return
        start, stop = chunk_of(state.kept_rows, TILE_ROWS, chunk, state.chunks)
        lows, highs = like(costs.entries, math.inf), like(costs.entries, 0.0)
        for first in range(start, stop, PRODUCT_ROWS):
            last = min(first + PRODUCT_ROWS, stop)
            _write_costs(self, pair, first, last, first)
            for row in range(first, last):
                for k in range(0, pair.columns.sizes.occupied, LANES):
                    found = load(costs.entries, row * state.cost_step + k)
                    lows, highs = minimum(found, lows), maximum(found, highs)
        costs.lows[chunk], costs.highs[chunk] = smallest(lows), largest(highs)

    def fetch_costs(self, pair: Pair, chunk: int, first: int, last: int) -> None:
        costs = self.costs
        for row in range(costs.firsts[chunk], costs.lasts[chunk]):
            costs.starts[pair.rows.bins[row]] = _ABSENT
        costs.firsts[chunk], costs.lasts[chunk] = first, last
        _write_costs(self, pair, first, last, costs.state.kept_rows + chunk * BLOCK_ROWS)

    def measured_range(self) -> float:
        low, high = math.inf, 0.0
        for chunk in range(MOST_CHUNKS):
            low, high = min(low, self.costs.lows[chunk]), max(high, self.costs.highs[chunk])
        return high - low if high > low else math.inf

    def exponents(self, side: Side, own: int, other: Side, scale: float, shifts: Pointer, out: Pointer) -> float:
        """`out = shifts + scale·cost` from the bin `own` of `side` to those of `other`. Returns the largest."""
        points, costs, count = self.points, self.costs, other.sizes.occupied
        if side.sizes.axis == costs.state.row_axis and costs.starts[own] != _ABSENT:
            return shift_line(at(costs.entries, costs.starts[own]), count, scale, shifts, out)
        for k in range(whole_lanes(count)):
            out[k] = squared_distance(point_of(points, side, own), point_of(points, other, other.bins[k]), points.dim)
        raise_line(out, count, points.power)
        return shift_line(out, count, scale, shifts, out)

    def is_symmetric(self, pair: Pair) -> bool:
        """Whether both sides, which have the same occupied bins, lie on the same points."""
        for row in range(pair.rows.sizes.occupied):
            own = pair.rows.bins[row]
            here, there = point_of(self.points, pair.rows, own), point_of(self.points, pair.columns, own)
            if squared_distance(here, there, self.points.dim) > 0:
                return False
        return True


@compiled
def _write_costs(source: ProductCosts, pair: Pair, first: int, last: int, place: int) -> None:
    """Those of some rows, to the rows of `entries` from `place` on."""
    costs, step = source.costs, source.costs.state.cost_step
    write_squares(source.points, source.operands, pair, first, last, at(costs.entries, place * step), step)
    for row in range(first, last):
        start = costs.starts[pair.rows.bins[row]] = (place + row - first) * step
        raise_line(at(costs.entries, start), pair.columns.sizes.occupied, source.points.power)

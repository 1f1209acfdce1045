"""Squared distances between points of many dimensions, by a matrix product: `‖x‖² + ‖y‖² − 2·x·y` around a near origin.

That sum cancels where two points are much nearer to each other than to the origin. Such pairs take plain differences.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.functions import FIRST, YES, compiled
from ..runtime.memory import Pointer, at, line_entries, scratch, whole_lanes
from ..runtime.simd import LANES, Lanes, doubles, like, load, store, total, where_positive
from ..runtime.team import MOST_CHUNKS
from ..solver.pair import Pair
from ..solver.side import Side
from .product import LeftFactor, Panels, multiply, pack_columns, row_step, term_offsets

# The origin is the mean of about so many points of each side.
_SAMPLE = 8
# So many rows are multiplied at once: enough to pay for reading the other side, and few enough to stay in cache.
PRODUCT_ROWS = 96
# A chunk of fewer multiplications, or of fewer rows, is not worth handing to another thread.
_CHUNK_PRODUCTS, _CHUNK_ROWS = 2**20, 48


class Embeddings(NamedTuple):
    """Two batches of clouds, `(count, size, dim)`, whose counts may differ.

    Attributes:
        near: Two points are near if their squared distance is under this share of their squared norms.
    """

    first: Pointer
    second: Pointer
    first_size: int
    second_size: int
    dim: int
    power: float
    near: float


def new_embeddings(x: np.ndarray, y: np.ndarray, power: float, near: float) -> Embeddings:
    """From contiguous clouds of one dtype, which is that of the products."""
    return Embeddings(x, y, x.shape[1], y.shape[1], x.shape[2], float(power), near)


class Operands(NamedTuple):
    """The occupied points of one problem around their `origin`, laid out for the product.

    Attributes:
        rows: Row-major, `point_step` apart.
        columns: Transposed, in panels.
    """

    origin: Pointer
    rows: Pointer
    columns: Pointer
    row_norms: Pointer
    column_norms: Pointer
    offsets: Pointer
    point_step: int


def new_operands(longest: int, dim: int, dtype: type) -> Operands:
    """Space for up to `longest` points on each side."""
    step, length = row_step(dim, dtype), row_step(longest, dtype)
    return Operands(
        origin=scratch(step, dtype=dtype),
        rows=scratch(longest, step, dtype=dtype),
        columns=scratch(length, dim, dtype=dtype),
        row_norms=scratch(length, dtype=dtype),
        column_norms=scratch(length, dtype=dtype),
        offsets=term_offsets(1),
        point_step=step,
    )


@compiled
def point_of(points: Embeddings, side: Side, own: int) -> Pointer:
    """The coordinates of the bin `own`."""
    if side.sizes.axis:
        return at(points.second, (side.sizes.place * points.second_size + own) * points.dim)
    return at(points.first, (side.sizes.place * points.first_size + own) * points.dim)


@compiled
def squared_distance(here: Pointer, there: Pointer, dim: int) -> float:
    """From plain differences."""
    even = odd = like(here, 0.0)
    whole, rest = dim - dim % (2 * LANES), 0.0
    for k in range(0, whole, 2 * LANES):
        first, second = load(here, k) - load(there, k), load(here, k + LANES) - load(there, k + LANES)
        even, odd = even + first * first, odd + second * second
    for k in range(whole, dim):
        rest += (here[k] - there[k]) * (here[k] - there[k])
    return total(even + odd) + rest


@compiled
def product_chunks(points: Embeddings, rows: int, columns: int) -> int:
    """Into how many chunks a product of this size is cut."""
    worth = min(rows * columns * points.dim // _CHUNK_PRODUCTS, rows // _CHUNK_ROWS)
    return min(max(worth, 1), MOST_CHUNKS)


@compiled
def chunk_of(count: int, unit: int, chunk: int, chunks: int) -> tuple[int, int]:
    """Where one of some nearly equal chunks of `count` things starts and stops. Each starts at a multiple of `unit`."""
    units = (count + unit - 1) // unit
    return chunk * units // chunks * unit, min((chunk + 1) * units // chunks * unit, count)


@compiled
def choose_origin(points: Embeddings, operands: Operands, pair: Pair) -> None:
    """Any origin gives the right distances. One amid the points leaves the fewest pairs to differences."""
    for k in range(points.dim):
        operands.origin[k] = 0.0
    for turn in range(2 * _SAMPLE):
        side = pair.columns if turn % 2 else pair.rows
        point = point_of(points, side, side.bins[turn * side.sizes.occupied // (2 * _SAMPLE)])
        for k in range(points.dim):
            operands.origin[k] += point[k] / (2 * _SAMPLE)


@compiled
def centre_point(point: Pointer, origin: Pointer, dim: int, out: Pointer) -> float:
    """`out = point − origin`. Returns its squared norm."""
    sums, whole, rest = doubles(0.0), dim - dim % LANES, 0.0
    for k in range(0, whole, LANES):
        centred = load(point, k) - load(origin, k)
        store(out, k, centred)
        sums += doubles(centred) * doubles(centred)
    for k in range(whole, dim):
        out[k] = point[k] - origin[k]
        rest += out[k] * out[k]
    return total(sums) + rest


@compiled
def pack_operands(points: Embeddings, operands: Operands, pair: Pair, chunk: int, chunks: int) -> None:
    """Lay out one chunk of each side's points. The last column fills up its panel."""
    rows, columns, dim, width = pair.rows, pair.columns, points.dim, line_entries(operands.columns)
    start, stop = chunk_of(rows.sizes.occupied, width, chunk, chunks)
    for row in range(start, stop):
        point, out = point_of(points, rows, rows.bins[row]), at(operands.rows, row * operands.point_step)
        operands.row_norms[row] = centre_point(point, operands.origin, dim, out)
    start, stop = chunk_of(columns.sizes.occupied, width, chunk, chunks)
    cloud, last_lanes = point_of(points, columns, FIRST), whole_lanes(columns.sizes.occupied) - LANES
    for panel in range(start, stop, width):
        for lanes in range(0, width, LANES):
            sums, lines = doubles(0.0), at(operands.columns, panel * dim + lanes)
            pack_columns(cloud, at(columns.bins, min(panel + lanes, last_lanes)), dim, dim, lines)
            for k in range(dim):
                centred = load(lines, k * width) - operands.origin[k]
                store(lines, k * width, centred)
                sums += doubles(centred) * doubles(centred)
            store(operands.column_norms, panel + lanes, sums)


@compiled
def write_squares(
    points: Embeddings, operands: Operands, pair: Pair, first: int, last: int, out: Pointer, step: int
) -> None:
    """The squared distances of some rows to all columns, on to whole lanes."""
    columns, count = pair.columns, pair.columns.sizes.occupied
    left = LeftFactor(at(operands.rows, first * operands.point_step), operands.point_step, operands.offsets)
    multiply(left, last - first, Panels(operands.columns, points.dim, count, points.dim), out, step, not YES)
    for row in range(first, last):
        line, near_pairs = at(out, (row - first) * step), like(out, 0.0)
        for k in range(0, count, LANES):
            store(line, k, load(operands.column_norms, k) + operands.row_norms[row] - 2.0 * load(line, k))
            near_pairs += are_near(points, operands, row, k, load(line, k))
        if total(near_pairs) == 0:
            continue
        point = point_of(points, pair.rows, pair.rows.bins[row])
        for k in range(0, count, LANES):
            if total(are_near(points, operands, row, k, load(line, k))):
                for column in range(k, k + LANES):
                    if not line[column] > points.near * (operands.row_norms[row] + operands.column_norms[column]):
                        line[column] = squared_distance(
                            point, point_of(points, columns, columns.bins[column]), points.dim
                        )


@compiled
def are_near(points: Embeddings, operands: Operands, row: int, column: int, squares: Lanes) -> Lanes:
    """1 for each of a row's pairs, from `column` on, that is near or whose norms overflow, and 0 for the others."""
    norms = load(operands.column_norms, column) + operands.row_norms[row]
    return where_positive(squares - points.near * norms, 0.0, 1.0)

"""A stored kernel's memory, and the arithmetic of a sweep on its scalings. `matrix.py` fills and steers it."""

import math
from typing import NamedTuple

from ..runtime.elementary import exp, log
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, Record, at, new_record, padded, record, scratch
from ..runtime.simd import (
    LANES,
    doubles,
    like,
    load,
    magnitude,
    maximum,
    minimum,
    smallest,
    store,
    total,
    totals,
    where_positive,
)
from ..runtime.team import MOST_CHUNKS
from ..solver.pair import Pair, new_pair
from ..solver.side import Side, reweight_part

# Sums start here, so that none is ever subnormal, which many processors handle a hundred times more slowly.
TINY = 1e-36
# Costs that are not kept are fetched for so many rows at once: whole lanes, and whole tiles of a matrix product.
BLOCK_ROWS = 48

_STATE = record(
    built_eps=float,
    stage=int,
    may_pick=int,
    chunks=int,
    chunk_rows=int,
    kept_rows=int,
    has_dead_bin=int,
    row_softness=float,
    row_level=float,
)


class Kernel(NamedTuple):
    """What a sweep works on. The scalings and sums are in the precision of `entries`.

    Attributes:
        state: The `stage` of the shared exponentials that it was picked from, if any, and whether it still `may_pick`.
        entries: `exp(row_origins ⊕ column_origins − cost/eps)`, padded with zeros to whole lanes both ways.
            It has the first `kept_rows`, which are at most `kept_pairs` entries.
        passing: For each chunk, one set of lanes of the other rows, which every sweep builds again.
        ratios: `exp(potentials − column_origins)`, and `scalings` those times the weights.
        column_sums: The share of each chunk, `length` apart. The first then becomes the total.
        shifts: The potentials plus the logarithms of the weights, on the side that an exact fit sums over.
        exponents: A line of scratch for each chunk, `length` apart.
    """

    state: Record
    entries: Pointer
    passing: Pointer
    row_origins: Pointer
    column_origins: Pointer
    ratios: Pointer
    scalings: Pointer
    row_scalings: Pointer
    row_sums: Pointer
    column_sums: Pointer
    shifts: Pointer
    exponents: Pointer
    length: int
    kept_pairs: int


def is_kept_whole(height: int, width: int, kept_pairs: int) -> bool:
    """Whether all rows of a kernel of this size are stored."""
    return padded(height) * padded(width) <= kept_pairs


def new_kernel(height: int, width: int, precision: type, kept_pairs: int) -> tuple[Pair, Kernel]:
    """Space for problems of up to this size, either way round."""
    length = padded(max(height, width))
    kernel = Kernel(
        state=new_record(_STATE),
        entries=scratch(min(padded(height) * padded(width), kept_pairs), dtype=precision),
        passing=scratch(0 if is_kept_whole(height, width, kept_pairs) else MOST_CHUNKS, LANES, length, dtype=precision),
        row_origins=scratch(length),
        column_origins=scratch(length),
        ratios=scratch(length, dtype=precision),
        scalings=scratch(length, dtype=precision),
        row_scalings=scratch(length, dtype=precision),
        row_sums=scratch(length, dtype=precision),
        column_sums=scratch(MOST_CHUNKS, length, dtype=precision),
        shifts=scratch(length),
        exponents=scratch(MOST_CHUNKS, length),
        length=length,
        kept_pairs=kept_pairs,
    )
    return new_pair(length, precision), kernel


@compiled
def fit_rows(kernel: Kernel, rows: Side, row: int, block: Pointer, width: int, column_sums: Pointer) -> None:
    """Fit the eight rows in `block` and add them up by columns, so that the kernel comes from memory only once."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = like(column_sums, TINY)
    for k in range(0, width, LANES):
        scalings = load(kernel.scalings, k)
        s0 += scalings * load(block, k)
        s1 += scalings * load(block, k + width)
        s2 += scalings * load(block, k + 2 * width)
        s3 += scalings * load(block, k + 3 * width)
        s4 += scalings * load(block, k + 4 * width)
        s5 += scalings * load(block, k + 5 * width)
        s6 += scalings * load(block, k + 6 * width)
        s7 += scalings * load(block, k + 7 * width)
    sums = totals((s0, s1, s2, s3, s4, s5, s6, s7))
    store(kernel.row_sums, row, sums)
    fitted = at(kernel.row_scalings, row)
    weights = load(rows.weights, row)
    if rows.sizes.is_soft:
        # Reweighted around the last level, since the true one needs all rows. `read_rows` corrects the sums.
        logs = kernel.state.row_softness * (kernel.state.row_level - load(kernel.row_origins, row) + log(sums))
        weights = where_positive(weights, maximum(exp(load(rows.given_logs, row) + logs), rows.sizes.lightest), 0.0)
    store(fitted, 0, like(fitted, weights) / sums)
    u0, u1, u2, u3 = fitted[0], fitted[1], fitted[2], fitted[3]
    u4, u5, u6, u7 = fitted[4], fitted[5], fitted[6], fitted[7]
    for k in range(0, width, LANES):
        upper = load(column_sums, k) + u0 * load(block, k) + u1 * load(block, k + width)
        upper = upper + u2 * load(block, k + 2 * width) + u3 * load(block, k + 3 * width)
        upper = upper + u4 * load(block, k + 4 * width) + u5 * load(block, k + 5 * width)
        store(column_sums, k, upper + u6 * load(block, k + 6 * width) + u7 * load(block, k + 7 * width))


@compiled
def read_rows(rows: Side, kernel: Kernel, width: int, eps: float) -> None:
    """Turn the rows' sums into their potentials."""
    for k in range(0, rows.sizes.occupied, LANES):
        fitted = load(kernel.row_origins, k) - log(load(kernel.row_sums, k))
        store(rows.potentials, k, where_positive(load(rows.weights, k), fitted, 0.0))
    if rows.sizes.is_soft:
        level = reweight_part(rows, FIRST, rows.potentials, eps)
        correction = math.exp(kernel.state.row_softness * (level - kernel.state.row_level))
        kernel.state.row_level = level
        for k in range(0, width, LANES):
            store(kernel.column_sums, k, doubles(load(kernel.column_sums, k)) * correction)


@compiled
def read_columns(columns: Side, kernel: Kernel, swept: Pointer) -> tuple[float, float]:
    """Turn the last fit into potentials. Returns the marginal error and the least sum of a column."""
    errors, least = doubles(0.0), doubles(1.0)
    for k in range(0, columns.sizes.occupied, LANES):
        weights, origins = load(columns.weights, k), load(kernel.column_origins, k)
        ratios, sums = load(kernel.ratios, k), load(kernel.column_sums, k)
        store(columns.potentials, k, where_positive(weights, origins + log(ratios), 0.0))
        store(swept, k, where_positive(weights, origins - log(sums), 0.0))
        errors += weights * magnitude(doubles(ratios) * doubles(sums) - 1.0)
        least = minimum(where_positive(weights, doubles(sums), 1.0), least)
    return total(errors), smallest(least)

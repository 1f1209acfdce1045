"""Matrix products, blocked as Goto and van de Geijn (2008) describe.

A BLAS would start threads of its own under each of the team's, and its sums would depend on their number.

The right factor is packed in panels: `(panels, terms, width)`, where `width` numbers fill a cache line.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.functions import FIRST, compiled
from ..runtime.memory import CACHE_LINE, Pointer, at, line_entries
from ..runtime.simd import LANES, gather, gather_square, like, load, store

# The sums of so many rows by one panel fill twelve of the sixteen vector registers that most processors have.
TILE_ROWS = 6
# So many terms are summed at a time. A tile's rows then stay in the nearest cache, and rounding errors stay small.
BLOCK_TERMS = 256
# So many cache lines of the panels stay in the second cache while all rows pass them.
_BLOCK_LINES = 2**11


class LeftFactor(NamedTuple):
    """The entry in a row and a term is at `row·row_step + offsets[term]`, and the offsets are evenly spaced."""

    entries: Pointer
    row_step: int
    offsets: Pointer


class Panels(NamedTuple):
    """A packed right factor, of which `terms` are used. Its panels are `capacity` terms apart."""

    entries: Pointer
    terms: int
    columns: int
    capacity: int


def row_step(columns: int, dtype: type) -> int:
    """The distance between rows that hold whole panels: an odd number of lines, since others compete for the cache."""
    width = CACHE_LINE // np.dtype(dtype).itemsize
    return (-(-columns // width) | 1) * width


def term_offsets(step: int) -> np.ndarray:
    """The `offsets` of a `LeftFactor` whose terms are `step` apart."""
    return step * np.arange(BLOCK_TERMS + 1, dtype=np.int64)


@compiled
def multiply(left: LeftFactor, rows: int, right: Panels, out: Pointer, out_step: int, adds: bool) -> None:
    """Write or add the product to the rows of `out`, on to whole panels."""
    width, last = line_entries(out), rows - 1
    block = _BLOCK_LINES // min(right.terms, BLOCK_TERMS) * width
    for start in range(0, right.columns, block):
        for term in range(0, right.terms, BLOCK_TERMS):
            entries, count = at(left.entries, term * left.offsets[1]), min(right.terms - term, BLOCK_TERMS)
            for row in range(0, rows, TILE_ROWS):
                factors = tile_rows(entries, left.row_step, row, last)
                for column in range(start, min(start + block, right.columns), width):
                    panel = at(right.entries, column * right.capacity + term * width)
                    targets = tile_rows(at(out, column), out_step, row, last)
                    multiply_tile(factors, left.offsets, panel, count, targets, adds or term > 0)


@compiled
def tile_rows(entries: Pointer, step: int, row: int, last: int) -> tuple:
    """Where each row of a tile starts. Past the `last` row, that one is computed again."""
    return (
        at(entries, step * row),
        at(entries, step * min(row + 1, last)),
        at(entries, step * min(row + 2, last)),
        at(entries, step * min(row + 3, last)),
        at(entries, step * min(row + 4, last)),
        at(entries, step * min(row + 5, last)),
    )


@compiled
def multiply_tile(rows: tuple, offsets: Pointer, panel: Pointer, terms: int, targets: tuple, adds: bool) -> None:
    """Write or add `TILE_ROWS` rows times one panel to the `targets`, of which two may be the same."""
    r0, r1, r2, r3, r4, r5 = rows
    # In float64 a panel has one set of lanes. The second sums are then never stored, and the optimiser drops them.
    second = line_entries(panel) - LANES
    a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = like(panel, 0.0)
    for term in range(terms):
        k, line = offsets[term], at(panel, term * line_entries(panel))
        a, b = load(line, 0), load(line, second)
        a0, b0 = a0 + r0[k] * a, b0 + r0[k] * b
        a1, b1 = a1 + r1[k] * a, b1 + r1[k] * b
        a2, b2 = a2 + r2[k] * a, b2 + r2[k] * b
        a3, b3 = a3 + r3[k] * a, b3 + r3[k] * b
        a4, b4 = a4 + r4[k] * a, b4 + r4[k] * b
        a5, b5 = a5 + r5[k] * a, b5 + r5[k] * b
    _put(targets, FIRST, (a0, a1, a2, a3, a4, a5), adds)
    if second:
        _put(targets, second, (b0, b1, b2, b3, b4, b5), adds)


@compiled
def _put(targets: tuple, column: int, sums: tuple, adds: bool) -> None:
    """All targets are read before any is written, so one that occurs twice is added to once."""
    t0, t1, t2, t3, t4, t5 = targets
    s0, s1, s2, s3, s4, s5 = sums
    if adds:
        s0, s1, s2 = s0 + load(t0, column), s1 + load(t1, column), s2 + load(t2, column)
        s3, s4, s5 = s3 + load(t3, column), s4 + load(t4, column), s5 + load(t5, column)
    store(t0, column, s0)
    store(t1, column, s1)
    store(t2, column, s2)
    store(t3, column, s3)
    store(t4, column, s4)
    store(t5, column, s5)


@compiled
def pack_columns(entries: Pointer, offsets: Pointer, stride: int, terms: int, lines: Pointer) -> None:
    """Copy `LANES` columns of a right factor into a panel. Column `k` has its terms from `stride·offsets[k]` on."""
    width, whole = line_entries(lines), terms - terms % LANES
    for term in range(0, whole, LANES):
        gather_square(at(entries, term), offsets, stride, at(lines, term * width), width)
    for term in range(whole, terms):
        store(lines, term * width, gather(at(entries, term), offsets, 0, stride))


@compiled
def pack_term(values: Pointer, columns: int, panels: Pointer, capacity: int, term: int) -> None:
    """Copy one row of a right factor, which runs on to whole panels, into those."""
    width = line_entries(panels)
    for column in range(0, columns, width):
        line = at(panels, column * capacity + term * width)
        for k in range(0, width, LANES):
            store(line, k, load(values, column + k))

"""A join that is a batch of matrix products, whatever the layout of its tensors. See `program.py` for the tables."""

from typing import NamedTuple

from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, Lanes, like, load, store
from .joins import Join
from .program import BATCHES, PANELS, PRODUCT_TERMS, ROWS


class _Panel(NamedTuple):
    """Eight columns of the right input side by side in `packed`, and where in a row of the result they belong."""

    packed: Pointer
    terms: Pointer
    length: int
    columns: Pointer
    is_adjacent: bool
    spare: Pointer


@compiled
def join_product(join: Join, tables: Pointer, first: int, last: int, packed: Pointer, is_single: bool) -> None:
    """Some panels, counted through all batches. `packed` is scratch."""
    row, count = join.row, join.row[PRODUCT_TERMS]
    rows = at(tables, 3 * row[BATCHES])
    all_columns = at(rows, 3 * row[ROWS])
    terms = at(all_columns, 3 * LANES * row[PANELS])
    for number in range(first, last):
        batch, columns = at(tables, 3 * (number // row[PANELS])), at(all_columns, 3 * LANES * (number % row[PANELS]))
        left, right, out = at(join.left, batch[0]), at(join.right, batch[1]), at(join.out, batch[2])
        reads_adjacent = writes_adjacent = True
        for lane in range(1, LANES):
            reads_adjacent &= columns[3 * lane + 1] == columns[1] + lane
            writes_adjacent &= columns[3 * lane + 2] == columns[2] + lane
        for term in range(count if reads_adjacent else 0):
            store(packed, term * LANES, load(right, columns[1] + terms[3 * term + 1]))
        for lane in range(0 if reads_adjacent else LANES):
            column = at(right, columns[3 * lane + 1])
            for term in range(count):
                packed[term * LANES + lane] = column[terms[3 * term + 1]]
        panel = _Panel(packed, terms, count, columns, writes_adjacent, at(packed, count * LANES))
        # Eight sums hide the latency of a product, but in float64 they would not fit the registers of most processors.
        for k in range(0, row[ROWS], LANES if is_single else LANES // 2):
            _multiply_rows(panel, left, at(rows, 3 * k), out, is_single)


@compiled
def _multiply_rows(panel: _Panel, left: Pointer, rows: Pointer, out: Pointer, takes_eight: bool) -> None:
    """Four or eight rows of the left input times a panel."""
    r0, r1, r2, r3 = at(left, rows[0]), at(left, rows[3]), at(left, rows[6]), at(left, rows[9])
    r4, r5, r6, r7 = at(left, rows[12]), at(left, rows[15]), at(left, rows[18]), at(left, rows[21])
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = like(out, 0.0)
    for term in range(panel.length):
        values, k = load(panel.packed, term * LANES), panel.terms[3 * term]
        s0 += r0[k] * values
        s1 += r1[k] * values
        s2 += r2[k] * values
        s3 += r3[k] * values
        if takes_eight:
            s4 += r4[k] * values
            s5 += r5[k] * values
            s6 += r6[k] * values
            s7 += r7[k] * values
    _put(panel, at(out, rows[2]), s0)
    _put(panel, at(out, rows[5]), s1)
    _put(panel, at(out, rows[8]), s2)
    _put(panel, at(out, rows[11]), s3)
    if takes_eight:
        _put(panel, at(out, rows[14]), s4)
        _put(panel, at(out, rows[17]), s5)
        _put(panel, at(out, rows[20]), s6)
        _put(panel, at(out, rows[23]), s7)


@compiled
def _put(panel: _Panel, out: Pointer, values: Lanes) -> None:
    if panel.is_adjacent:
        store(out, panel.columns[2], values)
    else:
        store(panel.spare, 0, values)
        for lane in range(LANES):
            out[panel.columns[3 * lane + 2]] = panel.spare[lane]

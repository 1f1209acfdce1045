"""A join that is a batch of matrix products, whatever the layout of its tensors. See `program.py` for the tables."""

from typing import NamedTuple

from ...runtime.functions import FIRST, YES, compiled
from ...runtime.memory import Pointer, at, line_entries
from ...runtime.simd import LANES, load, store
from ..product import BLOCK_TERMS, TILE_ROWS, multiply_tile, pack_columns, tile_rows
from .joins import Join
from .program import BATCHES, FIRST_PRODUCT, PRODUCT_COLUMNS, PRODUCT_TERMS, ROWS, Offsets

# So many panels of the right input are packed at a time, and then serve so many rows of the left.
PACKED_PANELS, _GROUP_ROWS = 8, 64 * TILE_ROWS


class _Span(NamedTuple):
    """Some consecutive entries of the tables of offsets."""

    start: int
    stop: int


@compiled
def join_product(join: Join, tables: Offsets, chunk: int, chunks: int, packed: Pointer) -> None:
    """One chunk of the panels, which are counted through all groups of rows and all batches. `packed` is scratch."""
    row, width = join.row, line_entries(packed)
    all_rows = _Span(row[FIRST_PRODUCT] + row[BATCHES], row[FIRST_PRODUCT] + row[BATCHES] + row[ROWS])
    all_columns = _Span(all_rows.stop, all_rows.stop + row[PRODUCT_COLUMNS])
    all_terms = _Span(all_columns.stop, all_columns.stop + row[PRODUCT_TERMS])
    panels, groups = (row[PRODUCT_COLUMNS] + width - 1) // width, (row[ROWS] + _GROUP_ROWS - 1) // _GROUP_ROWS
    total = row[BATCHES] * groups * panels
    number, last = chunk * total // chunks, (chunk + 1) * total // chunks
    while number < last:
        batch = row[FIRST_PRODUCT] + number // (groups * panels)
        group, panel = number // panels % groups, number % panels
        count = min(PACKED_PANELS, panels - panel, last - number)
        rows = _Span(all_rows.start + group * row[ROWS] // groups, all_rows.start + (group + 1) * row[ROWS] // groups)
        first_column = all_columns.start + panel * width
        columns = _Span(first_column, min(first_column + count * width, all_columns.stop))
        left, right = at(join.left, tables.left[batch]), at(join.right, tables.right[batch])
        own = Join(row, join.terms, left, right, at(join.out, tables.out[batch]))
        for term in range(all_terms.start, all_terms.stop, BLOCK_TERMS):
            terms = _Span(term, min(term + BLOCK_TERMS, all_terms.stop))
            _pack(right, tables.right, columns, terms, packed)
            _multiply(own, tables, rows, columns, terms, packed, term > all_terms.start)
        number += count


@compiled
def _are_adjacent(offsets: Pointer, start: int, count: int, stop: int) -> bool:
    """Whether there are `count` columns before `stop`, and they lie side by side. Their offsets increase."""
    return start + count <= stop and offsets[start + count - 1] == offsets[start] + count - 1


@compiled
def _pack(right: Pointer, offsets: Pointer, columns: _Span, terms: _Span, packed: Pointer) -> None:
    """Copy some columns into panels. What is left in the last panel's other lanes reaches no result."""
    width, count, steps = line_entries(packed), terms.stop - terms.start, at(offsets, terms.start)
    for column in range(columns.start, columns.stop, LANES):
        place = column - columns.start
        out = at(packed, place // width * width * count + place % width)
        if _are_adjacent(offsets, column, LANES, columns.stop):
            for term in range(count):
                store(out, term * width, load(right, offsets[column] + steps[term]))
        elif column + LANES <= columns.stop and _are_adjacent(offsets, terms.start, count, terms.stop):
            pack_columns(at(right, steps[0]), at(offsets, column), 1, count, out)
        else:
            for lane in range(min(LANES, columns.stop - column)):
                entries = at(right, offsets[column + lane])
                for term in range(count):
                    out[term * width + lane] = entries[steps[term]]


@compiled
def _multiply(
    join: Join, tables: Offsets, rows: _Span, columns: _Span, terms: _Span, packed: Pointer, adds: bool
) -> None:
    """Write or add some rows of the left input times the packed panels."""
    width, count = line_entries(packed), terms.stop - terms.start
    copied = at(packed, PACKED_PANELS * width * count)
    spare = at(copied, width * count)
    for row in range(rows.start, rows.stop, TILE_ROWS):
        factors, steps = _listed_rows(join.left, tables.left, row, rows.stop - 1), at(tables.left, terms.start)
        # A tile of a transposed factor has a cache line for each term, and they would not outlast one panel.
        if columns.stop - columns.start > width and _are_adjacent(tables.left, row, TILE_ROWS, rows.stop):
            for term in range(count):
                store(copied, term * LANES, load(factors[0], steps[term]))
            factors, steps = tile_rows(copied, 1, FIRST, TILE_ROWS), tables.copied
        for column in range(columns.start, columns.stop, width):
            panel = at(packed, (column - columns.start) * count)
            if _are_adjacent(tables.out, column, width, columns.stop):
                targets = _listed_rows(at(join.out, tables.out[column]), tables.out, row, rows.stop - 1)
                multiply_tile(factors, steps, panel, count, targets, adds)
                continue
            multiply_tile(factors, steps, panel, count, tile_rows(spare, width, FIRST, TILE_ROWS), not YES)
            for own in range(min(TILE_ROWS, rows.stop - row)):
                out, sums = at(join.out, tables.out[row + own]), at(spare, own * width)
                for lane in range(min(width, columns.stop - column)):
                    place = tables.out[column + lane]
                    out[place] = out[place] + sums[lane] if adds else sums[lane]


@compiled
def _listed_rows(entries: Pointer, offsets: Pointer, row: int, last: int) -> tuple:
    """Where each row of a tile starts. Past the `last` row, that one is computed again."""
    return (
        at(entries, offsets[row]),
        at(entries, offsets[min(row + 1, last)]),
        at(entries, offsets[min(row + 2, last)]),
        at(entries, offsets[min(row + 3, last)]),
        at(entries, offsets[min(row + 4, last)]),
        at(entries, offsets[min(row + 5, last)]),
    )

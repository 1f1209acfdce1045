"""The two sides of the problem that a thread is solving, and what the loop needs of a cost between them.

The loop moves the potentials of the `columns`, and a sweep fits the `rows` to them. A structure, such as `Matrix` or
`Grid`, is a named tuple with a `pair` and these methods:

    begin()                          Prepare for the bins and the cost that `pair` now holds.
    sweep(trial, swept, repeats)     From the column potentials `trial`, fit the rows and the columns `repeats` times.
                                     The last fit of the columns goes to `swept`, and `pair` keeps the potentials
                                     before it, reweighted for them. Returns their marginal error, which is infinite
                                     if a bin is unreachable.
    row_exponents(row, shifts, out)  `out = shifts − cost/eps` along one row. Returns the largest.
    complete(side, other, unit, out) Write `unit` times the potentials that fit the empty bins of `side` to `other`.
    is_symmetric()                   Whether the cost equals its transpose.
    sweep_work()                     About how many operations a sweep takes.
    run_chunk(step, chunk)           See `team.share`.

One that works in logarithms gets its sweep from `sweep_by_fits`, and has one more method for that:

    fit(side, other, out)            `out = −log Σ exp(other.potentials + other.logs − cost/eps)` at the occupied bins
                                     of `side`, and 0 on to whole lanes.
"""

from typing import Any, NamedTuple

from ..runtime.elementary import exp
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, Record, new_record, record
from ..runtime.simd import LANES, doubles, load, magnitude, total
from ..runtime.team import Chunks, new_chunks
from ..runtime.vectors import copy
from .side import Side, new_side, reweight

_STATE = record(eps=float, is_last_stage=int, checked_place=int, is_symmetric=int)


class Pair(NamedTuple):
    """`state` has the `eps` of the present stage, whether that is the one asked for, and the last check of symmetry."""

    rows: Side
    columns: Side
    state: Record
    chunks: Chunks


def new_pair(longest: int, precision: type, parts: int = 1) -> Pair:
    """Memory for sides of up to `longest` entries, each in up to so many parts."""
    rows, columns = (new_side(longest, precision, parts) for _ in range(2))
    return Pair(rows, columns, new_record(_STATE), new_chunks())


@compiled
def have_equal_sides(pair: Pair) -> bool:
    """Whether both sides are the same histogram at the same price."""
    rows, columns = pair.rows, pair.columns
    if rows.sizes.bins != columns.sizes.bins or rows.sizes.occupied != columns.sizes.occupied:
        return False
    k = 0
    while k < rows.sizes.occupied and rows.weights[k] == columns.weights[k] and rows.bins[k] == columns.bins[k]:
        k += 1
    return k == rows.sizes.occupied and rows.rho[0] == columns.rho[0]


@compiled
def sweep_by_fits(structure: Any, trial: Pointer, swept: Pointer, repeats: int) -> float:
    """The `sweep` of a structure that has `fit`."""
    rows, columns, eps = structure.pair.rows, structure.pair.columns, structure.pair.state.eps
    for repeat in range(repeats):
        copy(swept if repeat else trial, columns.potentials, columns.sizes.occupied)
        reweight(columns, columns.potentials, eps)
        structure.fit(rows, columns, rows.potentials)
        reweight(rows, rows.potentials, eps)
        structure.fit(columns, rows, swept)
    errors = doubles(0.0)
    for k in range(0, columns.sizes.occupied, LANES):
        errors += load(columns.weights, k) * magnitude(exp(load(columns.potentials, k) - load(swept, k)) - 1.0)
    return total(errors)

"""Sweeps on a stored kernel: the cost between the occupied bins, exponentiated around recent potentials.

The kernel is the plan of those potentials over the product of the weights, so all its sums are near 1 whatever the
weights and eps are. It is built again when the potentials have drifted from it. While they are near 0, the
`Exponentials` that a batch shares serve as well.
"""

import functools
import math
from typing import Any, NamedTuple

from ..runtime.elementary import exp, log
from ..runtime.functions import FIRST, compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, padded, record, scratch, whole_lanes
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
from ..runtime.team import MOST_STRIPS, share
from ..runtime.vectors import add_multiple, copy, fill, largest_size
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair, new_pair
from ..solver.side import NOTHING, Side, reweight, reweight_part, softness
from .exponentials import NO_EXPONENTIALS, NO_STAGE, Exponentials

# How far a potential may drift. Within this, what `exp` rounds to 0 cannot show in a row's sum, nor in a column's
# unless that is under `_STARVED`; such a column is fitted from the cost itself.
_DRIFT, _STARVED = 25.0, 1e-15
_LEAST_RATIO, _LARGEST_RATIO = math.exp(-_DRIFT), math.exp(_DRIFT)
# Sums start here, so that none is ever subnormal, which many processors handle a hundred times more slowly.
_TINY = 1e-36
# A strip of fewer entries is not worth handing to another thread.
STRIP_ENTRIES = 2**15
_BUILD, _FIT = 0, 1

_STATE = record(
    built_eps=float,
    stage=int,
    may_pick=int,
    chunks=int,
    strip_rows=int,
    has_dead_bin=int,
    row_softness=float,
    row_level=float,
)


class Kernel(NamedTuple):
    """What a sweep works on. The scalings and sums are in the precision of `entries`.

    Attributes:
        state: The `stage` of the shared exponentials that it was picked from, if any, and whether it still `may_pick`.
        entries: `exp(row_origins ⊕ column_origins − cost/eps)`, padded with zeros to whole lanes both ways.
        ratios: `exp(potentials − column_origins)`, and `scalings` those times the weights.
        column_sums: The share of each strip, `length` apart. The first then becomes the total.
        shifts: The potentials plus the logarithms of the weights, on the side that an exact fit sums over.
        exponents: A line of scratch for each strip, `length` apart.
    """

    state: Record
    entries: Pointer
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


def stored(
    numbers: Any, variant: Any, height: int, width: int, precision: type, shared: Exponentials | None = None
) -> KernelSpec:
    """The ground of `numbers` that have the methods of `DenseMatrix`, whose types depend on `variant` alone."""
    return KernelSpec(
        structure=functools.partial(Matrix, shared or NO_EXPONENTIALS[precision]),
        numbers=numbers,
        allocate=lambda: _new_kernel(height, width, precision),
        precision=precision,
        variant=(type(numbers), variant, precision),
        shape=(height, width),
        entries=height * width,
        longest=max(height, width),
        memory=height * width,
    )


def _new_kernel(height: int, width: int, precision: type) -> tuple[Pair, Kernel]:
    """Room for problems of up to this size, either way round."""
    length = padded(max(height, width))
    kernel = Kernel(
        state=new_record(_STATE),
        entries=scratch(padded(height) * padded(width), dtype=precision),
        row_origins=scratch(length),
        column_origins=scratch(length),
        ratios=scratch(length, dtype=precision),
        scalings=scratch(length, dtype=precision),
        row_scalings=scratch(length, dtype=precision),
        row_sums=scratch(length, dtype=precision),
        column_sums=scratch(MOST_STRIPS, length, dtype=precision),
        shifts=scratch(length),
        exponents=scratch(MOST_STRIPS, length),
        length=length,
    )
    return new_pair(length, precision), kernel


@with_methods
class Matrix(NamedTuple):
    """The structure (see `pair.py`) of any `spec` that has the methods of `DenseMatrix`."""

    shared: Exponentials
    spec: Any
    pair: Pair
    kernel: Kernel

    def begin(self) -> None:
        state, rows = self.kernel.state, self.pair.rows.sizes.occupied
        wanted = min(max(rows * self.pair.columns.sizes.occupied // STRIP_ENTRIES, 1), MOST_STRIPS)
        state.strip_rows = whole_lanes((rows + wanted - 1) // wanted)
        state.chunks = (rows + state.strip_rows - 1) // state.strip_rows
        state.built_eps, state.has_dead_bin, state.may_pick = 0.0, 0, 1

    def sweep_work(self) -> float:
        return 2.0 * whole_lanes(self.pair.rows.sizes.occupied) * whole_lanes(self.pair.columns.sizes.occupied)

    def is_symmetric(self) -> bool:
        return self.spec.is_symmetric(self.pair)

    def row_exponents(self, row: int, shifts: Pointer, out: Pointer) -> float:
        pair = self.pair
        return self.spec.exponents(pair.rows, pair.rows.bins[row], pair.columns, -1 / pair.state.eps, shifts, out)

    def sweep(self, trial: Pointer, swept: Pointer, repeats: int) -> float:
        pair, kernel = self.pair, self.kernel
        rows, columns, count, eps = pair.rows, pair.columns, pair.columns.sizes.occupied, pair.state.eps
        reweight(columns, trial, eps)
        while not _fit(self, trial, swept, repeats):
            kernel.state.may_pick, kernel.state.built_eps = 0, 0.0
        _read_rows(rows, kernel, count, eps)
        error, least_sum = _read_columns(columns, kernel, swept)
        if least_sum < _STARVED:
            add_multiple(pair.rows.potentials, 1.0, pair.rows.logs, kernel.shifts, pair.rows.sizes.occupied)
            for k in range(count):
                if kernel.column_sums[k] < _STARVED:
                    swept[k] = _exact_fit(self, columns, columns.bins[k], rows)
                    kernel.state.has_dead_bin |= swept[k] == math.inf
        return math.inf if kernel.state.has_dead_bin else error

    def run_chunk(self, step: int, chunk: int) -> None:
        pair, kernel = self.pair, self.kernel
        start, width = chunk * kernel.state.strip_rows, whole_lanes(pair.columns.sizes.occupied)
        stop = min(start + kernel.state.strip_rows, whole_lanes(pair.rows.sizes.occupied))
        if step == _FIT:
            _fit_rows(kernel, pair.rows, start, stop, width, at(kernel.column_sums, chunk * kernel.length))
            return
        if kernel.state.stage != NO_STAGE:
            for row in range(start, stop):
                self.shared.pick(kernel.state.stage, pair.rows, row, pair.columns, at(kernel.entries, row * width))
            return
        exponents = at(kernel.exponents, chunk * kernel.length)
        for row in range(start, stop):
            peak = math.inf
            if row < pair.rows.sizes.occupied:
                peak = self.row_exponents(row, kernel.shifts, exponents)
            if peak < NOTHING:
                kernel.state.has_dead_bin = 1
            kernel.row_origins[row] = -peak if peak < math.inf else 0.0
            for k in range(0, width, LANES):
                logs = where_positive(load(pair.columns.weights, k), load(pair.columns.logs, k), math.inf)
                store(kernel.entries, row * width + k, exp(like(kernel.entries, load(exponents, k) - peak - logs)))

    def complete(self, side: Side, other: Side, unit: float, out: Pointer) -> None:
        kernel, stage, passed = self.kernel, self.shared.stage_of(self.pair.state.eps), 0
        add_multiple(other.potentials, 1.0, other.logs, kernel.shifts, other.sizes.occupied)
        fitted = at(kernel.exponents, kernel.length)
        if stage != NO_STAGE:
            self.shared.fit(stage, side, other, kernel.shifts, kernel.scalings, fitted)
        for own in range(side.sizes.bins):
            if passed < side.sizes.occupied and side.bins[passed] == own:
                passed += 1
            elif stage != NO_STAGE and fitted[own] < math.inf:
                out[own] = unit * fitted[own]
            else:
                potential = _exact_fit(self, side, own, other)
                out[own] = unit * potential if potential < math.inf else 0.0


@compiled
def _build(matrix: Matrix, trial: Pointer) -> None:
    """Make the kernel for these potentials."""
    pair, kernel, state = matrix.pair, matrix.kernel, matrix.kernel.state
    count, eps = pair.columns.sizes.occupied, pair.state.eps
    is_near_zero = state.may_pick and largest_size(trial, count) <= _DRIFT
    state.stage, state.built_eps = matrix.shared.stage_of(eps) if is_near_zero else NO_STAGE, eps
    if state.stage == NO_STAGE:
        copy(trial, kernel.column_origins, count)
        add_multiple(trial, 1.0, pair.columns.logs, kernel.shifts, count)
    else:
        fill(kernel.column_origins, 0.0, count)
        fill(kernel.row_origins, matrix.shared.low / eps, pair.rows.sizes.occupied)
    share(matrix, pair.chunks, _BUILD, state.chunks)
    if pair.rows.sizes.is_soft:
        state.row_level = reweight_part(pair.rows, FIRST, kernel.row_origins, eps)


@compiled
def _fit(matrix: Matrix, trial: Pointer, drifts: Pointer, repeats: int) -> bool:
    """Leave the sums of a sweep in the kernel. False if it was picked, and a row's potential is too far from 0."""
    pair, kernel = matrix.pair, matrix.kernel
    rows, columns, count = pair.rows, pair.columns, pair.columns.sizes.occupied
    add_multiple(trial, -1.0, kernel.column_origins, drifts, count)
    if kernel.state.built_eps != pair.state.eps or largest_size(drifts, count) > _DRIFT:
        _build(matrix, trial)
        add_multiple(trial, -1.0, kernel.column_origins, drifts, count)
    kernel.state.row_softness = softness(rows, FIRST, pair.state.eps)
    for repeat in range(1 if columns.sizes.is_soft else repeats):
        for k in range(0, count, LANES):
            if repeat:
                ratios = maximum(minimum(1.0 / load(kernel.column_sums, k), _LARGEST_RATIO), _LEAST_RATIO)
            else:
                ratios = exp(like(kernel.ratios, load(drifts, k)))
            store(kernel.ratios, k, ratios)
            store(kernel.scalings, k, ratios * like(kernel.ratios, load(columns.weights, k)))
        share(matrix, pair.chunks, _FIT, kernel.state.chunks)
        for chunk in range(1, kernel.state.chunks):
            for k in range(0, count, LANES):
                part = load(kernel.column_sums, chunk * kernel.length + k)
                store(kernel.column_sums, k, load(kernel.column_sums, k) + part)
    least = like(kernel.row_sums, 1.0)
    for k in range(0, 0 if kernel.state.stage == NO_STAGE else rows.sizes.occupied, LANES):
        least = minimum(least, load(kernel.row_sums, k))
    return smallest(least) >= _LEAST_RATIO


@compiled
def _fit_rows(kernel: Kernel, rows: Side, start: int, stop: int, width: int, column_sums: Pointer) -> None:
    """Fit some rows and add them up by columns, eight at a time, so that the kernel comes from memory only once."""
    tiny = like(column_sums, _TINY)
    for k in range(0, width, LANES):
        store(column_sums, k, tiny)
    for row in range(start, stop, LANES):
        block = at(kernel.entries, row * width)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = tiny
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
            # Tilted around the last level, since the true one needs all rows. `_read_rows` corrects the sums.
            tilts = kernel.state.row_softness * (kernel.state.row_level - load(kernel.row_origins, row) + log(sums))
            weights = where_positive(
                weights, maximum(exp(load(rows.given_logs, row) + tilts), rows.sizes.lightest), 0.0
            )
        store(fitted, 0, like(fitted, weights) / sums)
        u0, u1, u2, u3 = fitted[0], fitted[1], fitted[2], fitted[3]
        u4, u5, u6, u7 = fitted[4], fitted[5], fitted[6], fitted[7]
        for k in range(0, width, LANES):
            upper = load(column_sums, k) + u0 * load(block, k) + u1 * load(block, k + width)
            upper = upper + u2 * load(block, k + 2 * width) + u3 * load(block, k + 3 * width)
            upper = upper + u4 * load(block, k + 4 * width) + u5 * load(block, k + 5 * width)
            store(column_sums, k, upper + u6 * load(block, k + 6 * width) + u7 * load(block, k + 7 * width))


@compiled
def _read_rows(rows: Side, kernel: Kernel, width: int, eps: float) -> None:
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
def _read_columns(columns: Side, kernel: Kernel, swept: Pointer) -> tuple[float, float]:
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


@compiled
def _exact_fit(matrix: Matrix, side: Side, own: int, other: Side) -> float:
    """The potential that fits the bin `own` to the kernel's `shifts` on `other`; infinite if it can reach no bin."""
    kernel, state = matrix.kernel, matrix.pair.state
    peak = matrix.spec.exponents(side, own, other, -1 / state.eps, kernel.shifts, kernel.exponents)
    sums = like(kernel.entries, 0.0)
    for k in range(0, other.sizes.occupied, LANES):
        sums += exp(like(kernel.entries, load(kernel.exponents, k) - peak))
    return -peak - math.log(total(sums)) if peak > NOTHING else math.inf

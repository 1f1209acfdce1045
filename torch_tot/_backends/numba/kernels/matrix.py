"""Sweeps on a stored kernel: the cost between the occupied bins, exponentiated around recent potentials.

The kernel is the plan of those potentials over the product of the weights, so all its sums are near 1 whatever the
weights and eps are. It is built again when the potentials have drifted from it. While they are near 0, the
`Exponentials` that a batch shares serve as well. Of a kernel that is too large, the first rows are stored and each
sweep builds the others again, so that the time grows smoothly with the size.

The costs are a named tuple with these methods, and perhaps with some of the `replaceable` ones below:

    exponents(side, own, other, scale, shifts, out)  `out = shifts + scale·cost` from the bin `own` of `side` to the
                                                     occupied bins of `other`. Returns the largest.
    is_symmetric(pair)                               Whether the pair's square matrix equals its transpose.
"""

import functools
import math
from typing import Any, NamedTuple

from ..runtime.elementary import exp
from ..runtime.functions import FIRST, compiled, replaceable, with_methods
from ..runtime.memory import Pointer, at, padded, whole_lanes
from ..runtime.simd import LANES, like, load, maximum, minimum, smallest, store, total
from ..runtime.system import check_signals
from ..runtime.team import MOST_CHUNKS, share
from ..runtime.vectors import add_multiple, copy, fill, largest_size
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair
from ..solver.problems import has_slow_columns
from ..solver.schedule import measured_range
from ..solver.side import NOTHING, Side, relaxation, reweight, reweight_part
from .exponentials import NO_EXPONENTIALS, NO_STAGE, Exponentials
from .scalings import BLOCK_ROWS, TINY, Kernel, fit_rows, new_kernel, read_columns, read_rows

# How far a potential may drift. Within this, what `exp` rounds to 0 cannot show in a row's sum, nor in a column's
# unless that is under `_STARVED`; such a column is fitted from the cost itself.
_DRIFT, _STARVED = 25.0, 1e-15
_LEAST_RATIO, _LARGEST_RATIO = math.exp(-_DRIFT), math.exp(_DRIFT)
# A chunk of fewer entries is not worth handing to another thread.
CHUNK_ENTRIES = 2**15
# The steps that threads share. The costs number their own from the last.
_BUILD, _FIT, FIRST_COST_STEP = range(3)


def stored(
    costs: Any,
    variant: Any,
    height: int,
    width: int,
    precision: type,
    *,
    shared: Exponentials | None = None,
    kept_pairs: int | None = None,
) -> KernelSpec:
    """The kernel of `costs`, whose types depend on `variant` alone. It keeps all its entries, or up to `kept_pairs`."""
    whole = padded(height) * padded(width)
    kept = whole if kept_pairs is None else min(kept_pairs, whole)
    return KernelSpec(
        structure=functools.partial(Matrix, shared or NO_EXPONENTIALS[precision]),
        numbers=costs,
        allocate=lambda: new_kernel(height, width, precision, kept),
        precision=precision,
        variant=(type(costs), variant, precision),
        shape=(height, width, kept),
        entries=height * width,
        longest=max(height, width),
        memory=height * width,
    )


@replaceable
def prepare_costs(self: Any, matrix: "Matrix") -> None:
    """Get ready for the matrix's pair. Work may be shared out in steps from `FIRST_COST_STEP` on."""


@replaceable
def run_cost_chunk(self: Any, pair: Pair, step: int, chunk: int) -> None:
    """Run one chunk of such a step."""


@replaceable
def fetch_costs(self: Any, pair: Pair, chunk: int, first: int, last: int) -> None:
    """Get ready for a chunk that is about to ask for these rows, which are at most `BLOCK_ROWS` and are not kept."""


@with_methods
class Matrix(NamedTuple):
    """The structure (see `pair.py`) of any `costs`."""

    shared: Exponentials
    costs: Any
    pair: Pair
    kernel: Kernel

    def begin(self) -> None:
        state, rows, columns = self.kernel.state, self.pair.rows.sizes.occupied, self.pair.columns.sizes.occupied
        wanted = min(max(rows * columns // CHUNK_ENTRIES, 1), MOST_CHUNKS)
        state.chunk_rows = whole_lanes((rows + wanted - 1) // wanted)
        state.chunks = (rows + state.chunk_rows - 1) // state.chunk_rows
        state.kept_rows = min(self.kernel.kept_pairs // (LANES * whole_lanes(columns)) * LANES, whole_lanes(rows))
        state.built_eps, state.has_dead_bin, state.may_pick = 0.0, 0, 1
        prepare_costs(self.costs, self)

    def measured_range(self) -> float:
        return measured_range(self.costs)

    def has_slow_columns(self) -> bool:
        return has_slow_columns(self.costs)

    def sweep_work(self) -> float:
        return 2.0 * whole_lanes(self.pair.rows.sizes.occupied) * whole_lanes(self.pair.columns.sizes.occupied)

    def is_symmetric(self) -> bool:
        return self.costs.is_symmetric(self.pair)

    def row_exponents(self, row: int, shifts: Pointer, out: Pointer) -> float:
        pair = self.pair
        return self.costs.exponents(pair.rows, pair.rows.bins[row], pair.columns, -1 / pair.state.eps, shifts, out)

    def sweep(self, trial: Pointer, swept: Pointer, repeats: int) -> float:
        pair, kernel = self.pair, self.kernel
        rows, columns, count, eps = pair.rows, pair.columns, pair.columns.sizes.occupied, pair.state.eps
        reweight(columns, trial, eps)
        while not _fit(self, trial, swept, repeats):
            kernel.state.may_pick, kernel.state.built_eps = 0, 0.0
        read_rows(rows, kernel, count, eps)
        error, least_sum = read_columns(columns, kernel, swept)
        if least_sum < _STARVED:
            add_multiple(pair.rows.potentials, 1.0, pair.rows.logs, kernel.shifts, pair.rows.sizes.occupied)
            for k in range(count):
                if kernel.column_sums[k] < _STARVED:
                    swept[k] = _exact_fit(self, columns, columns.bins[k], rows)
                    kernel.state.has_dead_bin |= swept[k] == math.inf
        return math.inf if kernel.state.has_dead_bin else error

    def run_chunk(self, step: int, chunk: int) -> None:
        pair, kernel, state = self.pair, self.kernel, self.kernel.state
        if step >= FIRST_COST_STEP:
            run_cost_chunk(self.costs, pair, step, chunk)
            return
        start, width = chunk * state.chunk_rows, whole_lanes(pair.columns.sizes.occupied)
        stop = min(start + state.chunk_rows, whole_lanes(pair.rows.sizes.occupied))
        column_sums, first_passing = at(kernel.column_sums, chunk * kernel.length), max(start, state.kept_rows)
        if step == _FIT:
            fill(column_sums, TINY, width)
        elif not pair.rows.sizes.is_soft:
            # Only a soft side needs the origins of all rows before it is fitted.
            stop = min(stop, state.kept_rows)
        if first_passing < stop:
            check_signals()  # A sweep that builds most of its rows can take minutes.
        for row in range(start, stop, LANES):
            is_kept = row < state.kept_rows
            block = at(kernel.entries, row * width) if is_kept else at(kernel.passing, chunk * LANES * kernel.length)
            if not is_kept and (row - first_passing) % BLOCK_ROWS == 0:
                fetch_costs(self.costs, pair, chunk, row, min(row + BLOCK_ROWS, stop, pair.rows.sizes.occupied))
            for lane in range(LANES if step == _BUILD or not is_kept else 0):
                _build_row(self, row + lane, chunk, at(block, lane * width))
            if step == _FIT:
                fit_rows(kernel, pair.rows, row, block, width, column_sums)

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
def _build_row(matrix: Matrix, row: int, chunk: int, out: Pointer) -> None:
    """One row of the kernel, around the potential that fits it to the `shifts`."""
    pair, kernel, columns = matrix.pair, matrix.kernel, matrix.pair.columns
    if kernel.state.stage != NO_STAGE:
        matrix.shared.pick(kernel.state.stage, pair.rows, row, columns, out)
        return
    exponents, peak = at(kernel.exponents, chunk * kernel.length), math.inf
    if row < pair.rows.sizes.occupied:
        peak = matrix.row_exponents(row, kernel.shifts, exponents)
    if peak < NOTHING:
        kernel.state.has_dead_bin = 1
    kernel.row_origins[row] = -peak if peak < math.inf else 0.0
    count, logs = columns.sizes.occupied, columns.logs
    # Two loops: with a shorter chain of steps in each, the processor overlaps more of them.
    for k in range(0, count, LANES):
        store(out, k, load(exponents, k) - peak - load(logs, k))
    for k in range(count, whole_lanes(count)):
        out[k] = -math.inf
    for k in range(0, count, LANES):
        store(out, k, exp(load(out, k)))


@compiled
def _fit(matrix: Matrix, trial: Pointer, drifts: Pointer, repeats: int) -> bool:
    """Leave the sums of a sweep in the kernel. False if it was picked, and a row's potential is too far from 0."""
    pair, kernel = matrix.pair, matrix.kernel
    rows, columns, count = pair.rows, pair.columns, pair.columns.sizes.occupied
    add_multiple(trial, -1.0, kernel.column_origins, drifts, count)
    if kernel.state.built_eps != pair.state.eps or largest_size(drifts, count) > _DRIFT:
        _build(matrix, trial)
        add_multiple(trial, -1.0, kernel.column_origins, drifts, count)
    if kernel.state.kept_rows < rows.sizes.occupied:
        add_multiple(kernel.column_origins, 1.0, columns.logs, kernel.shifts, count)
    kernel.state.row_softness = relaxation(rows, FIRST, pair.state.eps)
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
def _exact_fit(matrix: Matrix, side: Side, own: int, other: Side) -> float:
    """The potential that fits the bin `own` to the kernel's `shifts` on `other`; infinite if it can reach no bin."""
    kernel, state = matrix.kernel, matrix.pair.state
    peak = matrix.costs.exponents(side, own, other, -1 / state.eps, kernel.shifts, kernel.exponents)
    sums = like(kernel.entries, 0.0)
    for k in range(0, other.sizes.occupied, LANES):
        sums += exp(like(kernel.entries, load(kernel.exponents, k) - peak))
    return -peak - math.log(total(sums)) if peak > NOTHING else math.inf

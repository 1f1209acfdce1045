"""The kernel of a matrix that many problems share, exponentiated once. Each problem only picks its bins out of it."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.elementary import exp, log
from ..runtime.functions import FIRST, compiled, with_methods
from ..runtime.memory import Pointer, at, padded
from ..runtime.simd import LANES, doubles, gather, largest, like, load, maximum, store, where_positive
from ..solver.schedule import first_eps
from ..solver.side import LOG_ZERO, Side

# Smaller exponents give 0, as they do in `exp`.
_LEAST_EXPONENT: dict[type, float] = {np.float32: -80.0, np.float64: -690.0}
# Sums start at the first number, so that none is subnormal. One under the second may have lost too much to count.
_TINY, _LEAST_SUM = 1e-36, 1e-24
# Sharing pays while the problems' own kernels would have this many times the entries, and the lines stay in cache.
_WORTH, _LONGEST = 8, 1024
NO_STAGE = -1


@with_methods
class Exponentials(NamedTuple):
    """`exp((low − cost)/eps)` as `(stages, 2, length, length)`: for each `eps`, the matrix and its transpose."""

    entries: Pointer
    eps: Pointer
    stages: int
    length: int
    low: float

    def stage_of(self, eps: float) -> int:
        """Where this eps is, or `NO_STAGE`."""
        for stage in range(self.stages):
            if self.eps[stage] == eps:
                return stage
        return NO_STAGE

    def line(self, stage: int, side: Side, own: int) -> Pointer:
        """The entries from the bin `own` of `side` to all bins of the other."""
        return at(self.entries, ((2 * stage + side.sizes.axis) * self.length + own) * self.length)

    def pick(self, stage: int, rows: Side, row: int, columns: Side, out: Pointer) -> None:
        """One row between the occupied bins. Its last entry fills up the lanes."""
        line = self.line(stage, rows, rows.bins[row])
        if columns.sizes.occupied == columns.sizes.bins:
            for k in range(0, columns.sizes.occupied, LANES):
                store(out, k, load(line, k))
        else:
            for k in range(0, columns.sizes.occupied, LANES):
                store(out, k, gather(line, columns.bins, k, 1))

    def fit(self, stage: int, side: Side, other: Side, shifts: Pointer, scalings: Pointer, out: Pointer) -> None:
        """`out = −log Σ exp(shifts − cost/eps)` at all bins of `side`; infinite where the sum may have underflowed."""
        peak = _exponentiate(shifts, other.sizes.occupied, scalings)
        first, level, bins = self.line(stage, other, FIRST), self.low / self.eps[stage], other.bins
        for k in range(0, side.sizes.bins, LANES):
            s0 = s1 = s2 = s3 = like(first, _TINY)
            for own in range(0, other.sizes.occupied, 4):
                s0 += scalings[own] * load(first, bins[own] * self.length + k)
                s1 += scalings[own + 1] * load(first, bins[own + 1] * self.length + k)
                s2 += scalings[own + 2] * load(first, bins[own + 2] * self.length + k)
                s3 += scalings[own + 3] * load(first, bins[own + 3] * self.length + k)
            sums = (s0 + s1) + (s2 + s3)
            store(out, k, where_positive(doubles(sums) - _LEAST_SUM, level - peak - log(sums), math.inf))


@compiled
def _exponentiate(shifts: Pointer, count: int, out: Pointer) -> float:
    """`out = exp(shifts − peak)`. Returns the peak."""
    peaks = doubles(LOG_ZERO)
    for k in range(0, count, LANES):
        peaks = maximum(load(shifts, k), peaks)
    peak = largest(peaks)
    for k in range(0, count, LANES):
        store(out, k, exp(load(shifts, k) - peak))
    return peak


NO_EXPONENTIALS = {kind: Exponentials(np.empty(0, kind), np.empty(0), 0, 0, 0.0) for kind in _LEAST_EXPONENT}


def is_worth_sharing(shape: tuple[int, ...], weights: np.ndarray, problems: int) -> bool:
    """For so many problems on a matrix of this shape, between histograms like the rows of `weights`."""
    length = padded(max(shape))
    if problems < _WORTH or length > _LONGEST:
        return False
    return problems * (int(np.count_nonzero(weights != 0)) / len(weights)) ** 2 >= _WORTH * length**2


def exponentiate(matrix: np.ndarray, eps: float, cost_range: float, precision: type) -> Exponentials:
    """At `eps`, and where the eps schedule starts for a cost of this `cost_range`."""
    (height, width), length, low = matrix.shape, padded(max(matrix.shape)), float(matrix.min())
    stages = np.array(sorted({eps, first_eps(eps, cost_range)}))
    entries: np.ndarray = np.zeros((len(stages), 2, length, length), precision)
    with np.errstate(all="ignore"):
        exponents = np.subtract(low, matrix, dtype=np.float64) / stages[:, None, None]
        entries[:, 0, :height, :width] = np.where(exponents > _LEAST_EXPONENT[precision], np.exp(exponents), 0.0)
    entries[:, 1] = entries[:, 0].transpose(0, 2, 1)
    return Exponentials(entries, stages, len(stages), length, low)

"""One side of a problem: the bins that have mass, and what its potentials mean for them.

A side holds one marginal, or several as `parts` end to end. Potentials `h` are in units of eps. A marginal that is only
penalised, at the price `rho`, is held to the reweighted histogram `softmax(log(given) − relaxation·h)` with
`relaxation = eps/(eps + rho)`. So a structure fits it like any other, and calls `reweight` when its potentials have
changed.
"""

import math
from typing import NamedTuple

import numpy as np

from ...constants import SINGLE_LIGHTEST
from ..runtime.elementary import exp, log
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, Record, new_record, padded, record, scratch, whole_lanes
from ..runtime.simd import LANES, doubles, largest, load, magnitude, maximum, store, total, where_positive

# The logarithm of zero, and the level under which a logarithm counts as that.
LOG_ZERO, NOTHING = -1e300, -1e290
DOUBLE_RESOLUTION = 2.0**-52
# Lighter bins iterate at this weight.
LIGHTEST: dict[type, float] = {np.float32: SINGLE_LIGHTEST, np.float64: 1e-110}
# Exponents under this are summed as a series, since the logarithm of their mean would lose its digits.
_SLIGHT = 1e-3

_SIZES = record(occupied=int, bins=int, axis=int, place=int, parts=int, is_soft=int, lightest=float)


class Side(NamedTuple):
    """Vectors run over the occupied bins of each part, and on to whole lanes with weight 0.

    Attributes:
        sizes: Where the `occupied` bins end, and of the last part: how many `bins` it has, which `axis` of the cost it
            is, and its `place` in the cost's batch. Then the number of `parts`, and whether one `is_soft`.
        bins: The occupied bins, and after them the last one again.
        weights: What the marginal is held to, and `logs` their logarithms.
        given: The weights before reweighting, and `given_logs` theirs. Only a soft side has them.
        starts: Where each part begins, and then where the last one's lanes end.
        rho: For each part; infinite where it is a constraint.
    """

    sizes: Record
    bins: Pointer
    weights: Pointer
    logs: Pointer
    potentials: Pointer
    given: Pointer
    given_logs: Pointer
    starts: Pointer
    rho: Pointer


def new_side(longest: int, precision: type, parts: int) -> Side:
    """Memory for up to `longest` entries in all, in so many parts."""
    length, sizes = padded(longest + 1), new_record(_SIZES)
    sizes["lightest"] = LIGHTEST[precision]
    bins, starts = scratch(length, dtype=np.int64), scratch(parts + 1, dtype=np.int64)
    weights, logs, potentials, given, given_logs = (scratch(length) for _ in range(5))
    return Side(sizes, bins, weights, logs, potentials, given, given_logs, starts, rho=scratch(parts))


@compiled
def count_occupied(weights: Pointer, bins: int) -> int:
    """How many bins have mass."""
    count = 0
    for k in range(bins):
        count += weights[k] > 0
    return count


@compiled
def load_part(side: Side, part: int, weights: Pointer, bins: int, rho: float) -> None:
    """Take in a histogram that sums to 1, as the side's last part."""
    start = stop = side.starts[part]
    for k in range(bins):
        side.bins[stop], side.weights[stop] = k, weights[k]
        stop += weights[k] > 0
    for k in range(stop, whole_lanes(stop)):
        side.bins[k], side.weights[k] = side.bins[stop - 1], 0.0
    for k in range(start, stop, LANES):
        given = load(side.weights, k)
        floored = maximum(given, side.sizes.lightest)
        logs = where_positive(given, log(floored), LOG_ZERO)
        store(side.weights, k, where_positive(given, floored, 0.0))
        store(side.logs, k, logs)
        if rho < math.inf:
            store(side.given, k, given)
            store(side.given_logs, k, where_positive(given, log(given), LOG_ZERO))
    side.starts[part + 1], side.rho[part] = whole_lanes(stop), rho
    side.sizes.is_soft = rho < math.inf or (part > 0 and side.sizes.is_soft != 0)
    side.sizes.occupied, side.sizes.bins, side.sizes.parts = stop, bins, part + 1


@compiled
def relaxation(side: Side, part: int, eps: float) -> float:
    """From 0 for a constraint to 1 for a free marginal."""
    return eps / (eps + side.rho[part])


@compiled
def part_mean(side: Side, part: int, weights: Pointer, values: Pointer) -> float:
    """The inner product over one part."""
    sums = doubles(0.0)
    for k in range(side.starts[part], side.starts[part + 1], LANES):
        sums += load(weights, k) * load(values, k)
    return total(sums)


@compiled
def soft_mean(side: Side, part: int, potentials: Pointer, eps: float) -> float:
    """A part's term of the dual, `−log Σ given·exp(−relaxation·potentials) / relaxation`.

    For a constraint, the mean.
    """
    rate, start, stop = relaxation(side, part, eps), side.starts[part], side.starts[part + 1]
    mean = part_mean(side, part, side.given if rate else side.weights, potentials)
    if rate == 0:
        return mean
    reach, series, peaks = doubles(0.0), doubles(0.0), doubles(LOG_ZERO)
    for k in range(start, stop, LANES):
        given = load(side.given, k)
        exponents = where_positive(given, rate * (mean - load(potentials, k)), 0.0)
        reach, peaks = maximum(magnitude(exponents), reach), maximum(exponents + load(side.given_logs, k), peaks)
        series += (
            given * exponents * exponents * (1 / 2 + exponents * (1 / 6 + exponents * (1 / 24 + exponents * (1 / 120))))
        )
    if largest(reach) < _SLIGHT:
        return mean - math.log1p(total(series)) / rate
    peak, sums = largest(peaks), doubles(0.0)
    for k in range(start, stop, LANES):
        sums += exp(rate * (mean - load(potentials, k)) + load(side.given_logs, k) - peak)
    return mean - (peak + math.log(total(sums))) / rate


@compiled
def reweight_part(side: Side, part: int, potentials: Pointer, eps: float) -> float:
    """Set the weights that a soft part is held to at these potentials. Returns its `soft_mean`."""
    rate, level, floor = (
        relaxation(side, part, eps),
        soft_mean(side, part, potentials, eps),
        math.log(side.sizes.lightest),
    )
    for k in range(side.starts[part], side.starts[part + 1] if rate else 0, LANES):
        given = load(side.given, k)
        logs = maximum(load(side.given_logs, k) + rate * (level - load(potentials, k)), floor)
        store(side.logs, k, where_positive(given, logs, LOG_ZERO))
        store(side.weights, k, where_positive(given, exp(logs), 0.0))
    return level


@compiled
def reweight(side: Side, potentials: Pointer, eps: float) -> None:
    """`reweight_part` for every part."""
    for part in range(side.sizes.parts if side.sizes.is_soft else 0):
        reweight_part(side, part, potentials, eps)


@compiled
def dual_term(side: Side, potentials: Pointer, eps: float) -> float:
    """The side's share of the dual objective of a plan of mass 1."""
    term = 0.0
    for part in range(side.sizes.parts):
        term += soft_mean(side, part, potentials, eps)
    return term


@compiled
def centre(side: Side, values: Pointer) -> None:
    """Take each part's mean out of `values`, and make them 0 where there is no bin."""
    for part in range(side.sizes.parts):
        mean = part_mean(side, part, side.weights, values)
        for k in range(side.starts[part], side.starts[part + 1], LANES):
            store(values, k, where_positive(load(side.weights, k), load(values, k) - mean, 0.0))


@compiled
def mean_size(side: Side) -> float:
    """The weighted mean of the absolute potentials."""
    sums = doubles(0.0)
    for k in range(0, side.sizes.occupied, LANES):
        sums += load(side.weights, k) * magnitude(load(side.potentials, k))
    return total(sums)

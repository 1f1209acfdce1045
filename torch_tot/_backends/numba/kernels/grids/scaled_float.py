"""Wide numbers, `value·2**power` with a whole `power`: the range of logarithms, at nearly the price of plain sums.

Adding two takes a few bit operations where logarithms take an exponential. And float32 loses none of a value's digits
to the size of its power, as long as it counts that power exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.elementary import binary_exponent, exp, log, power_of_two
from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, Lanes, doubles, like, load, maximum, minimum, store, store_apart

LOG_2 = math.log(2)
# The power of the number zero. A few of them still add up to a finite one.
ZERO_POWER: dict[type, float] = {np.float32: -1e30, np.float64: -1e300}
# Adding this and taking it away rounds a float64 to a whole number.
_ROUNDER = 1.5 * 2.0**52


class ScaledFloat(NamedTuple):
    """An array of wide numbers, whose values are between ½ and 2 unless they are partial sums."""

    values: Pointer
    powers: Pointer


@compiled
def part(numbers: ScaledFloat, start: int) -> ScaledFloat:
    """The array from `start` on."""
    return ScaledFloat(at(numbers.values, start), at(numbers.powers, start))


@compiled
def widen(logs: Pointer, count: int, shift: float, zero: float, out: ScaledFloat) -> None:
    """`out = exp(logs) / 2**shift`, on to whole lanes."""
    for k in range(0, count, LANES):
        bits = minimum(maximum(load(logs, k) * (1 / LOG_2), zero), -zero)
        powers = (bits + _ROUNDER) - _ROUNDER
        store(out.powers, k, powers - shift)
        store(out.values, k, exp(like(out.values, minimum(maximum(bits - powers, -0.5), 0.5) * LOG_2)))


@compiled
def logarithm(values: Lanes, powers: Lanes, shift: float) -> Lanes:
    """The inverse of `widen`."""
    return (doubles(powers) + shift) * LOG_2 + log(values)


@compiled
def store_sums(out: ScaledFloat, start: int, count: int, sums: Lanes, powers: Lanes) -> None:
    """Write the first `count` of the positive numbers `sums·2**powers`, and nothing past them."""
    excess = binary_exponent(sums)
    values, powers = sums * power_of_two(0.0 - excess), powers + excess
    if count >= LANES:
        store(out.values, start, values)
        store(out.powers, start, powers)
    else:
        store_apart(at(out.values, start), 1, values, count)
        store_apart(at(out.powers, start), 1, powers, count)

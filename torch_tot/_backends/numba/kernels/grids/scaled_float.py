"""Wide numbers, `value·2**power` with a whole `power`: the range of logarithms, at nearly the price of plain sums.

Adding two takes a few bit operations where logarithms take an exponential. And float32 loses none of a value's digits
to the size of its power, as long as it counts that power exactly.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ...runtime.elementary import exp, log
from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, Lanes, LanesType, doubles, like, load, maximum, minimum, store, store_apart

LOG_2 = math.log(2)
# The power of the number zero. A few of them still add up to a finite one.
ZERO_POWER: dict[type, float] = {np.float32: -1e30, np.float64: -1e300}
# Factors under 2 to this power are raised to it. No sum can tell, and no product is subnormal.
_LEAST_POWER = {32: -60, 64: -200}
_FORMATS: dict[int, Any] = {32: np.finfo(np.float32), 64: np.finfo(np.float64)}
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
    excess = _binary_exponent(sums)
    values, powers = sums * power_of_two(0.0 - excess), powers + excess
    if count >= LANES:
        store(out.values, start, values)
        store(out.powers, start, powers)
    else:
        store_apart(at(out.values, start), 1, values, count)
        store_apart(at(out.powers, start), 1, powers, count)


class _Bits:
    """Emits operations on the bits of a float, or of lanes of floats."""

    def __init__(self, context: Any, kind: Any) -> None:
        self.is_lanes = isinstance(kind, LanesType)
        self.width = (kind.dtype if self.is_lanes else kind).bitwidth
        self.reals = context.get_value_type(kind)
        self.integers = ir.VectorType(ir.IntType(self.width), LANES) if self.is_lanes else ir.IntType(self.width)
        self.digits = int(_FORMATS[self.width].nmant)
        # A power plus this has the biased exponent of 2**power in its lowest bits.
        self.carrier = 2.0**self.digits + int(_FORMATS[self.width].maxexp) - 1

    def real(self, number: float) -> Any:
        return self.reals([float(number)] * LANES if self.is_lanes else float(number))

    def integer(self, number: int) -> Any:
        return self.integers([number] * LANES if self.is_lanes else number)


@intrinsic
def power_of_two(_: Any, powers: Any) -> Any:
    """`2**powers` of a whole float or lanes of them, but never less than a negligible positive number."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        bits = _Bits(context, powers)
        least = bits.real(_LEAST_POWER[bits.width])
        raised = builder.select(builder.fcmp_ordered(">", given[0], least), given[0], least)
        carried = builder.bitcast(builder.fadd(raised, bits.real(bits.carrier)), bits.integers)
        return builder.bitcast(builder.shl(carried, bits.integer(bits.digits)), bits.reals)

    return powers(powers), generate


@intrinsic
def _binary_exponent(_: Any, values: Any) -> Any:
    """`floor(log2(values))` of positive lanes."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        bits = _Bits(context, values)
        biased = builder.lshr(builder.bitcast(given[0], bits.integers), bits.integer(bits.digits))
        carried = builder.or_(biased, builder.bitcast(bits.real(2.0**bits.digits), bits.integers))
        return builder.fsub(builder.bitcast(carried, bits.reals), bits.real(bits.carrier))

    return values(values), generate


@intrinsic
def lane_numbers(_: Any, pointer: Any) -> Any:
    """0, 1, 2... in the type that `pointer` points to."""
    kind = LanesType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return context.get_value_type(kind)([float(lane) for lane in range(LANES)])

    return kind(pointer), generate

"""`exp`, `log`, powers of two and the square root on lanes, which LLVM would otherwise compute one number at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .emit import INT, call
from .simd import DOUBLES, FUSED, LANES, LanesType, convert

# log(2) in two parts. The first has so few digits that its product with an exponent is exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.693359375, -2.1219444005469058e-4


@dataclass(frozen=True)
class _Format:
    """The limits of one floating-point type.

    Attributes:
        reach: Outside `±reach`, `exp` gives 0 or saturates, which keeps subnormal numbers out.
        exp_terms: The length of the series for `exp`. `log_terms` is that for `log`.
        least_power: `power_of_two` gives at least 2 to this power. No sum can tell, and no product is subnormal.
    """

    real: type
    integer: type
    reach: float
    exp_terms: int
    log_terms: int
    least_power: int


_FORMATS = {
    32: _Format(np.float32, np.int32, reach=80.0, exp_terms=7, log_terms=5, least_power=-60),
    64: _Format(np.float64, np.int64, reach=690.0, exp_terms=14, log_terms=11, least_power=-200),
}


class _Writer:
    """Emits arithmetic on floats of one type, in lanes or alone, where an operand may be a Python number."""

    def __init__(self, context: Any, builder: Any, kind: Any) -> None:
        self.is_lanes = isinstance(kind, LanesType)
        width = (kind.dtype if self.is_lanes else kind).bitwidth
        self.builder, self.format, self.reals = builder, _FORMATS[width], context.get_value_type(kind)
        self.integers = ir.VectorType(ir.IntType(width), LANES) if self.is_lanes else ir.IntType(width)
        self.digits = int(np.finfo(self.format.real).nmant)
        # A whole power plus this has the biased exponent of 2**power in its lowest bits.
        self.carrier = 2.0**self.digits + int(np.finfo(self.format.real).maxexp) - 1

    def real(self, value: Any) -> Any:
        return value if isinstance(value, ir.Value) else self._constant(self.reals, float(self.format.real(value)))

    def integer(self, value: int) -> Any:
        return self._constant(self.integers, value)

    def _constant(self, kind: Any, value: float) -> Any:
        return kind([value] * LANES if self.is_lanes else value)

    def add(self, first: Any, second: Any) -> Any:
        return self.builder.fadd(self.real(first), self.real(second), flags=FUSED)

    def times(self, first: Any, second: Any) -> Any:
        return self.builder.fmul(self.real(first), self.real(second), flags=FUSED)

    def polynomial(self, variable: Any, coefficients: list[float]) -> Any:
        result = self.real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = self.add(self.times(result, variable), coefficient)
        return result


def _generate_exp(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    write = _Writer(context, builder, signature.args[0])
    reach = write.real(write.format.reach)
    in_range = builder.fcmp_ordered(">", values[0], write.real(-write.format.reach))
    argument = builder.select(builder.fcmp_ordered("<", values[0], reach), values[0], reach)
    # Adding this rounds to an integer, and leaves that integer in the lowest bits.
    rounder = 1.5 * 2.0**write.digits
    rounded = write.add(write.times(argument, 1 / math.log(2)), rounder)
    power = write.add(rounded, -rounder)
    rest = write.add(write.times(power, -_LOG_2_TAIL), write.add(write.times(power, -_LOG_2_HEAD), argument))
    series = write.polynomial(rest, [1 / math.factorial(k) for k in range(write.format.exp_terms)])
    exponent = builder.shl(builder.bitcast(rounded, write.integers), write.integer(write.digits))
    result = builder.bitcast(builder.add(builder.bitcast(series, write.integers), exponent), write.reals)
    return builder.select(in_range, result, write.real(0))


def _generate_log(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    write, wide = _Writer(context, builder, signature.args[0]), _Writer(context, builder, DOUBLES)
    bits, digits = builder.bitcast(values[0], write.integers), write.integer(write.digits)
    # The argument is 2**power times a fraction between √½ and √2, whose logarithm is 2·artanh(ratio).
    root_half = int(write.format.real(math.sqrt(0.5)).view(write.format.integer))
    power = builder.ashr(builder.sub(bits, write.integer(root_half)), digits)
    fraction = builder.bitcast(builder.sub(bits, builder.shl(power, digits)), write.reals)
    ratio = builder.fdiv(write.add(fraction, -1), write.add(fraction, 1))
    series = write.polynomial(write.times(ratio, ratio), [2 / (2 * k + 1) for k in range(write.format.log_terms)])
    rest = convert(context, builder, write.times(series, ratio), signature.args[0], DOUBLES)
    short = builder.trunc(power, ir.VectorType(INT, LANES))
    return wide.add(wide.times(builder.sitofp(short, wide.reals), math.log(2)), rest)


@intrinsic
def exp(_: Any, values: Any) -> Any:
    """The exponential, in the argument's type. It is 0 for NaN, and under e^-80 in float32 or e^-690 in float64."""
    return values(values), _generate_exp


@intrinsic
def log(_: Any, values: Any) -> Any:
    """The logarithm of positive, normal numbers. It is float64, so that a large one loses none of its digits."""
    return DOUBLES(values), _generate_log


@intrinsic
def power_of_two(_: Any, powers: Any) -> Any:
    """`2**powers` of a whole float or lanes of them, but never less than a negligible positive number."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        write = _Writer(context, builder, powers)
        least = write.real(write.format.least_power)
        raised = builder.select(builder.fcmp_ordered(">", given[0], least), given[0], least)
        carried = builder.bitcast(builder.fadd(raised, write.real(write.carrier)), write.integers)
        return builder.bitcast(builder.shl(carried, write.integer(write.digits)), write.reals)

    return powers(powers), generate


@intrinsic
def binary_exponent(_: Any, values: Any) -> Any:
    """`floor(log2(values))` of positive lanes."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        write = _Writer(context, builder, values)
        biased = builder.lshr(builder.bitcast(given[0], write.integers), write.integer(write.digits))
        carried = builder.or_(biased, builder.bitcast(write.real(2.0**write.digits), write.integers))
        return builder.fsub(builder.bitcast(carried, write.reals), write.real(write.carrier))

    return values(values), generate


@intrinsic
def square_root(_: Any, values: Any) -> Any:
    """The square root, in the argument's type."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return call(builder, f"llvm.sqrt.v{LANES}f{values.dtype.bitwidth}", given[0].type, given[0])

    return values(values), generate

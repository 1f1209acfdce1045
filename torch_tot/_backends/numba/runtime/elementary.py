"""`exp`, `log` and the square root on lanes, which LLVM would otherwise compute one number at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import DOUBLES, FUSED, LANES, LanesType, convert

# log(2) in two parts. The first has so few digits that its product with an exponent is exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.693359375, -2.1219444005469058e-4


@dataclass(frozen=True)
class _Format:
    """Outside `±reach`, `exp` gives 0 or saturates, which keeps subnormal numbers out. The rest are series' lengths."""

    real: type
    integer: type
    reach: float
    exp_terms: int
    log_terms: int


_FORMATS = {32: _Format(np.float32, np.int32, 80.0, 7, 5), 64: _Format(np.float64, np.int64, 690.0, 14, 11)}


class _Writer:
    """Emits arithmetic on lanes of one type, where an operand may be a Python number."""

    def __init__(self, context: Any, builder: Any, kind: LanesType) -> None:
        self.builder, self.format = builder, _FORMATS[kind.dtype.bitwidth]
        self.reals, self.integers = context.get_value_type(kind), ir.VectorType(ir.IntType(kind.dtype.bitwidth), LANES)
        self.digits = int(np.finfo(self.format.real).nmant)

    def real(self, value: Any) -> Any:
        return value if isinstance(value, ir.Value) else self.reals([float(self.format.real(value))] * LANES)

    def integer(self, value: int) -> Any:
        return self.integers([value] * LANES)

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
    short = builder.trunc(power, ir.VectorType(ir.IntType(32), LANES))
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
def square_root(_: Any, values: Any) -> Any:
    """The square root, in the argument's type."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind, name = ir.FunctionType(given[0].type, [given[0].type]), f"llvm.sqrt.v{LANES}f{values.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

    return values(values), generate

"""Eight numbers as one value, so that vector instructions and the order of sums do not depend on the optimiser.

LLVM maps eight lanes onto the processor's registers. `+ - * /` take lanes of one type, or lanes and a number.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import signature as signature_of
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .emit import INT, advance, read, write

LANES = 8
# Fusing a product with a sum is the one liberty allowed: the others assume that nothing is infinite.
FUSED = ("contract",)

Lanes = Any
"""In annotations, a value of `LanesType`."""


class LanesType(types.Type):
    """Numba's type for `LANES` numbers of one `dtype`."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


DOUBLES = LanesType(types.float64)


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(order)), order))


def convert(context: Any, builder: Any, value: Any, source: types.Type, target: LanesType) -> Any:
    """Emits a number, or lanes of either width, as lanes of `target`."""
    vector = context.get_value_type(target)
    if not isinstance(source, LanesType):
        number = context.cast(builder, value, source, target.dtype)
        single = builder.insert_element(vector(ir.Undefined), number, INT(0))
        return _shuffle(builder, single, single, [0] * LANES)
    if source == target:
        return value
    return builder.fpext(value, vector) if target == DOUBLES else builder.fptrunc(value, vector)


def _common(*kinds: types.Type) -> LanesType | None:
    vectors = {kind for kind in kinds if isinstance(kind, LanesType)}
    return vectors.pop() if len(vectors) == 1 else None


def _elementwise(operation: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that applies `operation(builder, *operands)` once all operands have the result's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [convert(context, builder, *pair, signature.return_type) for pair in zip(values, signature.args)]
        return operation(builder, *operands)

    return generate


def _define_operator(instruction: str, *functions: Callable[..., Any]) -> None:
    generate = _elementwise(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=FUSED))
    for function in functions:
        type_callable(function)(lambda context: lambda left, right: _common(left, right))
        for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(function, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _sum(builder: Any, first: Any, second: Any) -> Any:
    return builder.fadd(first, second)


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    """The larger in each lane; `second` where either is NaN."""
    return signature_of(_common(first, second), first, second), _elementwise(_larger)


@intrinsic
def minimum(_: Any, first: Any, second: Any) -> Any:
    """The smaller in each lane; `second` where either is NaN."""
    return signature_of(_common(first, second), first, second), _elementwise(_smaller)


@intrinsic
def magnitude(_: Any, values: Any) -> Any:
    """The absolute values."""
    return values(values), _elementwise(lambda builder, lanes: _larger(builder, lanes, builder.fneg(lanes)))


@intrinsic
def where_positive(_: Any, test: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `test > 0`."""

    def select(builder: Any, tested: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", tested, tested.type([0.0] * LANES)), first, second)

    return test(test, chosen, otherwise), _elementwise(select)


@intrinsic
def doubles(_: Any, values: Any) -> Any:
    """A number in every lane, or lanes of either width, in float64."""
    return DOUBLES(values), _elementwise(lambda builder, lanes: lanes)


@intrinsic
def like(_: Any, pointer: Any, values: Any) -> Any:
    """A number in every lane, or lanes of either width, in the type that `pointer` points to."""
    return LanesType(pointer.dtype)(pointer, values), _second_converted


def _second_converted(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return convert(context, builder, values[1], signature.args[1], signature.return_type)


@intrinsic
def lane_numbers(_: Any, pointer: Any) -> Any:
    """0, 1, 2... in the type that `pointer` points to."""
    kind = LanesType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_value_type(kind)([float(lane) for lane in range(LANES)])

    return kind(pointer), generate


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    """`pointer[index : index + LANES]`."""
    kind = LanesType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(kind)
        return read(builder, advance(builder, values[0], vector.element, values[1]), vector, kind.dtype.bitwidth // 8)

    return kind(pointer, types.intp), generate


@intrinsic
def load_some(_: Any, pointer: Any, index: Any, count: Any) -> Any:
    """`pointer[index : index + count]`, with its last entry again in the other lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(ir.Undefined)
        number = lanes.type.element
        first, last = advance(builder, values[0], number, values[1]), builder.sub(values[2], values[2].type(1))
        for lane in range(LANES):
            offset = builder.select(builder.icmp_signed("<", last.type(lane), last), last.type(lane), last)
            lanes = builder.insert_element(
                lanes, read(builder, advance(builder, first, number, offset), number), INT(lane)
            )
        return lanes

    return LanesType(pointer.dtype)(pointer, types.intp, types.intp), generate


@intrinsic
def store(_: Any, pointer: Any, index: Any, values: Any) -> Any:
    """`pointer[index : index + LANES] = values`, which may be a number or lanes of either width."""
    kind = LanesType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        lanes = convert(context, builder, given[2], values, kind)
        write(builder, advance(builder, given[0], lanes.type.element, given[1]), lanes, kind.dtype.bitwidth // 8)

    return types.void(pointer, types.intp, values), generate


@intrinsic
def store_apart(_: Any, pointer: Any, stride: Any, values: Any, count: Any) -> Any:
    """`pointer[: count * stride : stride] = values[:count]`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        first, step, lanes, limit = given
        for lane in range(LANES):
            with builder.if_then(builder.icmp_signed("<", step.type(lane), limit), likely=True):
                address = advance(builder, first, lanes.type.element, builder.mul(step, step.type(lane)))
                write(builder, address, builder.extract_element(lanes, INT(lane)))

    return types.void(pointer, types.intp, values, types.intp), generate


@intrinsic
def gather(_: Any, pointer: Any, offsets: Any, index: Any, stride: Any) -> Any:
    """`pointer[stride * offsets[index : index + LANES]]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(ir.Undefined)
        number, integer = lanes.type.element, context.get_data_type(offsets.dtype)
        first = advance(builder, values[1], integer, values[2])
        for lane in range(LANES):
            offset = builder.mul(read(builder, advance(builder, first, integer, INT(lane)), integer), values[3])
            entry = read(builder, advance(builder, values[0], number, offset), number)
            lanes = builder.insert_element(lanes, entry, INT(lane))
        return lanes

    return LanesType(pointer.dtype)(pointer, offsets, types.intp, types.intp), generate


@intrinsic
def gather_square(_: Any, pointer: Any, offsets: Any, stride: Any, out: Any, step: Any) -> Any:
    """`store(out, k·step, gather(at(pointer, k), offsets, 0, stride))` for `LANES` values of `k`, by transposing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, places, apart, target, gap = values
        vector, integer = context.get_value_type(LanesType(pointer.dtype)), context.get_data_type(offsets.dtype)
        size, rows = pointer.dtype.bitwidth // 8, []
        for lane in range(LANES):
            offset = builder.mul(read(builder, advance(builder, places, integer, INT(lane)), integer), apart)
            rows.append(read(builder, advance(builder, source, vector.element, offset), vector, size))
        for bit in (1, 2, 4):
            lower = [LANES + k - bit if k & bit else k for k in range(LANES)]
            orders = {0: lower, bit: [k + bit for k in lower]}
            rows = [_shuffle(builder, rows[k & ~bit], rows[k | bit], orders[k & bit]) for k in range(LANES)]
        for k, lanes in enumerate(rows):
            write(builder, advance(builder, target, vector.element, builder.mul(gap, gap.type(k))), lanes, size)

    return types.void(pointer, offsets, types.intp, pointer, types.intp), generate


def _reduction(combine: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, half = values[0], LANES // 2
        while half:
            halves = (_shuffle(builder, lanes, lanes, list(range(start, start + half))) for start in (0, half))
            lanes, half = combine(builder, *halves), half // 2
        return context.cast(builder, builder.extract_element(lanes, INT(0)), signature.args[0].dtype, types.float64)

    return intrinsic(lambda _, values: (types.float64(values), generate))


total, largest, smallest = _reduction(_sum), _reduction(_larger), _reduction(_smaller)


@intrinsic
def totals(_: Any, group: Any) -> Any:
    """For a tuple of `LANES` values, the total of each in the lane of its position."""
    # The first two rounds stay within each half of a register, where shuffles are cheapest.
    evens, odds = [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15]
    halves = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        level = cgutils.unpack_tuple(builder, values[0], LANES)
        for orders in ((evens, odds), (evens, odds), halves):
            pairs = zip(level[::2], level[1::2])
            level = [builder.fadd(*(_shuffle(builder, *pair, order) for order in orders)) for pair in pairs]
        return level[0]

    return group.dtype(group), generate

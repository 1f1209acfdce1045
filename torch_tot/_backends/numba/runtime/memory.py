"""Arrays as bare pointers, which cost compiled code one register each, and the memory behind them."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .emit import advance
from .simd import LANES

Pointer = Any
"""In annotations: a contiguous array in Python, and the address of its first entry in compiled code."""
Record = Any
"""In annotations: a structured array without axes in Python, whose fields are attributes in compiled code."""

CACHE_LINE = 64


def padded(count: int) -> int:
    """The least multiple of `LANES` that holds `count` entries."""
    return -(-count // LANES) * LANES


def scratch(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line and share none with other arrays. Pages take memory only once they are used."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype)


def record(**fields: type) -> np.dtype:
    """The dtype of a `Record`, whose fields are `int` or `float`."""
    return np.dtype([(name, np.int64 if kind is int else np.float64) for name, kind in fields.items()], align=True)


def new_record(dtype: np.dtype) -> Record:
    """A record of zeros."""
    return scratch(1, dtype=dtype).reshape(())


@intrinsic
def at(_: Any, pointer: Any, index: Any) -> Any:
    """The address of `pointer[index]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return advance(builder, values[0], context.get_data_type(pointer.dtype), values[1])

    return pointer(pointer, types.intp), generate


@intrinsic
def whole_lanes(_: Any, count: Any) -> Any:
    """The least multiple of `LANES` that holds `count` entries, in compiled code. Python has `padded`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(builder.add(values[0], values[0].type(LANES - 1)), values[0].type(-LANES))

    return types.intp(types.intp), generate


@intrinsic
def line_entries(_: Any, pointer: Any) -> Any:
    """How many of the numbers that `pointer` points to fill a cache line. The optimiser knows it as a constant."""
    count = 8 * CACHE_LINE // pointer.dtype.bitwidth
    return types.intp(pointer), lambda context, builder, signature, values: context.get_constant(types.intp, count)

"""Memory for a large result on the CPU."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_CACHE_LINE, _HUGE_PAGE = 64, 2**21
# The allocator keeps smaller blocks for reuse, and takes larger ones from the system each time.
_ALWAYS_FRESH = 2**25


def fresh_array(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """An empty array. NumPy asks for huge pages, whose first use is quick unless two threads meet on one."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    boundary = _HUGE_PAGE if size >= _ALWAYS_FRESH else _CACHE_LINE
    memory = np.empty(size + boundary, np.uint8)
    start = -memory.ctypes.data % boundary
    return memory[start : start + size].view(dtype).reshape(shape)

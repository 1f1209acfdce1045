"""Asking for memory before it is needed. The processor's own guesses stop at the end of each page."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# So many bytes hide the wait for memory and for the translation of its address.
_AHEAD = 2048
_WORD = ir.IntType(32)
_FOR_READING, _INTO_ALL_CACHES, _DATA = _WORD(0), _WORD(3), _WORD(1)


@intrinsic
def fetch_ahead(_: Any, pointer: Any, index: Any) -> Any:
    """Start to fetch what a loop will reach some time after `pointer[index]`. That may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        here = builder.bitcast(builder.gep(values[0], values[1:]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.gep(here, [_WORD(_AHEAD)]), _FOR_READING, _INTO_ALL_CACHES, _DATA])

    return types.void(pointer, types.intp), generate

"""Treating subnormal numbers as zero for a while. Many x86 processors take a hundred times longer over them."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_IS_X86 = binding.get_process_triple().startswith("x86_64")
# The bits of the control register that flush such results, and that read such operands as zero.
_FLUSH = 0x8040
_WORD = ir.IntType(32)


def _transfer(builder: Any, instruction: str, slot: Any) -> None:
    if _IS_X86:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Start on this thread. Returns what `restore_subnormals` takes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, _WORD(0))
        _transfer(builder, "stmxcsr", slot)
        before = builder.load(slot)
        builder.store(builder.or_(before, _WORD(_FLUSH)), slot)
        _transfer(builder, "ldmxcsr", slot)
        return before

    return types.int32(), generate


@intrinsic
def restore_subnormals(_: Any, before: Any) -> Any:
    """Leave the thread as it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _transfer(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))

    return types.void(types.int32), generate

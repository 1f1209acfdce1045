"""Treating subnormal numbers as zero for a while. Many x86 processors take a hundred times longer over them."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .emit import BYTE, INT, call, cast, read, write

_IS_X86 = binding.get_process_triple().startswith("x86_64")
# The bits of the control register that flush such results, and that read such operands as zero.
_FLUSH = 0x8040


def _transfer(builder: Any, instruction: str, slot: Any) -> None:
    if _IS_X86:
        call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), cast(builder, slot, BYTE))


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Start on this thread. Returns what `restore_subnormals` takes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, INT(0))
        _transfer(builder, "stmxcsr", slot)
        before = read(builder, slot, INT)
        write(builder, slot, builder.or_(before, INT(_FLUSH)))
        _transfer(builder, "ldmxcsr", slot)
        return before

    return types.int32(), generate


@intrinsic
def restore_subnormals(_: Any, before: Any) -> Any:
    """Leave the thread as it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _transfer(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))

    return types.void(types.int32), generate

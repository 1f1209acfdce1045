"""What compiled code needs of the processor, the operating system and the interpreter to share work and to stop."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT = ir.IntType(32)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _atomic_update(operation: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(operation, *values, "acq_rel")

    return intrinsic(lambda _, counter, value: (types.int64(counter, types.int64), generate))


# Both return what the counter held before.
atomic_add, atomic_set = _atomic_update("add"), _atomic_update("xchg")


@intrinsic
def atomic_read(_: Any, counter: Any) -> Any:
    """The counter, and with it all that was written before it was last changed."""
    return types.int64(counter), lambda context, builder, signature, values: builder.load_atomic(*values, "acquire", 8)


@intrinsic
def yield_core(_: Any) -> Any:
    """Let another thread run on this core."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _call(builder, "SwitchToThread" if sys.platform == "win32" else "sched_yield", _INT)

    return types.void(), generate


@intrinsic
def check_signals(_: Any) -> Any:
    """Run Python's signal handlers. What one raises, such as `KeyboardInterrupt`, leaves the compiled call."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        status = _call(builder, "PyErr_CheckSignals", _INT)
        python.gil_release(lock)
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", status, _INT(0))):
            context.call_conv.return_exc(builder)

    return types.void(), generate

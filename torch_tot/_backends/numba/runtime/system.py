"""What compiled code needs of the processor, the operating system and the interpreter to share work and to stop."""

import sys
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .emit import INT, WORD, call


def _atomic_update(operation: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(operation, *values, "acq_rel")

    return intrinsic(lambda _, counter, value: (types.int64(counter, types.int64), generate))


# Both return what the counter held before.
atomic_add, atomic_set = _atomic_update("add"), _atomic_update("xchg")


@intrinsic
def atomic_read(_: Any, counter: Any) -> Any:
    """The counter, and with it all that was written before it was last changed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(values[0], "acquire", 8, typ=WORD)

    return types.int64(counter), generate


@intrinsic
def yield_core(_: Any) -> Any:
    """Let another thread run on this core."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        call(builder, "SwitchToThread" if sys.platform == "win32" else "sched_yield", INT)

    return types.void(), generate


@intrinsic
def check_signals(_: Any) -> Any:
    """Run Python's signal handlers. What one raises, such as `KeyboardInterrupt`, leaves the compiled call."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        status = call(builder, "PyErr_CheckSignals", INT)
        python.gil_release(lock)
        with cgutils.if_unlikely(builder, builder.icmp_signed("!=", status, INT(0))):
            context.call_conv.return_exc(builder)

    return types.void(), generate

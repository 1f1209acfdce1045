"""What the rest of the process must know when Numba is at work: its failure, its lock, and what it is compiling.

This file does not import Numba, since that import is the first thing that may fail.
"""

import contextlib
import os
import sys
import textwrap
import threading
from collections.abc import Callable, Iterator

Listener = Callable[[str | None], None]

# Numba's messages can run to pages. The whole error stays the cause of the `NumbaError`.
_CAUSE_CHARACTERS = 300

_lock = threading.RLock()
_failures: list["NumbaError"] = []
_this_thread = threading.local()


class NumbaError(RuntimeError):
    """Numba could not be imported, or could not compile or load a kernel."""


def first_failure() -> NumbaError | None:
    """What has gone wrong with Numba in this process, if anything has."""
    return _failures[0] if _failures else None


@contextlib.contextmanager
def using_numba(action: str) -> Iterator[None]:
    """Enclose all importing, compiling and loading. Any error becomes a `NumbaError`, which is remembered.

    Args:
        action: Completes "Numba failed to".
    """
    with _lock:
        try:
            yield
        except Exception as error:  # A Numba that does not fit its NumPy, its LLVM or this code fails in many ways.
            cause = textwrap.shorten(f"{type(error).__name__}: {error}", _CAUSE_CHARACTERS)
            failure = NumbaError(f"Numba failed to {action} ({cause})")
            _failures.append(failure)
            raise failure from error


@contextlib.contextmanager
def on_compile(listener: Listener) -> Iterator[None]:
    """Within the block, `listener` hears of each compilation on this thread: what it is, and `None` once it has ended.

    Loading from the cache is no compilation. An inner block's listener stands in for an outer one's.
    """
    outer, _this_thread.listener = getattr(_this_thread, "listener", None), listener
    try:
        yield
    finally:
        _this_thread.listener = outer


def tell_listener(what: str | None) -> None:
    """Pass the start or the end of a compilation to this thread's listener, if it has one."""
    if listener := getattr(_this_thread, "listener", None):
        listener(what)


_held_over_fork = contextlib.ExitStack()


def _wait_for_numba() -> None:
    """A child inherits locks without the threads that would release them, so a fork waits until Numba is idle."""
    _lock.acquire()
    # The program may be compiling functions of its own.
    if numbas_lock := getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None):
        _held_over_fork.enter_context(numbas_lock)


def _release_numba() -> None:
    _held_over_fork.close()
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_wait_for_numba, after_in_parent=_release_numba, after_in_child=_release_numba)

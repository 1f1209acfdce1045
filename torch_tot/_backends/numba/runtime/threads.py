"""Running one function on several threads.

PyTorch's OpenMP workers spin for milliseconds after each of its operations, so threads of our own would get half a core
each. Where the process has that runtime, its workers are borrowed. Elsewhere, and after a fork, which they do not
survive, plain threads serve.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_MOST_THREADS = 1024


def start_helpers(work: Callable[[], None], count: int, *, borrow: bool) -> Callable[[], None]:
    """Start `work`, which must not raise, on up to `count` other threads. The result must be called, to join them."""
    runtime = _openmp() if borrow else None
    if runtime is None:
        futures = [_pool(os.getpid()).submit(work) for _ in range(count)]

        def join_pool() -> None:
            for future in futures:
                if not future.cancel():
                    future.result()

        return join_pool
    tasks = [_Task(lambda _: work())]
    runtime.GOMP_parallel_start(tasks[0], None, count + 1)

    def join_team() -> None:
        runtime.GOMP_parallel_end()
        tasks.clear()

    return join_team


@functools.cache
def _openmp() -> ctypes.CDLL | None:
    if sys.platform != "linux":
        return None
    process = ctypes.CDLL(None)
    return process if hasattr(process, "GOMP_parallel_start") and hasattr(process, "GOMP_parallel_end") else None


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="torch_tot")

"""Wall-clock time and peak memory."""

import multiprocessing
import resource
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch

from experiments.benchmarks.tables import Median

T = TypeVar("T")

SETTLE_SECONDS = 0.25  # Idle OpenMP and OpenBLAS workers spin for up to 0.2 s, taking cores from the next library.
WARM_UP_SECONDS = 1.0  # The first parallel operations of a process are erratic.
SAMPLE_SECONDS = 0.6  # Repeats go on this long, so that a quick call gets many.
MIN_REPEATS = 3  # The fewest whose median ignores an outlier.
SLOW_SECONDS = 2.0  # A peer this slow is timed once: jitter is small beside it, and repeats would take many minutes.


def warm_up() -> None:
    """Starts torch's threads and keeps them busy until their speed is steady."""
    matrix = torch.ones(512, 512)
    end = time.perf_counter() + WARM_UP_SECONDS
    while time.perf_counter() < end:
        (matrix @ matrix).neg().sum()


def settle() -> None:
    """Waits until the thread pool that ran last has gone to sleep."""
    time.sleep(SETTLE_SECONDS)


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """Returns the result of one call and its seconds."""
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def median_seconds(call: Callable[[], object]) -> Median:
    """Returns the median time of repeated calls, after a pause and one call that is not counted."""
    settle()
    call()
    samples: list[float] = []
    while len(samples) < MIN_REPEATS or sum(samples) < SAMPLE_SECONDS:
        samples.append(timed(call)[1])
    return Median.of(samples)


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Raises `TimeoutError` in the block after `seconds`, or as soon after as compiled code returns."""

    def expire(*_: object) -> None:
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def peak_bytes() -> int:
    """Returns the largest resident memory that this process has had."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS, which counts bytes.
    # Linux's ru_maxrss starts from the parent's size; VmHWM starts from zero.
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    """Calls a module-level function in a new interpreter, whose memory owes nothing to earlier work."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()

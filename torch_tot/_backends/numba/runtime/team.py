"""How the threads of one call share its work, and stop early.

They either take whole tasks in turn, or help the first thread with the chunks of one large task. Chunks are cut by the
task's size alone and their results are added in order, so no result depends on the number of threads.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .functions import compiled
from .memory import Pointer, at, scratch
from .system import atomic_add, atomic_read, atomic_set, check_signals, yield_core
from .threads import start_helpers

MOST_CHUNKS = 16
# Arithmetic operations between two looks at Ctrl-C: some hundredths of a second.
_WORK_BETWEEN_CHECKS = 1e8
_SPINS_BEFORE_YIELDING = 2000
# Places in `ThreadTeam.counters`, a cache line apart.
_NEXT_TASK, _STOP = 0, 8
# Places in `ThreadTeam.measures`.
_ERROR, _TOL, _STAGES_LEFT = range(3)


class Threads(NamedTuple):
    """How many threads a call may use, and whether they may be those of the process's OpenMP runtime.

    If there is a progress bar, `watch` hands it the call's gauge.
    """

    limit: int
    borrow: bool
    watch: Callable[["TeamGauge"], None] | None = None

    def only(self, limit: int) -> "Threads":
        """The same with this many threads."""
        return Threads(limit, self.borrow, self.watch)


class ThreadTeam(NamedTuple):
    """One thread's view of a call. `counters` are shared by all, and only the caller's own thread `is_first`.

    That thread keeps `measures` of its problem if the call `is_watched`.
    """

    counters: Pointer
    is_first: bool
    measures: Pointer
    is_watched: bool


_NO_MEASURES = np.zeros(0)
ANY_TEAM = ThreadTeam(np.zeros(0, np.int64), True, _NO_MEASURES, False)
"""Has the type of every team, to compile for."""


class TeamGauge:
    """How far a call has come with its `total` tasks, read while its `takers` are at work on one each."""

    def __init__(self, first: ThreadTeam, total: int, takers: int) -> None:
        self._first, self.total, self._takers = first, total, takers

    finished = property(lambda self: min(max(int(self._first.counters[_NEXT_TASK]) - self._takers, 0), self.total))
    error = property(lambda self: float(self._first.measures[_ERROR]))
    tol = property(lambda self: float(self._first.measures[_TOL]))
    stages_left = property(lambda self: int(self._first.measures[_STAGES_LEFT]))


class Chunks(NamedTuple):
    """The step whose chunks are on offer, how many are `unclaimed` and `done`, and the `work` since the last check."""

    step: Pointer
    unclaimed: Pointer
    done: Pointer
    work: Pointer


def new_chunks() -> Chunks:
    """Nothing on offer."""
    step, unclaimed, done = (scratch(1, dtype=np.int64) for _ in range(3))
    return Chunks(step, unclaimed, done, work=scratch(1))


class _StoppedError(Exception):
    """Ends a helper's call, once another thread has failed or was interrupted."""


def run_team(
    work: Callable[[ThreadTeam], None], threads: Threads, *, problems: int = 0, helpers_take_tasks: bool = True
) -> None:
    """Call `work` on every thread, and return when all have finished. Helpers that take no tasks end with the first.

    If each task is a whole problem, a progress bar counts up to the number of `problems`.
    """
    counters = np.zeros(2 * _STOP, np.int64)
    first = ThreadTeam(counters, True, _NO_MEASURES, False)
    if threads.watch is not None:
        first = ThreadTeam(counters, True, np.array([np.nan, np.nan, 0]), True)
        threads.watch(TeamGauge(first, problems, threads.limit if helpers_take_tasks else 1))
    if threads.limit == 1:
        work(first)
        return
    failures: list[BaseException] = []
    busy: list[threading.Lock] = []

    def help_out() -> None:
        with (lock := threading.Lock()):
            busy.append(lock)
            try:
                work(ThreadTeam(counters, False, _NO_MEASURES, False))
            except Exception as failure:
                failures.append(failure)

    join = start_helpers(help_out, threads.limit - 1, borrow=threads.borrow)
    try:
        work(first)
        if helpers_take_tasks:
            for lock in busy:  # Unlike joining, this wait ends on Ctrl-C.
                lock.acquire()
    finally:
        counters[_STOP] = 1
        join()
    if failures:
        raise failures[0]


@compiled
def next_task(team: ThreadTeam) -> int:
    """The number of a task that no other thread takes."""
    return atomic_add(at(team.counters, _NEXT_TASK), 1)


@compiled
def poll_interrupt(team: ThreadTeam, chunks: Chunks, work: float) -> None:
    """Count about `work` arithmetic operations. Now and then, end the call if the user has asked for that."""
    chunks.work[0] += work
    if chunks.work[0] > _WORK_BETWEEN_CHECKS:
        chunks.work[0] = 0.0
        if team.is_first:
            check_signals()
        elif atomic_read(at(team.counters, _STOP)):
            raise _StoppedError


@compiled
def report_error(team: ThreadTeam, error: float, tol: float, stages_left: int) -> None:
    """Tell a progress bar, if there is one, how far this thread's problem is from its end."""
    if team.is_watched:
        team.measures[_ERROR], team.measures[_TOL], team.measures[_STAGES_LEFT] = error, tol, stages_left


@compiled
def share(task: Any, chunks: Chunks, step: int, count: int) -> None:
    """Call `task.run_chunk(step, chunk)` for `count` chunks, on this thread and any that steal work."""
    if count == 1:
        task.run_chunk(step, count - 1)
        return
    chunks.step[0], chunks.done[0] = step, 0
    atomic_set(chunks.unclaimed, count)
    _run_chunks_until(task, chunks, chunks.done, count)


@compiled
def steal_work(task: Any, chunks: Chunks, team: ThreadTeam) -> None:
    """Run the chunks that the first thread offers, until it has finished."""
    _run_chunks_until(task, chunks, at(team.counters, _STOP), 1)


@compiled
def _run_chunks_until(task: Any, chunks: Chunks, counter: Pointer, stop: int) -> None:
    idle = 0
    while atomic_read(counter) < stop:
        claimed = atomic_add(chunks.unclaimed, -1) if atomic_read(chunks.unclaimed) > 0 else 0
        if claimed > 0:
            task.run_chunk(chunks.step[0], claimed - 1)
            atomic_add(chunks.done, 1)
            idle = 0
        elif (idle := idle + 1) > _SPINS_BEFORE_YIELDING:
            yield_core()

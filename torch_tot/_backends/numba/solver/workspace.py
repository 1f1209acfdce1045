"""The memory that a call's threads work in, and how many threads its work is worth."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

from ..kernels.matrix import CHUNK_ENTRIES
from ..runtime.cache import Entry
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, run_team
from .kernel_spec import KernelSpec
from .loop import Solver, new_solver

# Fresh pages cost more than a small solve, so the last few workspaces are kept, if their problems are this small.
_KEPT, _KEPT_ENTRIES = 8, 2**22
# Threads that would each need more numbers than these work on one problem at a time, in one workspace.
_OWN_ENTRIES = 2**24
# A thread is woken for no less than this many entries of kernels, counting each problem's fixed work as the second.
_ENTRIES_PER_THREAD, _PROBLEM_ENTRIES = 2**15, 2**11

_Kept = TypeVar("_Kept")


class Workspace(NamedTuple):
    """One thread's memory. A thread that `assists` has that of the first, and works only on its chunks."""

    structure: Any
    solver: Solver
    assists: bool


class _Memory(NamedTuple):
    parts: tuple
    solver: Solver


class Pool(Generic[_Kept]):
    """Memory that calls have finished with, for the last few shapes."""

    def __init__(self) -> None:
        self._spare: dict[Hashable, list[_Kept]] = {}

    def lend(self, shape: Hashable) -> _Kept | None:
        """One piece, if there is any."""
        try:
            return self._spare[shape].pop()
        except (KeyError, IndexError):
            return None

    def keep(self, shape: Hashable, pieces: list[_Kept], *, entries: int) -> None:
        """Take pieces of about so many `entries` each. Not after an error, since chunks may still be on offer."""
        if entries <= _KEPT_ENTRIES:
            self._spare.setdefault(shape, []).extend(pieces)
            for old in list(self._spare)[:-_KEPT]:
                self._spare.pop(old, None)


_memories: Pool[_Memory] = Pool()


def _lend(spec: KernelSpec) -> _Memory:
    kept = _memories.lend((spec.variant, spec.shape))
    return kept or _Memory(spec.allocate(), new_solver(spec.longest, spec.precision))


def _workspace(spec: KernelSpec, memory: _Memory) -> Workspace:
    structure = spec.structure(spec.numbers, *memory.parts)
    structure.pair.state["checked_place"] = -1
    return Workspace(structure, memory.solver, False)


def run(
    entry: Entry, spec: KernelSpec, threads: Threads, tasks: int, problems: int, arguments: Callable[[], tuple]
) -> None:
    """Call `entry(workspace, team, *arguments())` on as many threads as `tasks` of `problems` in all can keep busy."""
    splits = (tasks < threads.limit or spec.memory > _OWN_ENTRIES) and spec.entries >= 4 * CHUNK_ENTRIES
    worth = problems * (spec.entries + _PROBLEM_ENTRIES) // _ENTRIES_PER_THREAD
    count = max(min(threads.limit, worth, worth if splits else tasks), 1)
    memories = [_lend(spec) for _ in range(1 if splits else count)]
    first, *others = [_workspace(spec, memory) for memory in memories]
    if splits:
        others = [first._replace(assists=True)] * (count - 1)
    given = [arguments() for _ in range(count)]
    function = entry.for_arguments(spec.variant, first, ANY_TEAM, *given[0])

    def work(team: ThreadTeam) -> None:
        function(first if team.is_first else others.pop(), team, *given.pop())

    run_team(work, threads.only(count), problems=tasks, helpers_take_tasks=not splits)
    _memories.keep((spec.variant, spec.shape), memories, entries=spec.memory)

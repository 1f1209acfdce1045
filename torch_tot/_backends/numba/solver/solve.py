"""The entry point that finds potentials: for a list of problems, and for the best matchings of a batch of sets.

A set distance needs both, and gets them in one call.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..matching.assignment import UNMATCHED, SetSide
from ..matching.search import match
from ..matching.table import AssignmentWorkspace, MatchingBatch, new_assignment_workspace
from ..runtime.cache import Entry
from ..runtime.functions import YES, compiled
from ..runtime.memory import Pointer
from ..runtime.team import Threads, ThreadTeam, next_task, steal_work
from .kernel_spec import KernelSpec
from .loop import COLD, WARM
from .problems import DualArrays, Histograms, Items, PairProblem, ThreadContext, new_duals, solve_problem
from .termination import Termination
from .workspace import Workspace, run


class Listed(NamedTuple):
    """Problem `k` is the transport from the histogram `firsts[k]` to `seconds[k]`, under the setting of `items[k]`."""

    firsts: Pointer
    seconds: Pointer
    items: Pointer
    total: int


class SolvedBatch(NamedTuple):
    """The duals of the `listed` problems, and those of the `matched` pairs in the order of `order`."""

    listed: DualArrays
    matched: DualArrays


class SolveJob(NamedTuple):
    """What all threads of a call share."""

    histograms: Histograms
    items: Items
    stop: Termination
    start: int
    listed: Listed
    tables: MatchingBatch
    found: SolvedBatch


def solve(
    spec: KernelSpec,
    histograms: Histograms,
    items: Items,
    stop: Termination,
    threads: Threads,
    listed: Listed,
    tables: MatchingBatch,
    start: np.ndarray | None = None,
) -> SolvedBatch:
    """Solve the `listed` problems, from a `start` that is laid out like potentials, and fill in `tables`."""
    found, width = SolvedBatch(new_duals(listed.total, histograms.width), _NO_DUALS), histograms.width
    if start is not None:
        found.listed.potentials[:] = start
    problems, matcher = listed.total, lambda: _NO_MATCHER
    if tables.total:
        first_counts, second_counts = ((sets.members != UNMATCHED).sum(1) for sets in (tables.first, tables.second))
        ends = np.minimum(first_counts, second_counts).cumsum()
        tables.starts[1:] = ends[:-1]
        found = found._replace(matched=new_duals(int(ends[-1]), width))
        problems += int(first_counts @ second_counts)
        matcher = functools.partial(new_assignment_workspace, int(first_counts.max()), int(second_counts.max()), width)
    job = SolveJob(histograms, items, stop, COLD if start is None else WARM, listed, tables, found)
    run(_work, spec, threads, tables.total + listed.total, problems, lambda: (job, matcher()))
    if np.count_nonzero(found.matched.iterations) < len(found.matched.iterations):
        is_used = found.matched.iterations > 0
        return found._replace(matched=DualArrays(*(field[is_used] for field in found.matched)))
    return found


def new_tables(
    first: SetSide,
    second: SetSide,
    terms: np.ndarray,
    offsets: np.ndarray,
    masses: np.ndarray | None,
    extras: np.ndarray | None,
    shares_bins: bool,
) -> MatchingBatch:
    """The matchings to find, with room for their results."""
    count = len(first.members)
    return MatchingBatch(
        first,
        second,
        terms,
        offsets,
        masses=np.empty(0) if masses is None else masses,
        has_masses=masses is not None,
        extras=np.empty((0, 0, 0)) if extras is None else extras,
        has_extras=extras is not None,
        shares_bins=shares_bins,
        starts=np.zeros(count, np.int64),
        order=np.full((count, first.size), UNMATCHED, np.int64),
        is_possible=np.empty(count, np.bool_),
        total=count,
    )


_NO_SETS = SetSide(np.empty((0, 0), np.int64), np.empty((0, 0)), 0)
NO_TABLES = new_tables(_NO_SETS, _NO_SETS, np.empty(0), np.empty(0), None, None, False)
_NO_MATCHER, _NO_DUALS = new_assignment_workspace(1, 1, 1), new_duals(0, 0)


@Entry
def _work(workspace: Workspace, team: ThreadTeam, job: SolveJob, matcher: AssignmentWorkspace) -> None:
    """The solver of two marginals."""
    # What both an entry point and another function call is compiled twice, so this one calls only one function.
    _take_tasks(workspace, team, job, matcher)


@compiled
def _take_tasks(workspace: Workspace, team: ThreadTeam, job: SolveJob, matcher: AssignmentWorkspace) -> None:
    if workspace.assists:
        steal_work(workspace.structure, workspace.structure.pair.chunks, team)
        return
    context = ThreadContext(workspace.structure, workspace.solver, team, job.histograms, job.items)
    listed, task = job.listed, next_task(team)
    # The matchings take longer, so they go first.
    while task < job.tables.total:
        match(context, job.tables, matcher, task, job.stop, job.found.matched)
        task = next_task(team)
    while task < job.tables.total + listed.total:
        place = task - job.tables.total
        problem = PairProblem(listed.firsts[place], listed.seconds[place], listed.items[place])
        solve_problem(context, problem, job.stop, job.start, YES, job.found.listed, place)
        task = next_task(team)

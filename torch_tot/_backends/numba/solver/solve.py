"""The entry point that finds potentials: for a list of problems, and for the best matchings of a batch of sets.

A set distance needs both, and gets them in one call.
"""

import math
from typing import NamedTuple

import numpy as np

from ...constants import UNMATCHED
from ..matching.assignment import SetSide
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
from .workspace import Pool, Workspace, run


class Listed(NamedTuple):
    """Problem `k` is the transport from the histogram `firsts[k]` to `seconds[k]`, under the setting of `items[k]`."""

    firsts: Pointer
    seconds: Pointer
    items: Pointer
    total: int


class SolveJob(NamedTuple):
    """What all threads of a call share. The duals of the listed problems begin at `first_listed`."""

    histograms: Histograms
    items: Items
    stop: Termination
    start: int
    listed: Listed
    tables: MatchingBatch
    found: DualArrays
    first_listed: int


def solve(
    spec: KernelSpec,
    histograms: Histograms,
    items: Items,
    stop: Termination,
    threads: Threads,
    listed: Listed,
    tables: MatchingBatch,
    start: np.ndarray | None = None,
) -> DualArrays:
    """Fill in `tables`, and solve the `listed` problems from a `start` that is laid out like potentials.

    Returns the duals of the matched pairs in the order of `order`, and then those of the listed problems.
    """
    matched, problems, sizes = 0, listed.total, _MatcherSizes(1, 1, 1)
    if tables.total:
        first_counts, second_counts = (tables.first.members >= 0).sum(1), (tables.second.members >= 0).sum(1)
        ends = np.minimum(first_counts, second_counts).cumsum()
        tables.starts[1:], matched = ends[:-1], int(ends[-1])
        problems += int(first_counts @ second_counts)
        sizes = _MatcherSizes(int(first_counts.max()), int(second_counts.max()), histograms.width)
    found, lent = new_duals(matched + listed.total, histograms.width), []
    if start is not None:
        found.potentials[matched:] = start
    job = SolveJob(histograms, items, stop, COLD if start is None else WARM, listed, tables, found, matched)

    def arguments() -> tuple[SolveJob, AssignmentWorkspace]:
        lent.append(_matchers.lend(sizes) or new_assignment_workspace(*sizes))
        return job, lent[-1]

    run(_work, spec, threads, tables.total + listed.total, problems, arguments)
    _matchers.keep(sizes, lent, entries=math.prod(sizes))
    if matched and not (is_used := found.iterations > 0)[:matched].all():
        is_used[matched:] = True
        return DualArrays(*(field[is_used] for field in found))
    return found


class _MatcherSizes(NamedTuple):
    first: int
    second: int
    width: int


_matchers: Pool[AssignmentWorkspace] = Pool()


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
        match(context, job.tables, matcher, task, job.stop, job.found)
        task = next_task(team)
    while task < job.tables.total + listed.total:
        place = task - job.tables.total
        problem = PairProblem(listed.firsts[place], listed.seconds[place], listed.items[place])
        solve_problem(context, problem, job.stop, job.start, YES, job.found, job.first_listed + place)
        task = next_task(team)

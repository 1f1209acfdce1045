"""The entry point that finds potentials: for a batch of problems, or for the best matchings of a batch of sets.

One entry point serves both, since a set distance needs both and each would take as long to compile.
"""

from typing import NamedTuple

import numpy as np

from .assignment import FREE
from .board import Board, Sets, Tables, new_board
from .ground import Ground
from .loop import COLD, WARM, Goal
from .machine.cache import Entry
from .machine.functions import YES, compiled
from .machine.memory import bare
from .machine.team import Crew, Threads, assist, next_task
from .matching import match
from .problems import Desk, Histograms, Items, Outcomes, Problem, new_outcomes, solve_problem
from .workspace import Workspace, run


class Job(NamedTuple):
    """What all threads of a call share. `tables` count only if it `is_matching`."""

    histograms: Histograms
    items: Items
    goal: Goal
    start: int
    is_matching: bool
    tables: Tables
    outcomes: Outcomes


def solve(
    ground: Ground, histograms: Histograms, items: Items, goal: Goal, threads: Threads, start: np.ndarray | None
) -> Outcomes:
    """Item `k` is the transport from histogram `2k` to histogram `2k + 1`. `start` is laid out like potentials."""
    outcomes = new_outcomes(items.total, histograms.width)
    if start is not None:
        outcomes.potentials[:] = start
    job = Job(histograms, items, goal, COLD if start is None else WARM, False, _NO_TABLES, outcomes)
    run(_work, ground, threads, items.total, items.total, lambda: (job, _NO_BOARD))
    return outcomes


def match_sets(
    ground: Ground, histograms: Histograms, items: Items, goal: Goal, threads: Threads, tables: Tables
) -> Outcomes:
    """Fill in the results of `tables`, and return the outcomes of the matched pairs in the order of `partners`."""
    first_counts, second_counts = ((sets.members != FREE).sum(1) for sets in (tables.first, tables.second))
    room = np.minimum(first_counts, second_counts)
    np.subtract(room.cumsum(), room, out=tables.starts)
    outcomes = new_outcomes(int(room.sum()), histograms.width)
    outcomes.iterations[:] = 0
    job = Job(histograms, items, goal, COLD, True, tables, outcomes)
    sizes, pairs = (int(first_counts.max()), int(second_counts.max())), int(first_counts @ second_counts)
    run(_work, ground, threads, items.total, pairs, lambda: (job, new_board(*sizes, histograms.width)))
    is_used = outcomes.iterations > 0
    return outcomes if is_used.all() else Outcomes(*(field[is_used] for field in outcomes))


def new_tables(
    first: Sets,
    second: Sets,
    terms: np.ndarray,
    offsets: np.ndarray,
    masses: np.ndarray | None,
    extras: np.ndarray | None,
    shares_bins: bool,
) -> Tables:
    """The matchings to find, with room for their results."""
    count = len(first.members)
    return Tables(
        first,
        second,
        terms,
        offsets,
        masses=np.empty(0) if masses is None else masses,
        has_masses=masses is not None,
        extras=np.empty((0, 0, 0)) if extras is None else extras,
        has_extras=extras is not None,
        shares_bins=shares_bins,
        starts=np.empty(count, np.int64),
        partners=np.full((count, first.size), FREE, np.int64),
        is_possible=np.empty(count, np.bool_),
    )


_NO_SETS = Sets(np.empty((0, 0), np.int64), np.empty((0, 0)), 0)
_NO_TABLES = new_tables(_NO_SETS, _NO_SETS, np.empty(0), np.empty(0), None, None, False)
_NO_BOARD = new_board(1, 1, 1)


@Entry
def _work(memory: Workspace, team: Crew, arrays: Job, own_board: Board) -> None:
    # What both an entry point and another function call is compiled twice, so this one calls only one function.
    _take_tasks(bare(memory), bare(team), bare(arrays), bare(own_board))


@compiled
def _take_tasks(workspace: Workspace, crew: Crew, job: Job, board: Board) -> None:
    if workspace.assists:
        assist(workspace.structure, workspace.structure.pair.strips, crew)
        return
    desk = Desk(workspace.structure, workspace.solver, crew, job.histograms, job.items)
    item = next_task(crew)
    while item < job.items.total:
        if job.is_matching:
            match(desk, job.tables, board, item, job.goal, job.outcomes)
        else:
            solve_problem(desk, Problem(2 * item, 2 * item + 1, item), job.goal, job.start, YES, job.outcomes, item)
        item = next_task(crew)

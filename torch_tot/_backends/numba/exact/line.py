"""Exact transport on a line: the monotone plan, and the potentials along its staircase."""

import math
from typing import Any, NamedTuple

from ..runtime.cache import Entry
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, at
from ..runtime.team import Chunks, Threads, ThreadTeam, new_chunks, next_task, poll_interrupt
from .axis import COLUMNS, ROWS, Axis, Envelope, extend, new_envelope
from .batch import Batch, Optima, run
from .monotone import Occupied, conclude, couple, forget, heaviest, list_occupied, new_occupied
from .plan import SparsePlan, dearest_owed, mass_above, new_plan

# What a problem takes, in arithmetic operations for each cell of either side.
WORK_PER_CELL = 30.0


class LineMemory(NamedTuple):
    """One thread's."""

    rows: Occupied
    columns: Occupied
    plan: SparsePlan
    envelope: Envelope
    chunks: Chunks


def new_line_memory(batch: Batch) -> LineMemory:
    """Room for any one problem."""
    sides = new_occupied(batch.rows), new_occupied(batch.columns)
    return LineMemory(*sides, new_plan(batch), new_envelope(batch.width(), 0), new_chunks())


def solve_lines(axis: Axis, batch: Batch, threads: Threads) -> Optima:
    """Solve in time and memory that are linear in the cells, but for a logarithm where some are empty."""
    work = WORK_PER_CELL * batch.weights.size
    return run(_solve_lines, None, axis, batch, lambda: new_line_memory(batch), threads, work)


@Entry
def _solve_lines(axis: Axis, batch: Batch, optima: Optima, memory: LineMemory, team: ThreadTeam) -> None:
    """The exact solver on a line."""
    item = next_task(team)
    while item < batch.total:
        solve_line(axis, batch, optima, memory, item, team)
        item = next_task(team)


@compiled
def solve_line(axis: Any, batch: Batch, optima: Optima, memory: LineMemory, item: int, team: ThreadTeam) -> None:
    """Solve one item, whose bins lie in order along the `axis`. Entry `k` of `memory.plan` becomes its cell `k`."""
    weights, potentials = batch.own(batch.weights, item), batch.own(optima.potentials, item)
    list_occupied(memory.rows, weights, batch.rows, FIRST)
    list_occupied(memory.columns, at(weights, batch.width()), batch.columns, FIRST)
    couple(axis, memory.rows, memory.columns, memory.plan)
    _find_potentials(axis, memory, batch, math.inf, potentials)
    owed = dearest_owed(memory.plan, axis.floor(), batch, optima, item)
    if mass_above(memory.plan, owed) > 0:
        _find_potentials(axis, memory, batch, owed, potentials)
    conclude(axis, memory.plan, owed, batch, optima, item)
    poll_interrupt(team, memory.chunks, WORK_PER_CELL * (batch.rows + batch.columns))


@compiled
def _find_potentials(axis: Any, memory: LineMemory, batch: Batch, limit: float, of_rows: Pointer) -> None:
    """Those of the entries that cost at most `limit`. They start at the heaviest, so far tails cost it no digits."""
    plan, of_columns = memory.plan, at(of_rows, batch.width())
    start = heaviest(plan.masses, plan.length[0])
    forget(of_rows, batch.rows)
    forget(of_columns, batch.columns)
    of_rows[plan.rows[start]], of_columns[plan.columns[start]] = 0.0, plan.costs[start]
    for stop in (-1, plan.length[0]):
        step = 1 if stop > start else -1
        row, column, cost, potential = plan.rows[start], plan.columns[start], plan.costs[start], 0.0
        for k in range(start + step, stop, step):
            if plan.costs[k] <= limit:
                next_row, next_column, change = plan.rows[k], plan.columns[k], plan.costs[k] - cost
                # The bounds meet if the row or the column stays. Where both move on, the two sides share the change.
                lowest, highest = plan.costs[k] - axis.cost(row, next_column), axis.cost(next_row, column) - cost
                potential += min(max(change / 2, lowest), highest)
                row, column, cost = next_row, next_column, plan.costs[k]
                of_rows[row], of_columns[column] = potential, cost - potential
    extend(axis, memory.envelope, batch, of_rows, ROWS)
    extend(axis, memory.envelope, batch, of_rows, COLUMNS)

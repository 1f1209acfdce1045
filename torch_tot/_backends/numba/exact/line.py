"""Exact transport on a line: the monotone plan, and the potentials along its staircase."""

from typing import NamedTuple

from ..runtime.cache import Entry
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, at
from ..runtime.team import Chunks, Threads, ThreadTeam, new_chunks, next_task, poll_interrupt
from .axis import Axis, Envelope, extend, new_envelope
from .batch import Batch, Optima, run
from .monotone import Side, conclude, couple, forget, heaviest, list_occupied, new_side
from .plan import Plan, dearest_owed, mass_above, new_plan

# What a problem takes, in arithmetic operations for each cell.
_WORK_PER_CELL = 60.0


class _Memory(NamedTuple):
    rows: Side
    columns: Side
    plan: Plan
    envelope: Envelope
    chunks: Chunks


def solve_lines(axis: Axis, batch: Batch, threads: Threads) -> Optima:
    """Solve in time and memory that are linear in the cells, but for a logarithm where some are empty."""

    def new_memory() -> _Memory:
        return _Memory(new_side(axis.size), new_side(axis.size), new_plan(batch), new_envelope(axis), new_chunks())

    return run(_solve_lines, None, axis, batch, new_memory, threads, _WORK_PER_CELL * axis.size * batch.total)


@Entry
def _solve_lines(axis: Axis, batch: Batch, optima: Optima, memory: _Memory, team: ThreadTeam) -> None:
    """The exact solver on a line."""
    item = next_task(team)
    while item < batch.total:
        weights, potentials = batch.own(batch.weights, item), batch.own(optima.potentials, item)
        list_occupied(memory.rows, weights, axis.size, FIRST)
        list_occupied(memory.columns, at(weights, axis.size), axis.size, FIRST)
        couple(axis, memory.rows, memory.columns, memory.plan)
        _find_potentials(axis, memory, axis.profile[axis.reach], potentials)
        owed = dearest_owed(memory.plan, axis.floor(), batch, optima, item)
        if mass_above(memory.plan, owed) > 0:
            _find_potentials(axis, memory, owed, potentials)
        conclude(axis, memory.plan, owed, batch, optima, item)
        poll_interrupt(team, memory.chunks, _WORK_PER_CELL * axis.size)
        item = next_task(team)


@compiled
def _find_potentials(axis: Axis, memory: _Memory, limit: float, of_rows: Pointer) -> None:
    """Those of the entries that cost at most `limit`. They start at the heaviest, so far tails cost it no digits."""
    plan, of_columns = memory.plan, at(of_rows, axis.size)
    start = heaviest(plan.masses, plan.length[0])
    forget(of_rows, 2 * axis.size)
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
    extend(axis, memory.envelope, of_columns, of_rows)
    extend(axis, memory.envelope, of_rows, of_columns)

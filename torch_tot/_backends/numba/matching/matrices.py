"""The entry point that finds the best partial matchings of a batch of tables."""

from typing import NamedTuple

import numpy as np

from ...constants import UNMATCHED
from ..runtime.cache import Entry
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, next_task, run_team
from .assignment import Assignment, SetSide, new_stored_assignment, pad_row, seat, write_order
from .optimum import solve_assignment

# A thread is woken for no less than this many entries, counting each item's fixed work as the second.
_ENTRIES_PER_THREAD, _ITEM_ENTRIES = 2**16, 2**7


class Orders(NamedTuple):
    """For each slot of the first set, one of the second or `UNMATCHED`; and whether an item has a finite total."""

    order: Pointer
    is_possible: Pointer


class _TableBatch(NamedTuple):
    """`costs` are `(total, first.size, second.size)`, or `stride` 0 apart if all items share them."""

    costs: Pointer
    stride: int
    first: SetSide
    second: SetSide
    total: int


def assign(costs: np.ndarray, first: SetSide, second: SetSide, threads: Threads) -> Orders:
    """Match under contiguous `costs` `(items or 1, l, m)` in float32 or float64. Those of padding are not read."""
    total, entries = len(first.members), first.size * second.size
    orders = Orders(np.full((total, first.size), UNMATCHED, np.int64), np.empty(total, np.bool_))
    batch = _TableBatch(costs, entries if len(costs) > 1 else 0, first, second, total)
    count = max(min(threads.limit, total, total * (entries + _ITEM_ENTRIES) // _ENTRIES_PER_THREAD), 1)
    assignments = [new_stored_assignment(first.size, second.size) for _ in range(count)]
    memories = [(assignment, np.empty_like(assignment.table.entries)) for assignment in assignments]
    function = _assign.for_arguments(costs.dtype, batch, orders, _Scratch(*memories[0]), ANY_TEAM)

    def serve(team: ThreadTeam) -> None:
        function(batch, orders, _Scratch(*memories.pop()), team)

    run_team(serve, threads.only(count), problems=batch.total)
    return orders


class _Scratch(NamedTuple):
    assignment: Assignment
    rests: Pointer


@Entry
def _assign(batch: _TableBatch, orders: Orders, scratch: _Scratch, team: ThreadTeam) -> None:
    """The assignment solver."""
    assignment, item = scratch.assignment, next_task(team)
    while item < batch.total:
        seat(assignment, batch.first, batch.second, item)
        load_entries(assignment, at(batch.costs, item * batch.stride), batch.second.size)
        orders.is_possible[item] = solve_assignment(assignment, scratch.rests, team)
        if orders.is_possible[item]:
            write_order(assignment, at(orders.order, item * batch.first.size))
        item = next_task(team)


@compiled
def load_entries(assignment: Assignment, entries: Pointer, width: int) -> None:
    """Copy those of the seated members from a matrix of this `width`, whose rows are the first set's slots."""
    state, slots = assignment.state, assignment.columns.slots
    down, along = (1, width) if state.is_turned else (width, 1)
    for row in range(state.rows):
        costs, line = assignment.row_costs(row), at(entries, assignment.rows.slots[row] * down)
        if along == 1 and state.columns == width:
            for column in range(width):
                costs[column] = line[column]
        else:
            for column in range(state.columns):
                costs[column] = line[slots[column] * along]
        pad_row(costs, state.columns)

"""A partial matching between two sets: what its pairs and its lone members cost, who has whom, and the duals.

The duals of a row and a column add up to at most their entry, and to exactly that if they are partners. Each is at most
its member's price, and exactly that if the member stays alone. Together these conditions prove the least total.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...constants import UNMATCHED
from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, padded, record, whole_lanes
from ..runtime.simd import LANES
from ..runtime.team import Chunks, new_chunks

_STATE = record(rows=int, columns=int, is_turned=int, scans=int)


class SetSide(NamedTuple):
    """One side of a batch of pairs of sets, in arrays `(items, size)`.

    Attributes:
        members: A number for each slot's member, or `UNMATCHED` for padding.
        prices: What each costs when it has no partner; `+inf` demands one.
    """

    members: Pointer
    prices: Pointer
    size: int


class Party(NamedTuple):
    """The rows or the columns of an assignment.

    Attributes:
        slots: Where each is in its set.
        prices: What each costs alone, as given.
        limits: Prices that make the same matching best, and that bound the duals.
        partners: For each, one of the other party or `UNMATCHED`.
    """

    slots: Pointer
    prices: Pointer
    limits: Pointer
    partners: Pointer


class Frontier(NamedTuple):
    """Scratch for a search over the columns.

    Attributes:
        distances: To each column that is still open, by way of the row in `previous`.
        offsets: Minus the dual of each open column, and `+inf` for the others.
        closed: The columns whose distance is final, and `final` those distances.
    """

    distances: Pointer
    previous: Pointer
    offsets: Pointer
    closed: Pointer
    final: Pointer


@with_methods
class StoredTable(NamedTuple):
    """A table whose entries are all written out."""

    entries: Pointer

    def row(self, row: int, columns: int) -> Pointer:
        """The entries of one row, padded to whole lanes by `+inf`."""
        return at(self.entries, row * whole_lanes(columns))


@with_methods
class Assignment(NamedTuple):
    """One thread's memory. The smaller set gives the rows, which is the second if it `is_turned`.

    Attributes:
        state: How many `rows` and `columns` there are, and how many `scans` of a row the searches have made.
        table: A `StoredTable`, or anything else with its method. An infinite entry rules a pair out.
        duals: Those of the columns. A row's follows from its partner's.
        taken: `+inf` for a column that has a partner, and 0 for one that is free.
    """

    state: Record
    table: Any
    rows: Party
    columns: Party
    duals: Pointer
    taken: Pointer
    frontier: Frontier
    chunks: Chunks

    def row_costs(self, row: int) -> Pointer:
        """The entries of one row."""
        return self.table.row(row, self.state.columns)

    def row_dual(self, row: int) -> float:
        """What the row pays beyond its partner's dual, or alone."""
        column = self.rows.partners[row]
        return self.rows.limits[row] if column == UNMATCHED else self.row_costs(row)[column] - self.duals[column]


def new_assignment(table: Any, longest: int) -> Assignment:
    """Room for sets of up to `longest` members."""
    length = padded(longest) + 2 * LANES
    numbers, indices = iter(np.zeros((10, length))), iter(np.zeros((5, length), np.int64))
    rows, columns = (Party(next(indices), next(numbers), next(numbers), next(indices)) for _ in range(2))
    frontier = Frontier(next(numbers), next(numbers), next(numbers), next(indices), next(numbers))
    return Assignment(new_record(_STATE), table, rows, columns, next(numbers), next(numbers), frontier, new_chunks())


def new_stored_assignment(first_size: int, second_size: int) -> Assignment:
    """Room for sets of up to these numbers of members, and for their table."""
    fewer, more = sorted((first_size, second_size))
    return new_assignment(StoredTable(np.empty(fewer * padded(more))), more)


@compiled
def seat(assignment: Assignment, first: SetSide, second: SetSide, item: int) -> None:
    """Take in the members of one item and their prices. The caller then writes the entries."""
    state = assignment.state
    is_turned = _list_members(second, item, assignment.columns) < _list_members(first, item, assignment.rows)
    rows = _list_members(second if is_turned else first, item, assignment.rows)
    columns = _list_members(first if is_turned else second, item, assignment.columns)
    state.rows, state.columns, state.is_turned = rows, columns, is_turned


@compiled
def pad_row(costs: Pointer, columns: int) -> None:
    """Rule out the entries between a row's last and the end of its lanes."""
    for column in range(columns, whole_lanes(columns)):
        costs[column] = math.inf


@compiled
def _list_members(sets: SetSide, item: int, party: Party) -> int:
    count = 0
    for slot in range(sets.size):
        party.slots[count], party.prices[count] = slot, sets.prices[item * sets.size + slot]
        count += sets.members[item * sets.size + slot] != UNMATCHED
    return count


@compiled
def write_order(assignment: Assignment, order: Pointer) -> None:
    """At the slot of each member of the first set that has a partner, the slot of that partner."""
    for row in range(assignment.state.rows):
        column = assignment.rows.partners[row]
        if column != UNMATCHED and assignment.state.is_turned:
            order[assignment.columns.slots[column]] = assignment.rows.slots[row]
        elif column != UNMATCHED:
            order[assignment.rows.slots[row]] = assignment.columns.slots[column]

"""Nearly optimal duals for a square assignment, by Bertsekas's auction with a falling increment.

Where many rows want the same columns, each augmenting path searches most of the table. Bids move the duals far in few
scans, and from there the paths are short. The duals are only a start: the paths find the optimum from any.
"""

import math

from ..runtime.functions import compiled
from ..runtime.memory import Pointer
from ..runtime.simd import LANES, doubles, load, maximum, minimum, smallest, store
from ..runtime.team import ThreadTeam, poll_interrupt
from ..runtime.vectors import find_least
from .assignment import HUGE, UNMATCHED, Assignment
from .paths import WORK_PER_COLUMN, clear

# The increment starts at the duals' spread over this factor and falls by it, down to their mean distance apart.
_FALL = 5.0
# A round leaves one row in so many without a column, since the last few would take most of its bids.
_LEFT_OUT = 64
# A round is given up after this many bids for each row: some rows may have no matching at all.
_MOST_BIDS = 64


@compiled
def hold_auction(assignment: Assignment, team: ThreadTeam) -> None:
    """Undo the matching, and improve its duals. Their spread shows how far they need to move."""
    columns, duals, offsets = assignment.state.columns, assignment.duals, assignment.frontier.offsets
    lowest, highest = math.inf, -math.inf
    for column in range(columns):
        lowest, highest = min(lowest, duals[column]), max(highest, duals[column])
    for k in range(0, columns, LANES):
        store(offsets, k, highest - load(duals, k))
    spread = highest - lowest
    increment = spread / _FALL
    while spread < HUGE and increment * columns > spread and _bid(assignment, increment, spread, team):
        increment /= _FALL
    least = math.inf
    for column in range(columns):
        least = min(least, offsets[column])
    for column in range(columns):
        duals[column] = least - offsets[column]
    clear(assignment)


@compiled
def _bid(assignment: Assignment, increment: float, most: float, team: ThreadTeam) -> bool:
    """One round, and whether it ended. A row outbids the holder of its best column, by `increment` and up to `most`."""
    size, frontier, holders = assignment.state.columns, assignment.frontier, assignment.columns.partners
    bidders, waiting = frontier.closed, size
    for k in range(size):
        bidders[k], holders[k] = size - 1 - k, UNMATCHED
    for _ in range(_MOST_BIDS * size):
        row = bidders[waiting - 1]
        best, second = _two_least(assignment.row_costs(row), frontier.offsets, size, frontier.final)
        if not abs(best) < HUGE:
            return False
        column = find_least(assignment.row_costs(row), frontier.offsets, best)
        frontier.offsets[column] += min(second - best, most) + increment
        bidders[waiting - 1], holders[column] = holders[column], row
        waiting -= bidders[waiting - 1] == UNMATCHED
        assignment.state.scans += 1
        poll_interrupt(team, assignment.chunks, WORK_PER_COLUMN * size)
        if waiting <= size // _LEFT_OUT:
            return True
    return False


@compiled
def _two_least(costs: Pointer, offsets: Pointer, size: int, scratch: Pointer) -> tuple[float, float]:
    """The least of `costs + offsets`, and the next."""
    bests = seconds = doubles(math.inf)
    for k in range(0, size, LANES):
        found = load(costs, k) + load(offsets, k)
        bests, seconds = minimum(found, bests), minimum(maximum(bests, found), seconds)
    store(scratch, 0, bests)
    best, second = math.inf, smallest(seconds)
    for lane in range(LANES):
        best, second = min(best, scratch[lane]), min(second, max(best, scratch[lane]))
    return best, second

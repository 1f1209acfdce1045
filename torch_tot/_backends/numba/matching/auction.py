"""Nearly optimal duals for a square assignment, by Bertsekas's auction with a falling increment.

Where many rows want the same columns, each augmenting path searches most of the table. Bids move the duals far in few
scans, and from there the paths are short. The duals are only a start: the paths find the optimum from any.
"""

import math

from ...constants import HUGE, UNMATCHED
from ..runtime.functions import compiled
from ..runtime.memory import Pointer
from ..runtime.team import ThreadTeam, poll_interrupt
from .assignment import Assignment
from .paths import WORK_PER_COLUMN, cheapest, clear

# The increment starts at the duals' spread over this factor and falls by it, down to their mean distance apart.
_FALL = 5.0
# A round leaves one row in so many without a column, since the last few would take most of its bids.
_LEFT_OUT = 64
# A round is given up after this many bids for each row: some rows may have no matching at all.
_MOST_BIDS = 64


@compiled
def hold_auction(assignment: Assignment, team: ThreadTeam) -> None:
    """Undo the matching, and improve its duals. Their spread shows how far they need to move."""
    columns, duals = assignment.state.columns, assignment.duals
    spread = -_lower_to_zero(duals, columns)
    increment = spread / _FALL
    while spread < HUGE and increment * columns > spread and _bid(assignment, increment, spread, team):
        increment /= _FALL
    _lower_to_zero(duals, columns)
    clear(assignment)


@compiled
def _lower_to_zero(duals: Pointer, count: int) -> float:
    """Move all duals alike until the highest is 0, where they have the most digits. Returns the lowest."""
    highest, lowest = -math.inf, 0.0
    for column in range(count):
        highest = max(highest, duals[column])
    for column in range(count):
        duals[column] -= highest
        lowest = min(lowest, duals[column])
    return lowest


@compiled
def _bid(assignment: Assignment, increment: float, most: float, team: ThreadTeam) -> bool:
    """One round, and whether it ended. A row outbids the holder of its best column, by `increment` and up to `most`."""
    size, holders = assignment.state.columns, assignment.columns.partners
    bidders, waiting = assignment.frontier.closed, size
    for k in range(size):
        bidders[k], holders[k] = size - 1 - k, UNMATCHED
    for _ in range(_MOST_BIDS * size):
        row = bidders[waiting - 1]
        best = cheapest(assignment, row)
        if not abs(best.least) < HUGE:
            return False
        assignment.duals[best.column] -= min(best.next - best.least, most) + increment
        bidders[waiting - 1], holders[best.column] = holders[best.column], row
        waiting -= bidders[waiting - 1] == UNMATCHED
        poll_interrupt(team, assignment.chunks, WORK_PER_COLUMN * size)
        if waiting <= size // _LEFT_OUT:
            return True
    return False

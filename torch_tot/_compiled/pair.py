"""The two marginals of the problem that a thread is solving, without their empty bins.

Potentials are in units of eps. The loop moves those of the `columns`, and a sweep fits the `rows` to them. A structure
(`Matrix`, `Grid`) is a named tuple with a `pair` and these methods:

    begin()                          Prepare for the bins and the cost that `pair` now holds.
    sweep(trial, swept, repeats)     From the column potentials `trial`, fit the rows and the columns `repeats` times.
                                     The last fit of the columns goes to `swept`, and `pair` keeps the potentials
                                     before it. Returns their marginal error, which is infinite if a bin is dead.
    row_exponents(row, shifts, out)  `out = shifts − cost/eps` along one row. Returns the largest.
    complete(side, other, unit, out) Write `unit` times the potentials that fit the empty bins of `side` to `other`.
    is_symmetric()                   Whether the cost equals its transpose.
    sweep_work()                     About how many operations a sweep takes.
    run_strip(step, strip)           See `team.share`.
"""

from typing import NamedTuple

import numpy as np

from .machine.elementary import log
from .machine.functions import compiled
from .machine.lanes import LANES, load, maximum, store, where_positive
from .machine.memory import Pointer, Record, new_record, padded, record, scratch, whole_lanes
from .machine.team import Strips, new_strips

# The logarithm of zero, and the level under which a logarithm counts as that.
LOG_ZERO, NOTHING = -1e300, -1e290
# Lighter bins iterate at this weight, so that their scalings stay in range. No tolerance can see the difference.
LIGHTEST = {np.float32: 1e-18, np.float64: 1e-110}

_SIDE = record(occupied=int, bins=int, axis=int)
_STATE = record(eps=float, cost=int, checked_cost=int, is_symmetric=int)


class Side(NamedTuple):
    """One marginal. Its vectors run over the occupied bins, and on to whole lanes with weight 0.

    Attributes:
        sizes: How many bins are `occupied`, of how many `bins`, and which `axis` of the cost they lie on.
        bins: The occupied bins, and after them the last one again.
        logs: The logarithms of the weights.
    """

    sizes: Record
    bins: Pointer
    weights: Pointer
    logs: Pointer
    potentials: Pointer


class Pair(NamedTuple):
    """`state` has the `eps` of the present stage, which `cost` of a batch is meant, and the last check of one."""

    rows: Side
    columns: Side
    state: Record
    strips: Strips
    lightest: float


def new_pair(longest: int, precision: type) -> Pair:
    """Room for marginals of up to `longest` bins."""
    length = padded(longest + 1)
    rows, columns = (
        Side(new_record(_SIDE), scratch(length, dtype=np.int64), scratch(length), scratch(length), scratch(length))
        for _ in range(2)
    )
    return Pair(rows, columns, new_record(_STATE), new_strips(), LIGHTEST[precision])


@compiled
def count_occupied(weights: Pointer, bins: int) -> int:
    """How many bins have mass."""
    count = 0
    for k in range(bins):
        count += weights[k] > 0
    return count


@compiled
def load_side(side: Side, weights: Pointer, bins: int, axis: int, lightest: float) -> None:
    """Take in a histogram that has some mass."""
    count = 0
    for k in range(bins):
        side.bins[count], side.weights[count] = k, weights[k]
        count += weights[k] > 0
    for k in range(count, whole_lanes(count)):
        side.bins[k], side.weights[k] = side.bins[count - 1], 0.0
    for k in range(0, count, LANES):
        given = load(side.weights, k)
        floored = maximum(given, lightest)
        store(side.weights, k, where_positive(given, floored, 0.0))
        store(side.logs, k, where_positive(given, log(floored), LOG_ZERO))
    side.sizes.occupied, side.sizes.bins, side.sizes.axis = count, bins, axis


@compiled
def have_equal_sides(pair: Pair) -> bool:
    """Whether both marginals are the same histogram."""
    rows, columns = pair.rows, pair.columns
    if rows.sizes.bins != columns.sizes.bins or rows.sizes.occupied != columns.sizes.occupied:
        return False
    k = 0
    while k < rows.sizes.occupied and rows.weights[k] == columns.weights[k] and rows.bins[k] == columns.bins[k]:
        k += 1
    return k == rows.sizes.occupied

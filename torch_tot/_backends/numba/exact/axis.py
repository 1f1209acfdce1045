"""A line or a circle of cells with a convex cost, and the largest potentials that one side leaves to the other."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime.functions import FIRST, YES, compiled, with_methods
from ..runtime.memory import Pointer, at
from .batch import Batch
from .plan import Floor

ROWS, COLUMNS = FIRST, FIRST + 1
# A profile is convex if it bends the wrong way by no more than this many spacings of its dtype.
_ROUNDINGS = 8
# Bounds that differ by this share of a cost may do so by rounding alone.
_TIED = 2.0**-50
# Sums of costs up to this size do not overflow.
_HUGE = 1e280


@with_methods
class Axis(NamedTuple):
    """`profile` is the cost between cells so far apart. It is convex up to `reach`, where a circle's turns back."""

    profile: Pointer
    size: int
    reach: int
    is_circle: bool

    def turns(self) -> int:
        """How often the axis is unrolled to either side."""
        return 1 if self.is_circle else 0

    def cost(self, first: int, second: int) -> float:
        """The cost between two cells."""
        return self.profile[abs(first - second)]

    def offset(self, row: int, column: int) -> int:
        """How far one place on the unrolled axis is to the right of another."""
        return row - column

    def convex_cost(self, offset: int) -> float:
        """A convex cost of an offset on the unrolled axis. Its least over whole turns is the circle's."""
        offset = abs(offset)
        if offset <= self.reach:
            return self.profile[offset]
        last = self.profile[self.reach]
        return last + (offset - self.reach) * (last - self.profile[self.reach - 1])

    def floor(self) -> Floor:
        """The cost of staying, and what one step adds."""
        return Floor(self.profile[0], self.profile[1] - self.profile[0], not YES)


def convex_axis(profile: np.ndarray) -> Axis | None:
    """The line or circle that has this cost for each offset, if monotone plans are optimal on it."""
    size, slack = len(profile), _ROUNDINGS * np.finfo(profile.dtype).eps
    profile = np.array(profile, np.float64)
    if size < 2 or not profile[0] < profile[1] <= profile.max() < _HUGE:
        return None
    is_circle = size > 2 and profile[1] == profile[-1] and np.array_equal(profile[1:], profile[:0:-1])
    reach = size // 2 if is_circle else size - 1
    rising = profile[: reach + 1]
    steps = rising[1:] - rising[:-1]
    is_convex = (steps[:-1] - steps[1:] <= slack * (rising[2:] - 2 * min(profile[0], 0))).all()
    return Axis(profile, size, reach, bool(is_circle)) if is_convex else None


class Envelope(NamedTuple):
    """Scratch for `extend`: the `places` and `potentials` of one side, and the `cells` that need their `nearest`."""

    places: Pointer
    potentials: Pointer
    cells: Pointer
    nearest: Pointer


def new_envelope(size: int, turns: int) -> Envelope:
    """Room for one problem of up to `size` bins a side, unrolled so many `turns` either way."""
    capacity = (2 * turns + 1) * size
    return Envelope(np.empty(capacity, np.int64), np.empty(capacity), *np.empty((2, size), np.int64))


@compiled
def extend(axis: Any, envelope: Envelope, batch: Batch, potentials: Pointer, side: int) -> None:
    """Replace each `-inf` among the `potentials` of a `side` by the largest that the other's finite ones allow.

    Under a convex cost, the place that binds a cell moves the same way as the cell, so bisection finds them all.
    """
    wanted, known = at(potentials, side * batch.width()), at(potentials, (1 - side) * batch.width())
    size, other_size = (batch.columns, batch.rows) if side == COLUMNS else (batch.rows, batch.columns)
    cells = places = 0
    for cell in range(size):
        envelope.cells[cells] = cell
        cells += wanted[cell] == -math.inf
    if cells == 0:
        return
    for turn in range(-axis.turns(), axis.turns() + 1):
        for cell in range(other_size):
            envelope.places[places], envelope.potentials[places] = cell + turn * other_size, known[cell]
            places += known[cell] > -math.inf
    stride = 1
    while 2 * stride <= cells:
        stride *= 2
    while stride > 0:
        for k in range(stride - 1, cells, 2 * stride):
            nearest = envelope.nearest[k - stride] if k >= stride else 0
            last = envelope.nearest[k + stride] if k + stride < cells else places - 1
            cell, least = envelope.cells[k], math.inf
            for place in range(nearest, last + 1):
                other = envelope.places[place]
                offset = -axis.offset(other, cell) if side == COLUMNS else axis.offset(cell, other)
                cost = axis.convex_cost(offset)
                bound, doubt = cost - envelope.potentials[place], _TIED * abs(cost)
                # From a cell far out, rounding makes all places alike. The one that binds it is then the closest.
                if bound <= least + doubt if offset > 0 else bound < least - doubt:
                    nearest = place
                least = min(least, bound)
            # Nothing bounds the potential of a cell whose costs overflow.
            wanted[cell], envelope.nearest[k] = least if least < math.inf else 0.0, nearest
        stride //= 2

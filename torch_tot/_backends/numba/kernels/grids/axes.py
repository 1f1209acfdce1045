"""What is known of a grid before a solve: the kind of each axis, and the coarser grids that stand in at a large eps."""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.memory import Pointer, padded

# How an axis's cost grows with the offset, as far as its sums can use that.
ANY, CONVEX, LINEAR = range(3)

# On an axis of up to this many cells, finding the terms that count takes longer than adding them all.
_SHORT = 32
# A grid or an axis of fewer cells is not made coarser.
_FEWEST_CELLS, _SHORTEST_HALVED = 128, 8
# A grid can stand in while the second differences of its cost are at most this many times eps.
_BEND = 3.0
_ROUNDING = 4 * np.finfo(np.float64).eps


class GridAxes(NamedTuple):
    """Level 0 is the grid itself, and each further one halves some axes. Axis `k` of a level is at `level·rank + k`.

    Attributes:
        lengths: Each axis's number of cells, and `kinds` how its cost grows.
        wraps: Whether it is periodic.
        starts: Where `costs` has the cost of its offsets `0..length−1`.
        cells: Each level's number of cells, and `places` where an array over all levels has them.
        least_eps: The least at which each level can stand in.
    """

    lengths: Pointer
    kinds: Pointer
    wraps: Pointer
    starts: Pointer
    costs: Pointer
    cells: Pointer
    places: Pointer
    least_eps: Pointer
    rank: int
    levels: int


class _Axis(NamedTuple):
    costs: np.ndarray
    wraps: bool
    is_convex: bool
    is_linear: bool

    def kind(self) -> int:
        return ANY if len(self.costs) <= _SHORT else LINEAR if self.is_linear else CONVEX if self.is_convex else ANY

    def halved(self) -> "_Axis":
        """Cells that span the same line or circle."""
        old, new = len(self.costs), (len(self.costs) + 1) // 2
        offsets = np.arange(new)
        moves = np.minimum(offsets, new - offsets) * old / new if self.wraps else offsets * (old - 1) / (new - 1)
        rising = _rising(self.costs, self.wraps)
        # Half an odd circle is half a cell further than any offset.
        continued = np.append(rising, 2 * rising[-1] - rising[-2])
        return self._replace(costs=np.interp(moves, np.arange(len(continued)), continued))

    def bend(self) -> float:
        """The largest second difference of the cost."""
        return max(2 * self.costs[1], np.diff(_rising(self.costs, self.wraps), 2).max(initial=0))


def new_axes(profiles: list[np.ndarray]) -> GridAxes:
    """The axes whose costs of the offsets `0..n−1` are these, each 0 at 0."""
    levels, least_eps = [[_read_axis(profile) for profile in profiles]], [0.0]
    is_moderate = all(profile.max() < 1e300 for profile in profiles)
    while is_moderate and _count_cells(levels[-1]) >= _FEWEST_CELLS:
        halves = {k: axis.halved() for k, axis in enumerate(levels[-1]) if len(axis.costs) >= _SHORTEST_HALVED}
        if not halves:
            break
        # The axes with the finest cells go first.
        bends = {k: axis.bend() for k, axis in halves.items()}
        chosen = {k: halves[k] for k, bend in bends.items() if bend <= 2 * min(bends.values())}
        levels.append([chosen.get(k, axis) for k, axis in enumerate(levels[-1])])
        least_eps.append(max(least_eps[-1], *(bends[k] / _BEND for k in chosen)))
    axes = [axis for level in levels for axis in level]
    lengths = np.array([len(axis.costs) for axis in axes], np.int64)
    cells = [_count_cells(level) for level in levels]
    return GridAxes(
        lengths=lengths,
        kinds=np.array([axis.kind() for axis in axes], np.int64),
        wraps=np.array([axis.wraps for axis in axes], np.int64),
        starts=lengths.cumsum() - lengths,
        costs=np.concatenate([axis.costs for axis in axes]),
        cells=np.array(cells, np.int64),
        places=np.cumsum([0, *map(padded, cells)], dtype=np.int64),
        least_eps=np.array(least_eps),
        rank=len(profiles),
        levels=len(levels),
    )


def _read_axis(costs: np.ndarray) -> _Axis:
    wraps = len(costs) > 2 and np.array_equal(costs[1:], costs[:0:-1])
    rising = _rising(costs, wraps)
    if len(rising) < 3 or not rising[-1] < 1e300:
        return _Axis(costs, wraps, is_convex=False, is_linear=False)
    is_linear = np.allclose(rising, rising[1] * np.arange(len(rising)), rtol=_ROUNDING, atol=0)
    return _Axis(costs, wraps, bool((np.diff(rising, 2) >= -_ROUNDING * rising[2:]).all()), is_linear)


def _rising(costs: np.ndarray, wraps: bool) -> np.ndarray:
    """The costs up to the furthest cell."""
    return costs[: len(costs) // 2 + 1] if wraps else costs


def _count_cells(level: list[_Axis]) -> int:
    return math.prod(len(axis.costs) for axis in level)

"""Costs that are read from a batch of matrices."""

from typing import NamedTuple

from .machine.functions import with_methods
from .machine.lanes import LANES, doubles, gather, largest, load, maximum, store
from .machine.memory import Pointer, at
from .pair import LOG_ZERO, Side


@with_methods
class Table(NamedTuple):
    """Matrices `(count, height, width)` in float32 or float64."""

    entries: Pointer
    height: int
    width: int

    def exponents(self, cost: int, own: int, other: Side, scale: float, shifts: Pointer, out: Pointer) -> float:
        """`out = shifts + scale·cost` from the bin `own` to the occupied bins of `other`. Returns the largest."""
        count, along_row = other.sizes.occupied, other.sizes.axis == 1
        line = at(self.entries, cost * self.height * self.width + (own * self.width if along_row else own))
        stride = 1 if along_row else self.width
        # Whole lanes of a row without gaps are read at once.
        adjacent = count - count % LANES if along_row and count == self.width else 0
        peaks = doubles(LOG_ZERO)
        for k in range(0, count, LANES):
            costs = load(line, k) if k < adjacent else gather(line, other.bins, k, stride)
            found = load(shifts, k) + scale * doubles(costs)
            store(out, k, found)
            peaks = maximum(found, peaks)
        return largest(peaks)

    def is_symmetric_at(self, cost: int) -> bool:
        """Whether one square matrix equals its transpose."""
        matrix = at(self.entries, cost * self.height * self.width)
        for i in range(self.height):
            for j in range(i):
                if matrix[i * self.width + j] != matrix[j * self.width + i]:
                    return False
        return True

"""Costs that are read from a batch of matrices."""

from typing import NamedTuple

import numpy as np

from ..runtime.functions import with_methods
from ..runtime.memory import Pointer, at
from ..runtime.simd import LANES, doubles, gather, largest, load, maximum, store
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair
from ..solver.side import LOG_ZERO, Side
from .exponentials import Exponentials
from .matrix import stored


@with_methods
class DenseMatrix(NamedTuple):
    """Matrices `(count, height, width)` in float32 or float64. A problem pays the one at its first side's place."""

    entries: Pointer
    height: int
    width: int

    def exponents(self, side: Side, own: int, other: Side, scale: float, shifts: Pointer, out: Pointer) -> float:
        """`out = shifts + scale·cost` from the bin `own` of `side` to those of `other`. Returns the largest."""
        cost = (side if other.sizes.axis else other).sizes.place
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

    def has_slow_columns(self) -> bool:
        return True

    def is_symmetric(self, pair: Pair) -> bool:
        """Whether the pair's square matrix equals its transpose."""
        state, cost = pair.state, (pair.columns if pair.rows.sizes.axis else pair.rows).sizes.place
        if state.checked_place != cost:
            state.checked_place, state.is_symmetric = cost, self.equals_transpose(cost)
        return state.is_symmetric != 0

    def equals_transpose(self, cost: int) -> bool:
        """Whether one matrix of the batch is symmetric."""
        matrix = at(self.entries, cost * self.height * self.width)
        for i in range(self.height):
            for j in range(i):
                if matrix[i * self.width + j] != matrix[j * self.width + i]:
                    return False
        return True


def matrices(costs: np.ndarray, precision: type, shared: Exponentials | None) -> KernelSpec:
    """Contiguous matrices `(count, height, width)`, swept in `precision`. A single one may be `shared`."""
    _, height, width = costs.shape
    return stored(DenseMatrix(costs, height, width), costs.dtype, height, width, precision, shared=shared)

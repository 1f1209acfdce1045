"""The linear assignment problem, by shortest augmenting paths."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.functions import with_methods
from ..runtime.memory import Pointer, at

UNMATCHED = -1


@with_methods
class Assignment(NamedTuple):
    """A table of `costs` whose rows are `stride` apart, and its solution. An infinite cost rules an entry out.

    Attributes:
        prices: The duals of the columns: a row's entry is the least of its `costs − prices`.
        distances: From the row that is being placed to each column, by way of the row in `previous`.
        unreached: The columns, with those whose distance is final moved to the end.
    """

    costs: Pointer
    stride: int
    column_of: Pointer
    row_of: Pointer
    prices: Pointer
    distances: Pointer
    previous: Pointer
    unreached: Pointer

    def solve(self, rows: int, columns: int) -> bool:
        """Give each row a column of its own, at the least total. False if no total is finite."""
        for column in range(columns):
            self.row_of[column], self.prices[column] = UNMATCHED, 0.0
        placed = 0
        while placed < rows and self.place(placed, columns):
            placed += 1
        return placed == rows

    def place(self, new_row: int, columns: int) -> bool:
        """Add one row, moving others along the cheapest chain that ends at a free column."""
        for column in range(columns):
            self.distances[column], self.unreached[column] = math.inf, column
        row, level, left, nearest, end = new_row, 0.0, columns, 0.0, 0
        while row != UNMATCHED:
            costs, nearest, position = at(self.costs, row * self.stride), math.inf, UNMATCHED
            for k in range(left):
                column = self.unreached[k]
                distance = costs[column] - self.prices[column] + level
                if distance < self.distances[column]:
                    self.distances[column], self.previous[column] = distance, row
                distance = self.distances[column]
                if distance < nearest or (distance == nearest and self.row_of[column] == UNMATCHED != self.row_of[end]):
                    nearest, position, end = distance, k, column
            if nearest == math.inf:
                return False
            left -= 1
            self.unreached[position], self.unreached[left] = self.unreached[left], end
            row = self.row_of[end]
            if row != UNMATCHED:
                level = nearest - (self.costs[row * self.stride + end] - self.prices[end])
        for k in range(left, columns):
            self.prices[self.unreached[k]] += self.distances[self.unreached[k]] - nearest
        while row != new_row:
            row = self.row_of[end] = self.previous[end]
            self.column_of[row], end = end, self.column_of[row]
        return True


def new_assignment(size: int) -> Assignment:
    """Room for up to `size` rows and columns."""
    numbers, indices = np.empty((2, size)), np.zeros((4, size), np.int64)
    return Assignment(
        costs=np.empty(size * size),
        stride=size,
        column_of=indices[0],
        row_of=indices[1],
        prices=numbers[0],
        distances=numbers[1],
        previous=indices[2],
        unreached=indices[3],
    )

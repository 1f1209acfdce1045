"""Linear algebra on float64 vectors whose length is padded to whole lanes."""

import math

from .functions import compiled
from .memory import Pointer, at
from .simd import LANES, doubles, largest, load, magnitude, maximum, smallest, store, total


@compiled
def copy(source: Pointer, target: Pointer, length: int) -> None:
    """`target = source`."""
    for k in range(0, length, LANES):
        store(target, k, load(source, k))


@compiled
def fill(target: Pointer, value: float, length: int) -> None:
    """`target[:] = value`."""
    for k in range(0, length, LANES):
        store(target, k, value)


@compiled
def add_multiple(base: Pointer, factor: float, vector: Pointer, target: Pointer, length: int) -> None:
    """`target = base + factor·vector`."""
    for k in range(0, length, LANES):
        store(target, k, load(base, k) + factor * load(vector, k))


@compiled
def dot(first: Pointer, second: Pointer, length: int) -> float:
    """The inner product."""
    sums = doubles(0.0)
    for k in range(0, length, LANES):
        sums += load(first, k) * load(second, k)
    return total(sums)


@compiled
def largest_size(vector: Pointer, length: int) -> float:
    """The largest absolute value."""
    peaks = doubles(0.0)
    for k in range(0, length, LANES):
        peaks = maximum(magnitude(load(vector, k)), peaks)
    return largest(peaks)


@compiled
def find_least(first: Pointer, second: Pointer, least: float) -> int:
    """The first index at which `first + second` is its `least`, which must be finite."""
    k = 0
    while smallest(load(first, k) + load(second, k)) > least:
        k += LANES
    while first[k] + second[k] > least:
        k += 1
    return k


@compiled
def factor_row(matrix: Pointer, stride: int, index: int, row: Pointer) -> bool:
    """Turn one row of a lower triangle into that of its Cholesky factor, given those above. False if not positive.

    The diagonal holds reciprocals, and what lies to its right becomes 0. `row` is scratch.
    """
    own = at(matrix, index * stride)
    copy(own, row, index + 1)
    fill(own, 0.0, index + 1)
    for k in range(index):
        above, whole = at(matrix, k * stride), k - k % LANES
        rest = row[k] - dot(own, above, whole)
        # Lanes that hold a number which has just been stored would be slow to load.
        for recent in range(whole, k):
            rest -= own[recent] * above[recent]
        own[k] = rest * above[k]
    pivot = row[index] - dot(own, own, index)
    own[index] = 1 / math.sqrt(pivot)
    return pivot > 0


@compiled
def solve_factored(matrix: Pointer, stride: int, size: int, rhs: Pointer, solution: Pointer) -> None:
    """Solve with the factor that `factor_row` left. `rhs` is overwritten."""
    fill(solution, 0.0, size)
    for k in range(size):
        row = at(matrix, k * stride)
        solution[k] = (rhs[k] - dot(row, solution, k)) * row[k]
    copy(solution, rhs, size)
    for k in range(size - 1, -1, -1):
        row = at(matrix, k * stride)
        solution[k] = rhs[k] * row[k]
        add_multiple(rhs, -solution[k], row, rhs, k)

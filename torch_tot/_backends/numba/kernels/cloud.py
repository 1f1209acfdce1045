"""Costs between points of a few dimensions, from the differences of their coordinates."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.elementary import exp, log, square_root
from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, at, padded
from ..runtime.simd import LANES, Lanes, doubles, gather, largest, load, maximum, store, where_positive
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair
from ..solver.side import LOG_ZERO, Side
from .matrix import stored

# Smaller squared distances count as 0 under a power other than 2.
LEAST_SQUARE = 1e-300


class Cloud(NamedTuple):
    """A batch of clouds as `coordinates` `(count, dim, length)`, padded to whole lanes with the last point."""

    coordinates: Pointer
    length: int


def new_cloud(points: np.ndarray) -> Cloud:
    """From points `(count, n, dim)`."""
    count, size, dim = points.shape
    coordinates = np.empty((count, dim, padded(size)))
    coordinates[..., :size] = points.transpose(0, 2, 1)
    coordinates[..., size:] = points[:, -1, :, None]
    return Cloud(coordinates, padded(size))


@with_methods
class Distances(NamedTuple):
    """`‖first − second‖**power` as the costs of a `Matrix`. Each side's place says which of its clouds is meant."""

    first: Cloud
    second: Cloud
    dim: int
    power: float

    def of_side(self, side: Side) -> Cloud:
        """The one cloud that holds this side's bins."""
        cloud = self.second if side.sizes.axis else self.first
        return Cloud(at(cloud.coordinates, side.sizes.place * self.dim * cloud.length), cloud.length)

    def exponents(self, side: Side, own: int, other: Side, scale: float, shifts: Pointer, out: Pointer) -> float:
        """`out = shifts + scale·cost` from the bin `own` of `side` to those of `other`. Returns the largest."""
        here, there = self.of_side(side), self.of_side(other)
        count, point = other.sizes.occupied, Cloud(at(here.coordinates, own), here.length)
        if count == other.sizes.bins:
            write_squares(point, there, self.dim, count, out)
        else:
            for k in range(0, count, LANES):
                squares = doubles(0.0)
                for axis in range(self.dim):
                    others = gather(at(there.coordinates, axis * there.length), other.bins, k, 1)
                    offsets = others - point.coordinates[axis * point.length]
                    squares += offsets * offsets
                store(out, k, squares)
        raise_line(out, count, self.power)
        return shift_line(out, count, scale, shifts, out)

    def is_symmetric(self, pair: Pair) -> bool:
        """Whether both sides, which have equally many bins, lie on the same points."""
        rows, columns, k = self.of_side(pair.rows), self.of_side(pair.columns), 0
        while k < self.dim * rows.length and rows.coordinates[k] == columns.coordinates[k]:
            k += 1
        return k == self.dim * rows.length


@compiled
def write_squares(point: Cloud, others: Cloud, dim: int, count: int, out: Pointer) -> None:
    """The squared distances from the first point of one cloud to `count` of another.

    An axis at a time, since the processor overlaps the rounds of a short loop, but not those of a nested one.
    """
    coordinate = point.coordinates[0]
    for k in range(0, count, LANES):
        offsets = load(others.coordinates, k) - coordinate
        store(out, k, offsets * offsets)
    for axis in range(1, dim):
        line, coordinate = at(others.coordinates, axis * others.length), point.coordinates[axis * point.length]
        for k in range(0, count, LANES):
            offsets = load(line, k) - coordinate
            store(out, k, load(out, k) + offsets * offsets)


@compiled
def raised(squares: Lanes, exponent: float) -> Lanes:
    """`squares**exponent`, for a positive exponent."""
    floored = maximum(squares, LEAST_SQUARE)
    if exponent == 0.5:
        powers = square_root(floored)
    else:
        powers = where_positive(math.inf - floored, exp(exponent * log(floored)), math.inf)
    return where_positive(squares - LEAST_SQUARE, powers, 0.0)


@compiled
def raise_line(line: Pointer, count: int, power: float) -> None:
    """Turn squared distances into costs, in place."""
    for k in range(0, count if power != 2 else 0, LANES):
        store(line, k, raised(doubles(load(line, k)), power / 2))


@compiled
def shift_line(costs: Pointer, count: int, scale: float, shifts: Pointer, out: Pointer) -> float:
    """`out = shifts + scale·costs`. Returns the largest."""
    peaks = doubles(LOG_ZERO)
    for k in range(0, count, LANES):
        found = load(shifts, k) + scale * doubles(load(costs, k))
        store(out, k, found)
        peaks = maximum(found, peaks)
    return largest(peaks)


def new_distances(x: np.ndarray, y: np.ndarray, power: float) -> Distances:
    """Between clouds `(count, n, dim)`, whose counts may differ."""
    return Distances(new_cloud(x), new_cloud(y), x.shape[2], float(power))


def clouds(x: np.ndarray, y: np.ndarray, power: float, precision: type, kept_pairs: int) -> KernelSpec:
    """The cost as a kernel that is swept in `precision`, of which up to `kept_pairs` entries are stored."""
    return stored(new_distances(x, y, power), None, x.shape[1], y.shape[1], precision, kept_pairs=kept_pairs)

"""A side's points in clusters of neighbours, with what bounds each cluster's share of a fit."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.elementary import exp
from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, record, scratch
from ..runtime.simd import LANES, doubles, largest, load, maximum, minimum, smallest, store, total
from ..runtime.vectors import add_multiple, copy, dot
from ..solver.side import LOG_ZERO, Side
from .cloud import Cloud

# Smaller clusters have tighter bounds, but take longer to bound than they save.
CLUSTER = 8 * LANES
# The slope is fitted one axis at a time. A second round mends most of what correlated axes spoil.
_SLOPE_ROUNDS = 2

_SIZES = record(points=int, clusters=int)


@with_methods
class Clusters(NamedTuple):
    """Each cluster lies in the box `centres ± halves`. The last one is filled up with copies that have no mass.

    For a squared distance, `shifts − sharpness·‖point − centre‖² = level + slopes·offsets + rests` in each cluster,
    and `exp(rests)` sums to 1. For another power, `shifts = level + rests`.

    Attributes:
        order: Where each point is among the side's occupied bins.
        points: `(dim, length)`.
        offsets: `(point − centre)/half`, `(clusters, dim, CLUSTER)`, in the precision of the sweeps, like `rests`.
        shifts: The potentials plus the logarithms of the weights.
        means: The mean offsets under `exp(rests)`, `(clusters, dim)` like `centres`, `halves` and `slopes`.
        spare: Two lines of scratch, each as long as a cluster.
    """

    sizes: Record
    order: Pointer
    points: Pointer
    offsets: Pointer
    shifts: Pointer
    rests: Pointer
    levels: Pointer
    centres: Pointer
    halves: Pointer
    slopes: Pointer
    means: Pointer
    spare: Pointer
    length: int
    dim: int

    def arrange(self, cloud: Cloud, side: Side) -> None:
        """Sort the side's occupied bins as a k-d tree does, down to single lanes, and box the clusters."""
        count = self.sizes.points = side.sizes.occupied
        self.sizes.clusters = (count + CLUSTER - 1) // CLUSTER
        for k in range(count):
            self.order[k] = k
        half = LANES
        while 2 * half < count:
            half *= 2
        while half >= LANES:
            for start in range(0, count - half, 2 * half):
                _halve(self, cloud, side, start, start + half, min(start + 2 * half, count))
            half //= 2
        for axis in range(self.dim):
            for k in range(self.sizes.clusters * CLUSTER):
                own = side.bins[self.order[min(k, count - 1)]]
                self.points[axis * self.length + k] = cloud.coordinates[axis * cloud.length + own]
            for cluster in range(self.sizes.clusters):
                _box(self, cluster, axis)

    def weigh(self, side: Side, sharpness: float) -> None:
        """Take in the side's potentials. `sharpness` is `1/eps` for a squared distance, and 0 for another power."""
        count, rests = self.sizes.points, self.spare
        for cluster in range(self.sizes.clusters):
            start = cluster * CLUSTER
            for k in range(CLUSTER):
                own = self.order[min(start + k, count - 1)]
                rests[k] = side.potentials[own]
                self.shifts[start + k] = side.logs[own] if start + k < count else LOG_ZERO
            shifts = at(self.shifts, start)
            if sharpness:
                _take_out_slopes(self, cluster, sharpness)
            peaks, sums = doubles(LOG_ZERO), doubles(0.0)
            for k in range(0, CLUSTER, LANES):
                store(rests, k, load(rests, k) + load(shifts, k))
                peaks = maximum(load(rests, k), peaks)
            peak, shares = largest(peaks), at(self.spare, CLUSTER)
            for k in range(0, CLUSTER, LANES):
                store(shares, k, exp(load(rests, k) - peak))
                sums += load(shares, k)
            level = self.levels[cluster] = peak + math.log(total(sums))
            for k in range(CLUSTER):
                self.rests[start + k] = max(rests[k] - level, -1e30)
                shifts[k] += side.potentials[self.order[min(start + k, count - 1)]]
            for axis in range(self.dim):
                _write_offsets(self, cluster, axis, rests)
                self.means[cluster * self.dim + axis] = dot(shares, rests, CLUSTER) / total(sums)


def new_clusters(longest: int, dim: int, precision: type) -> Clusters:
    """Room for up to `longest` points."""
    count = -(-longest // CLUSTER)
    length = count * CLUSTER
    centres, halves, slopes, means = (scratch(count, dim) for _ in range(4))
    return Clusters(
        sizes=new_record(_SIZES),
        order=scratch(length, dtype=np.int64),
        points=scratch(dim, length),
        offsets=scratch(dim, length, dtype=precision),
        shifts=scratch(length),
        rests=scratch(length, dtype=precision),
        levels=scratch(count),
        centres=centres,
        halves=halves,
        slopes=slopes,
        means=means,
        spare=scratch(2, CLUSTER),
        length=length,
        dim=dim,
    )


@compiled
def _halve(clusters: Clusters, cloud: Cloud, side: Side, start: int, middle: int, stop: int) -> None:
    """Order a run of points so that those before `middle` are the lowest along its widest axis."""
    order, keys, widest, width = clusters.order, clusters.shifts, 0, -1.0
    for axis in range(clusters.dim):
        low, high = math.inf, -math.inf
        for k in range(start, stop):
            coordinate = cloud.coordinates[axis * cloud.length + side.bins[order[k]]]
            low, high = min(low, coordinate), max(high, coordinate)
        if high - low > width:
            widest, width = axis, high - low
    for k in range(start, stop):
        keys[k] = cloud.coordinates[widest * cloud.length + side.bins[order[k]]]
    first, last = start, stop - 1
    while first < last:
        pivot, left, right = keys[(first + last) // 2], first, last
        while left <= right:
            while keys[left] < pivot:
                left += 1
            while keys[right] > pivot:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        first, last = left if right < middle else first, right if middle < left else last


@compiled
def _box(clusters: Clusters, cluster: int, axis: int) -> None:
    line, place = at(clusters.points, axis * clusters.length + cluster * CLUSTER), cluster * clusters.dim + axis
    lows = highs = load(line, 0)
    for k in range(LANES, CLUSTER, LANES):
        lows, highs = minimum(load(line, k), lows), maximum(load(line, k), highs)
    low, high = smallest(lows), largest(highs)
    centre = clusters.centres[place] = low + (high - low) / 2
    clusters.halves[place] = max(high - centre, centre - low)
    _write_offsets(clusters, cluster, axis, clusters.spare)
    copy(clusters.spare, at(clusters.offsets, place * CLUSTER), CLUSTER)


@compiled
def _write_offsets(clusters: Clusters, cluster: int, axis: int, out: Pointer) -> None:
    """One axis of a cluster's offsets, in float64."""
    line, place = at(clusters.points, axis * clusters.length + cluster * CLUSTER), cluster * clusters.dim + axis
    scale = 1 / max(clusters.halves[place], 1e-300)
    for k in range(0, CLUSTER, LANES):
        store(out, k, (load(line, k) - clusters.centres[place]) * scale)


@compiled
def _take_out_slopes(clusters: Clusters, cluster: int, sharpness: float) -> None:
    """Turn the potentials in the first spare line into what is left of them beside their least-squares plane."""
    rests, offsets, first = clusters.spare, at(clusters.spare, CLUSTER), cluster * clusters.dim
    for axis in range(clusters.dim):
        _write_offsets(clusters, cluster, axis, offsets)
        clusters.slopes[first + axis], bend = 0.0, sharpness * clusters.halves[first + axis] ** 2
        for k in range(0, CLUSTER, LANES):
            store(rests, k, load(rests, k) - bend * load(offsets, k) * load(offsets, k))
    for turn in range(_SLOPE_ROUNDS * clusters.dim):
        axis, sums, heights = turn % clusters.dim, doubles(0.0), doubles(0.0)
        _write_offsets(clusters, cluster, axis, offsets)
        for k in range(0, CLUSTER, LANES):
            sums, heights = sums + load(offsets, k), heights + load(rests, k)
        mean = total(sums) / CLUSTER
        variance = dot(offsets, offsets, CLUSTER) - mean * total(sums)
        # Two opposite faces of a box hold a point each, unless it is flat.
        if variance > 0.25:
            slope = (dot(offsets, rests, CLUSTER) - mean * total(heights)) / variance
            clusters.slopes[first + axis] += slope
            add_multiple(rests, -slope, offsets, rests, CLUSTER)

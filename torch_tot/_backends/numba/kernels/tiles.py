"""Sweeps between clouds whose kernel is too large to store, in memory that is linear in the points.

A tile is one lane of neighbouring points against one cluster of the other side. Each tile's share of a fit is bounded
first, and those that together stay under the sweep's rounding are skipped, so the error is that of the whole problem.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.elementary import exp, log
from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, padded, record, scratch, whole_lanes
from ..runtime.simd import LANES, Lanes, doubles, largest, like, load, magnitude, maximum, store, total, where_positive
from ..runtime.system import check_signals
from ..runtime.team import MOST_CHUNKS, share
from ..runtime.vectors import add_multiple, fill
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair, new_pair, sweep_by_fits
from ..solver.side import LOG_ZERO, Side
from .cloud import Distances, new_distances, raised
from .clusters import CLUSTER, Clusters, new_clusters

# The share of a sum that may be skipped before the last stage, whose potentials are only a start.
_ROUGH = 1e-2
# A tile whose exponents stay this near their middle neither overflows in float32 nor loses digits that matter.
_REACH = 35.0
# Bounds are widened by this share of their terms, which cancel where a cluster holds a far point.
_ROUNDING = 2.0**-46
# Coordinates of pairs between two looks at Ctrl-C: some tenths of a second.
_ROUND_WORK = 2**31
# A skipping sweep takes about as long as this many operations on each pair of a stored kernel.
_PAIR_WORK = 4.0

_STATE = record(first=int, last=int, depth=float)


class Scratch(NamedTuple):
    """`state` has the rows on offer, from `first` to `last`, and the logarithmic `depth` at which tiles are skipped.

    Attributes:
        fitted: The new potentials, in the order of the clusters.
        bounds: For each chunk, an upper bound on each tile of its present rows.
        pulls: For each chunk, the slopes of a tile's exponents along each axis, in the precision of the sweeps.
        exponents: For each chunk, those of one tile.
        shifts: With `line`, room for a whole side.
    """

    state: Record
    fitted: Pointer
    bounds: Pointer
    pulls: Pointer
    exponents: Pointer
    shifts: Pointer
    line: Pointer
    resolution: float


def tiled_clouds(x: np.ndarray, y: np.ndarray, power: float, precision: type) -> KernelSpec:
    """The kernel between clouds `(count, n, dim)`, swept in `precision`."""
    (_, height, dim), width = x.shape, y.shape[1]
    length = padded(max(height, width))

    def allocate() -> tuple[Pair, Clusters, Clusters, Scratch]:
        first, second = (new_clusters(size, dim, precision) for size in (height, width))
        own = Scratch(
            state=new_record(_STATE),
            fitted=scratch(length),
            bounds=scratch(MOST_CHUNKS, max(len(first.levels), len(second.levels)), LANES),
            pulls=scratch(MOST_CHUNKS, dim + 1, LANES, dtype=precision),
            exponents=scratch(MOST_CHUNKS, CLUSTER, LANES),
            shifts=scratch(length),
            line=scratch(length),
            resolution=float(np.finfo(precision).eps),
        )
        return new_pair(length, precision), first, second, own

    return KernelSpec(
        structure=Tiles,
        numbers=new_distances(x, y, power),
        allocate=allocate,
        precision=precision,
        variant=(Tiles, precision),
        shape=(height, width, dim),
        entries=height * width,
        longest=length,
        memory=length * (4 * dim + 64),
    )


@with_methods
class Tiles(NamedTuple):
    """The structure (see `pair.py`). `first` and `second` hold the points of the cost's two axes."""

    distances: Distances
    pair: Pair
    first: Clusters
    second: Clusters
    scratch: Scratch

    def begin(self) -> None:
        for turn in range(2):
            side = self.pair.columns if turn else self.pair.rows
            (self.second if side.sizes.axis else self.first).arrange(self.distances.of_side(side), side)

    def sweep_work(self) -> float:
        return _PAIR_WORK * self.first.sizes.points * self.second.sizes.points

    def is_symmetric(self) -> bool:
        return self.distances.is_symmetric(self.pair)

    def row_exponents(self, row: int, shifts: Pointer, out: Pointer) -> float:
        pair = self.pair
        return self.distances.exponents(pair.rows, pair.rows.bins[row], pair.columns, -1 / pair.state.eps, shifts, out)

    def sweep(self, trial: Pointer, swept: Pointer, repeats: int) -> float:
        return sweep_by_fits(self, trial, swept, repeats)

    def fit(self, side: Side, other: Side, out: Pointer) -> None:
        here, there = (self.second, self.first) if side.sizes.axis else (self.first, self.second)
        state, stage, count = self.scratch.state, self.pair.state, side.sizes.occupied
        there.weigh(other, 1 / stage.eps if self.distances.power == 2 else 0.0)
        state.depth = math.log(there.sizes.clusters / (self.scratch.resolution if stage.is_last_stage else _ROUGH))
        step = whole_lanes(max(_ROUND_WORK // (there.sizes.points * there.dim), MOST_CHUNKS * LANES))
        for first in range(0, count, step):
            if first:
                check_signals()
            state.first, state.last = first, min(first + step, count)
            share(self, self.pair.chunks, side.sizes.axis, min(whole_lanes(state.last - first) // LANES, MOST_CHUNKS))
        fill(out, 0.0, count)
        for k in range(count):
            out[here.order[k]] = self.scratch.fitted[k]

    def run_chunk(self, step: int, chunk: int) -> None:
        here, there = (self.second, self.first) if step else (self.first, self.second)
        own, most = self.scratch, max(here.sizes.clusters, there.sizes.clusters)
        bounds, exponents = at(own.bounds, chunk * most * LANES), at(own.exponents, chunk * CLUSTER * LANES)
        pulls = at(own.pulls, chunk * (here.dim + 1) * LANES)
        # Chunks take turns, since the rows at the edge of a cloud skip more.
        for row in range(own.state.first + chunk * LANES, own.state.last, MOST_CHUNKS * LANES):
            rows = LaneOfPoints(at(here.points, row), here.length, 1 / self.pair.state.eps, self.distances.power)
            store(own.fitted, row, _fit_lane(rows, there, own.state.depth, bounds, pulls, exponents))

    def complete(self, side: Side, other: Side, unit: float, out: Pointer) -> None:
        shifts, line, passed = self.scratch.shifts, self.scratch.line, 0
        add_multiple(other.potentials, 1.0, other.logs, shifts, other.sizes.occupied)
        for own in range(side.sizes.bins):
            if passed < side.sizes.occupied and side.bins[passed] == own:
                passed += 1
                continue
            peak, sums = (
                self.distances.exponents(side, own, other, -1 / self.pair.state.eps, shifts, line),
                doubles(0.0),
            )
            for k in range(0, other.sizes.occupied, LANES):
                sums += exp(load(line, k) - peak)
            out[own] = -unit * (peak + math.log(total(sums))) if peak > LOG_ZERO else 0.0


class LaneOfPoints(NamedTuple):
    """One lane of points, whose axes are `length` apart. They pay `sharpness·distance**power`."""

    points: Pointer
    length: int
    sharpness: float
    power: float


@compiled
def _fit_lane(
    rows: LaneOfPoints, there: Clusters, depth: float, bounds: Pointer, pulls: Pointer, exponents: Pointer
) -> Lanes:
    """The potentials that fit these rows. Sums are kept relative to `level`, a lower bound on their logarithm."""
    level, sums = bound_tiles(rows, there, bounds), doubles(0.0)
    for cluster in range(there.sizes.clusters):
        margins = load(bounds, cluster * LANES) - level + depth
        if largest(margins) < 0:
            continue
        if rows.power == 2:
            middle, reach = _expand(rows, there, cluster, pulls)
            if largest(where_positive(margins, reach, 0.0)) < _REACH:
                found = _sum_expanded(there, cluster, pulls, like(pulls, middle - level))
                sums += where_positive(margins, doubles(found), 0.0)
                continue
        peaks = maximum(write_exponents(rows, there, cluster, exponents), level)
        terms = like(pulls, 0.0)
        for k in range(0, CLUSTER * LANES, LANES):
            terms += exp(like(pulls, load(exponents, k) - peaks))
        sums, level = sums * exp(level - peaks) + doubles(terms), peaks
    return 0.0 - level - log(sums)


@compiled
def bound_tiles(rows: LaneOfPoints, there: Clusters, bounds: Pointer) -> Lanes:
    """Write an upper bound on the logarithm of each tile's sum, and return the best lower bound on any one of them."""
    return _bound_squares(rows, there, bounds) if rows.power == 2 else _bound_powers(rows, there, bounds)


@compiled
def _bound_squares(rows: LaneOfPoints, there: Clusters, bounds: Pointer) -> Lanes:
    """The bounds under a squared distance. The lower one is Jensen's inequality."""
    best = doubles(LOG_ZERO)
    for cluster in range(there.sizes.clusters):
        squares = reach = mean = doubles(0.0)
        for axis in range(there.dim):
            place = cluster * there.dim + axis
            gaps = load(rows.points, axis * rows.length) - there.centres[place]
            slopes = gaps * (2 * rows.sharpness * there.halves[place]) + there.slopes[place]
            squares, reach, mean = squares + gaps * gaps, reach + magnitude(slopes), mean + slopes * there.means[place]
        costs = rows.sharpness * squares
        middle, doubt = there.levels[cluster] - costs, _ROUNDING * (costs + reach + abs(there.levels[cluster]))
        store(bounds, cluster * LANES, middle + reach + doubt)
        best = maximum(middle + mean - doubt, best)
    return best


@compiled
def _bound_powers(rows: LaneOfPoints, there: Clusters, bounds: Pointer) -> Lanes:
    """The bounds under any power, from the nearest and the farthest point of each box."""
    best = doubles(LOG_ZERO)
    for cluster in range(there.sizes.clusters):
        nearest = farthest = doubles(0.0)
        for axis in range(there.dim):
            place = cluster * there.dim + axis
            gaps = magnitude(load(rows.points, axis * rows.length) - there.centres[place])
            near, far = maximum(gaps - there.halves[place], 0.0), gaps + there.halves[place]
            nearest, farthest = nearest + near * near, farthest + far * far
        level, most = there.levels[cluster], rows.sharpness * raised(farthest, rows.power / 2)
        doubt = _ROUNDING * (most + abs(level))
        store(bounds, cluster * LANES, level - rows.sharpness * raised(nearest, rows.power / 2) + doubt)
        best = maximum(level - most - doubt, best)
    return best


@compiled
def _expand(rows: LaneOfPoints, there: Clusters, cluster: int, pulls: Pointer) -> tuple[Lanes, Lanes]:
    """A tile's exponents are `middle + pulls·offsets + rests`. Returns `middle`, and a bound on the second term."""
    squares = reach = doubles(0.0)
    for axis in range(there.dim):
        place = cluster * there.dim + axis
        gaps = load(rows.points, axis * rows.length) - there.centres[place]
        slopes = gaps * (2 * rows.sharpness * there.halves[place]) + there.slopes[place]
        squares, reach = squares + gaps * gaps, reach + magnitude(slopes)
        store(pulls, axis * LANES, slopes)
    return there.levels[cluster] - rows.sharpness * squares, reach


@compiled
def _sum_expanded(there: Clusters, cluster: int, pulls: Pointer, middle: Lanes) -> Lanes:
    """The sum over a tile, four points at a time, wholly in the precision of the sweeps."""
    rests, offsets = at(there.rests, cluster * CLUSTER), at(there.offsets, cluster * there.dim * CLUSTER)
    sums = like(pulls, 0.0)
    for k in range(0, CLUSTER, 4):
        e0, e1, e2, e3 = middle + rests[k], middle + rests[k + 1], middle + rests[k + 2], middle + rests[k + 3]
        for axis in range(there.dim):
            slopes, line = load(pulls, axis * LANES), at(offsets, axis * CLUSTER + k)
            e0, e1, e2, e3 = e0 + slopes * line[0], e1 + slopes * line[1], e2 + slopes * line[2], e3 + slopes * line[3]
        sums += (exp(e0) + exp(e1)) + (exp(e2) + exp(e3))
    return sums


@compiled
def write_exponents(rows: LaneOfPoints, there: Clusters, cluster: int, out: Pointer) -> Lanes:
    """A tile's exponents from plain differences in float64. Returns the largest of each row."""
    peaks, start = doubles(LOG_ZERO), cluster * CLUSTER
    for k in range(CLUSTER):
        squares = doubles(0.0)
        for axis in range(there.dim):
            gaps = load(rows.points, axis * rows.length) - there.points[axis * there.length + start + k]
            squares += gaps * gaps
        costs = squares if rows.power == 2 else raised(squares, rows.power / 2)
        found = there.shifts[start + k] - rows.sharpness * costs
        store(out, k * LANES, found)
        peaks = maximum(found, peaks)
    return peaks

"""The entry points that read the rows of a plan between two clouds: the means of values, or the largest entries.

They skip tiles as the sweeps of `tiles.py` do, by the same bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.elementary import exp, log
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at, padded, scratch
from ..runtime.simd import LANES, Lanes, doubles, largest, like, load, maximum, minimum, store, where_positive
from ..runtime.team import ANY_TEAM, Chunks, Threads, ThreadTeam, new_chunks, next_task, poll_interrupt, run_team
from ..solver.side import LOG_ZERO, Side, new_side
from .cloud import Cloud, new_cloud
from .clusters import CLUSTER, Clusters, new_clusters
from .tiles import LaneOfPoints, bound_tiles, write_exponents

# The rows of one task. Fewer would have the threads fight over the counter.
_TASK_ROWS = 16 * LANES


class _Arrangement(NamedTuple):
    """The occupied bins of a `side` of a `cloud`, to be sorted into `clusters`, with the `sharpness` of `weigh`."""

    cloud: Cloud
    side: Side
    clusters: Clusters
    sharpness: float


class _Job(NamedTuple):
    """All rows are in the order of the clusters, and in lanes.

    Attributes:
        depth: Tiles whose logarithm is this far under their row's are skipped.
        values: `(clusters, columns, CLUSTER)`, in the precision of `exp`. Without `columns`, the peaks are wanted.
        bins: The targets' own numbers, as floats.
        logs: The logarithm of each row's mass, or of its largest entry.
        out: `(lanes, columns or 1, LANES)`: the means, or the bins of the peaks.
    """

    sources: Clusters
    targets: Clusters
    sharpness: float
    power: float
    depth: float
    values: Pointer
    columns: int
    bins: Pointer
    logs: Pointer
    out: Pointer


class _Tile(NamedTuple):
    """A thread's scratch: the `bounds` of all tiles of a lane, and the `exponents` and `masses` of one."""

    bounds: Pointer
    exponents: Pointer
    masses: Pointer
    chunks: Chunks


class RowsRead(NamedTuple):
    """For each source, the logarithm of its row's mass and the means; or that of its largest entry, and `[[bin]]`."""

    logs: np.ndarray
    found: np.ndarray


def read_cloud_rows(
    clouds: tuple[np.ndarray, np.ndarray],
    logs: np.ndarray,
    values: np.ndarray,
    power: float,
    eps: float,
    precision: type,
    threads: Threads,
) -> RowsRead:
    """Read the rows `exp(logs − cost/eps)` from the first cloud `(n, dim)` to the second, which has no empty bin.

    They give the means of `values` `(m, columns)`, or their peaks if there are no columns.
    """
    (height, width), columns = map(len, clouds), values.shape[1]
    sources = _arranged(clouds[0], np.zeros(height), 0.0, precision)
    targets = _arranged(clouds[1], logs, 1 / eps if power == 2 else 0.0, precision)
    count, order = len(targets.levels), targets.order[:width]
    in_order: np.ndarray = np.zeros((targets.length, columns), precision)
    bins = np.full(targets.length, math.inf)
    in_order[:width], bins[:width] = values[order], order
    job = _Job(
        sources,
        targets,
        sharpness=1 / eps,
        power=float(power),
        depth=math.log(count / float(np.finfo(precision).eps)),
        values=in_order.reshape(count, CLUSTER, columns).transpose(0, 2, 1).copy(),
        columns=columns,
        bins=bins,
        logs=np.empty(padded(height)),
        out=np.zeros((padded(height) // LANES, max(columns, 1), LANES)),
    )
    threads = threads.only(min(threads.limit, -(-height // _TASK_ROWS)))
    tiles = [
        _Tile(scratch(count, LANES), scratch(CLUSTER, LANES), scratch(CLUSTER, LANES, dtype=precision), new_chunks())
        for _ in range(threads.limit)
    ]
    function = _read_rows.for_arguments(precision, ANY_TEAM, job, tiles[0])
    run_team(lambda team: function(team, job, tiles.pop()), threads)
    places = np.argsort(sources.order[:height])
    return RowsRead(job.logs[places], job.out[places // LANES, :, places % LANES])


def _arranged(points: np.ndarray, logs: np.ndarray, sharpness: float, precision: type) -> Clusters:
    (count, dim), side = points.shape, new_side(len(points), precision, 1)
    side.sizes["occupied"], side.bins[:count], side.potentials[:count] = count, np.arange(count), logs
    job = _Arrangement(new_cloud(points[None]), side, new_clusters(count, dim, precision), sharpness)
    _arrange.for_arguments(precision, job)(job)
    return job.clusters


@Entry
def _arrange(job: _Arrangement) -> None:
    """The sorting of points into clusters."""
    job.clusters.arrange(job.cloud, job.side)
    job.clusters.weigh(job.side, job.sharpness)


@Entry
def _read_rows(team: ThreadTeam, job: _Job, tile: _Tile) -> None:
    """The reading of a plan between points."""
    sources, targets, first = job.sources, job.targets, next_task(team) * _TASK_ROWS
    while first < sources.sizes.points:
        for row in range(first, min(first + _TASK_ROWS, sources.sizes.points), LANES):
            lane = LaneOfPoints(at(sources.points, row), sources.length, job.sharpness, job.power)
            level = bound_tiles(lane, targets, tile.bounds)
            if job.columns:
                store(job.logs, row, _write_means(job, lane, tile, level, at(job.out, row * job.columns)))
            else:
                store(job.logs, row, _write_peaks(job, lane, tile, level, at(job.out, row)))
        poll_interrupt(team, tile.chunks, float(_TASK_ROWS * targets.sizes.points * (targets.dim + job.columns)))
        first = next_task(team) * _TASK_ROWS


@compiled
def _write_means(job: _Job, lane: LaneOfPoints, tile: _Tile, level: Lanes, out: Pointer) -> Lanes:
    """Returns the logarithms of the rows' masses. Sums are kept relative to `level`, a lower bound on those."""
    sums, masses = doubles(0.0), tile.masses
    for cluster in range(job.targets.sizes.clusters):
        if largest(load(tile.bounds, cluster * LANES) - level) < -job.depth:
            continue
        peaks, terms = maximum(write_exponents(lane, job.targets, cluster, tile.exponents), level), like(masses, 0.0)
        for k in range(0, CLUSTER * LANES, LANES):
            store(masses, k, exp(like(masses, load(tile.exponents, k) - peaks)))
            terms += load(masses, k)
        kept = exp(level - peaks)
        for column in range(job.columns):
            added = _weighted_sum(masses, at(job.values, (cluster * job.columns + column) * CLUSTER))
            store(out, column * LANES, load(out, column * LANES) * kept + doubles(added))
        sums, level = sums * kept + doubles(terms), peaks
    for column in range(job.columns):
        store(out, column * LANES, load(out, column * LANES) / sums)
    return level + log(sums)


@compiled
def _weighted_sum(masses: Pointer, values: Pointer) -> Lanes:
    """Over one tile, in four sums that do not wait for each other."""
    s0 = s1 = s2 = s3 = like(masses, 0.0)
    for k in range(0, CLUSTER, 4):
        own = at(masses, k * LANES)
        s0, s1 = s0 + load(own, 0) * values[k], s1 + load(own, LANES) * values[k + 1]
        s2, s3 = s2 + load(own, 2 * LANES) * values[k + 2], s3 + load(own, 3 * LANES) * values[k + 3]
    return (s0 + s1) + (s2 + s3)


@compiled
def _write_peaks(job: _Job, lane: LaneOfPoints, tile: _Tile, level: Lanes, out: Pointer) -> Lanes:
    """Returns the logarithms of the rows' largest entries. `level` is a lower bound on the mass of one tile."""
    least, peaks, bins = level - math.log(CLUSTER), doubles(LOG_ZERO), doubles(math.inf)
    for cluster in range(job.targets.sizes.clusters):
        if largest(load(tile.bounds, cluster * LANES) - maximum(peaks, least)) < 0:
            continue
        write_exponents(lane, job.targets, cluster, tile.exponents)
        for k in range(CLUSTER):
            entry, own = load(tile.exponents, k * LANES), job.bins[cluster * CLUSTER + k]
            bins = where_positive(entry - peaks, own, where_positive(peaks - entry, bins, minimum(bins, own)))
            peaks = maximum(entry, peaks)
    store(out, 0, bins)
    return peaks

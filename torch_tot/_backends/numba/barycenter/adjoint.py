"""The linearised sweeps of a barycentre's backward pass, for one item at a time. Its vectors have no padding."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at, scratch, whole_lanes
from ..runtime.simd import LANES, load, store, store_apart
from ..runtime.team import Chunks, ThreadTeam, poll_interrupt
from ..runtime.vectors import copy, fill
from .convolution import GROUP, GridLayout, PassBuffers, multiply, new_buffers
from .sweeps import unshared_chunks


class MeanPasses(NamedTuple):
    """The passes that take weighted means of some `vectors`.

    Attributes:
        factors: For each item, what multiplies the vectors before each pass and after the last.
        panels: Each pass's matrices, as in `AxisKernels`, from its entry of `starts` on.
        item_strides: For each pass, how far apart the items' matrices are, or 0 if they share them.
        line_strides: The same for the lines of an item.
    """

    vectors: int
    factors: Pointer
    panels: Pointer
    starts: Pointer
    item_strides: Pointer
    line_strides: Pointer


class AdjointJob(NamedTuple):
    """The arrays of an `AdjointSweep`, its `Linearization` and its `Deconvolution`, when to stop, and the results."""

    items: int
    members: int
    layout: GridLayout
    debias: bool
    is_skewed: bool
    inward: MeanPasses
    outward: MeanPasses
    columns: MeanPasses
    deconvolves: bool
    inverse: MeanPasses
    most_empty: int
    empty_bins: Pointer
    capacitance: Pointer
    weights: Pointer
    scaling: Pointer
    smoothed_slope: Pointer
    mean_slope: Pointer
    row_sums: Pointer
    offsets: Pointer
    kept: Pointer
    steps: Pointer
    metric: Pointer
    first_step: Pointer
    allowance: float
    resolution: float
    tol: float
    budget: int
    check_every: int
    delay: float
    setback: float
    changes: Pointer
    residuals: Pointer


class AdjointWorkspace(NamedTuple):
    """One thread's vectors. A sweep leads from `trial` to `swept`, and the one before it led to `change`."""

    buffers: PassBuffers
    chunks: Chunks
    change: Pointer
    trial: Pointer
    swept: Pointer
    sent: Pointer
    received: Pointer
    columns: Pointer
    geometric_mean: Pointer
    slack: Pointer


def new_adjoint_workspace(job: AdjointJob) -> AdjointWorkspace:
    """The memory of one thread. A spare row takes the reads that run past a vector's end."""
    rows = job.members + 3
    vectors = scratch(8, rows, job.layout.length).reshape(8, -1)
    return AdjointWorkspace(new_buffers(job.layout, rows), unshared_chunks(), *vectors)


@compiled
def solve_adjoint_item(job: AdjointJob, work: AdjointWorkspace, team: ThreadTeam, item: int) -> None:
    """Sweep from no change until the residual is within `tol` or the budget is spent."""
    entries = (job.members + 2) * job.layout.bins
    change, trial, swept, metric = work.change, work.trial, work.swept, at(job.metric, item * entries)
    fill(change, 0.0, entries)
    fill(trial, 0.0, entries)
    age, count, residual, least = 0.0, 0, math.inf, math.inf
    while count < job.budget and residual > job.tol:
        _sweep(job, work, item)
        if count and count % job.check_every == 0:
            residual, progress = _residual(job, work, item), 0.0
            for k in range(entries):
                progress += metric[k] * (swept[k] - trial[k]) * (swept[k] - change[k])
            if progress < 0 or residual > job.setback * least:
                age, least = 0.0, residual
        for k in range(0, entries, LANES):
            result = load(swept, k)
            store(trial, k, result + age / (age + job.delay) * (result - load(change, k)))
            store(change, k, result)
        age, count, least = age + 1, count + 1, min(least, residual)
        poll_interrupt(team, work.chunks, 2.0 * entries * job.layout.sizes[0] * job.layout.rank)
    for k in range(entries):
        job.changes[item * entries + k] = change[k]
    job.residuals[item] = residual


@compiled
def _sweep(job: AdjointJob, work: AdjointWorkspace, item: int) -> None:
    bins, own = job.layout.bins, job.members * job.layout.bins
    first, scaling = item * (own + 2 * bins), at(job.scaling, item * bins)
    offsets, kept, steps = at(job.offsets, first), at(job.kept, first), at(job.steps, first)
    trial, swept, sent, received = work.trial, work.swept, work.sent, work.received
    if job.is_skewed:
        for k in range(bins):
            sent[k] = trial[own + k] / scaling[k] + trial[own + bins + k]
        _average(job.columns, job.layout, work.buffers, item, sent, work.columns)
    copy(trial, sent, own)
    for k in range(bins):
        sent[own + k] = trial[own + k] / scaling[k] - trial[own + bins + k]
    _average(job.inward, job.layout, work.buffers, item, sent, received)
    for k in range(bins):
        geometric_mean, here, skew = 0.0, own + k, own + bins + k
        for member in range(job.members):
            geometric_mean += job.weights[item * job.members + member] * received[member * bins + k]
        rows = received[here] if job.debias else 0.0
        columns = work.columns[k] if job.is_skewed else rows
        smoothed = job.smoothed_slope[item * bins + k] * (rows + columns) * 0.5
        work.geometric_mean[k], work.slack[k] = (
            geometric_mean,
            smoothed - job.mean_slope[item * bins + k] * geometric_mean,
        )
        swept[skew] = kept[skew] * trial[skew] - steps[skew] * (trial[skew] - (columns - rows) * 0.5)
    if job.deconvolves:
        _deconvolve(job, work, item)
    for k in range(bins):
        swept[own + k] = offsets[own + k] + kept[own + k] * trial[own + k] - steps[own + k] * work.slack[k]
        geometric_mean = work.geometric_mean[k] + swept[own + k] / scaling[k]
        for member in range(job.members):
            sent[member * bins + k] = geometric_mean - received[member * bins + k]
    _average(job.outward, job.layout, work.buffers, item, sent, received)
    for k in range(own):
        swept[k] = offsets[k] - steps[k] * received[k]


@compiled
def _deconvolve(job: AdjointJob, work: AdjointWorkspace, item: int) -> None:
    """Replace the slack by the change of the scaling that would remove it."""
    bins, most, sources = job.layout.bins, job.most_empty, work.sent
    for k in range(bins):
        sources[k] = work.slack[k] * job.row_sums[item * bins + k]
    _average(job.inverse, job.layout, work.buffers, item, sources, work.slack)
    if most:
        empty_bins, capacitance = at(job.empty_bins, item * most), at(job.capacitance, item * most * most)
        fill(sources, 0.0, bins)
        for row in range(most):
            source = 0.0
            for column in range(most):
                source += capacitance[row * most + column] * work.slack[empty_bins[column]]
            sources[empty_bins[row]] = source
        _average(job.inverse, job.layout, work.buffers, item, sources, work.columns)
        for k in range(bins):
            work.slack[k] -= work.columns[k]


@compiled
def _residual(job: AdjointJob, work: AdjointWorkspace, item: int) -> float:
    bins, own = job.layout.bins, job.members * job.layout.bins
    metric, first_step = at(job.metric, item * (own + 2 * bins)), job.first_step[item]
    others = scaling = change = 0.0
    for k in range(own + 2 * bins):
        step = work.swept[k] - work.trial[k]
        if own <= k < own + bins:
            scaling += metric[k] * step * step
            change += metric[k] * work.swept[k] * work.swept[k]
        else:
            others += metric[k] * step * step
    allowed = job.allowance * first_step + job.resolution * math.sqrt(change)
    return max(math.sqrt(others) / first_step, math.sqrt(scaling) / allowed)


@compiled
def _average(
    passes: MeanPasses, layout: GridLayout, buffers: PassBuffers, item: int, source: Pointer, target: Pointer
) -> None:
    """Each pass sums over the last axis and writes its result as the first, so that all passes restore the order."""
    entries = passes.vectors * layout.bins
    factors = at(passes.factors, item * (layout.rank + 1) * entries)
    for axis in range(layout.rank):
        size, apart = layout.sizes[axis], passes.line_strides[axis]
        result, each = at(buffers.between, axis % 2 * buffers.half), layout.bins // size
        panels = at(passes.panels, passes.starts[axis] + item * passes.item_strides[axis])
        for line in range(0, entries // size, 1 if apart else GROUP):
            count = 1 if apart else min(GROUP, entries // size - line)
            for own in range(count):
                start, vector = (line + own) * size, (line + own) // each
                buffers.targets[own] = vector * layout.bins + line + own - vector * each
                for k in range(0, size, LANES):
                    store(
                        buffers.lines, own * whole_lanes(size) + k, load(source, start + k) * load(factors, start + k)
                    )
            for first in range(0, size, LANES):
                multiply(buffers, at(panels, line * apart + first * size), size)
                for own in range(count):
                    sums = load(buffers.sums, own * LANES)
                    store_apart(at(result, buffers.targets[own] + first * each), each, sums, size - first)
        source, factors = result, at(factors, entries)
    for k in range(0, entries, LANES):
        store(target, k, load(source, k) * load(factors, k))


def new_passes(factors: list[np.ndarray], matrices: list[np.ndarray]) -> MeanPasses:
    """From factors `(items, vectors, ...)`, and for each pass matrices `(items or 1, lines or 1, inputs, outputs)`."""
    items, vectors = factors[0].shape[:2]
    stacked = np.stack([factor.reshape(items, -1) for factor in factors], 1).ravel()
    panels = [_panels(own) for own in matrices]
    sizes = np.array([own.size for own in panels], np.int64)
    return MeanPasses(
        vectors=vectors,
        factors=np.concatenate([stacked, np.zeros(LANES)]),
        panels=np.concatenate(panels, axis=None),
        starts=sizes.cumsum() - sizes,
        item_strides=np.array([own[0].size * (len(own) > 1) for own in panels], np.int64),
        line_strides=np.array([own[0, 0].size * (own.shape[1] > 1) for own in panels], np.int64),
    )


def _panels(matrices: np.ndarray) -> np.ndarray:
    if missing := -matrices.shape[-1] % LANES:
        matrices = np.concatenate([matrices, np.zeros((*matrices.shape[:-1], missing))], -1)
    return matrices.reshape(*matrices.shape[:-1], -1, LANES).swapaxes(2, 3)

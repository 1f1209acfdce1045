"""Sweeps with momentum, for one item at a time."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.elementary import exp, log
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at, scratch
from ..runtime.simd import LANES, doubles, load, magnitude, maximum, minimum, store, total, where_positive
from ..runtime.team import Chunks, ThreadTeam, poll_interrupt, report_error
from ..runtime.vectors import copy
from .convolution import AxisKernels, GridLayout, PassBuffers, build, convolve, new_buffers, new_kernels

_LOG_ZERO = -1e200
_NO_COUNTER = np.zeros(0, np.int64)


class SweepRules(NamedTuple):
    """The form of the problem, when to stop, and the constants of `_problem/barycenter.py`."""

    debias: bool
    is_skewed: bool
    tol: float
    budget: int
    log_zero_level: float
    least_scaling: float
    largest_scaling: float
    largest_exponent: float
    shrink: float
    delay: float
    setback: float


class BarycenterJob(NamedTuple):
    """What all threads share. A state is `members` potentials, the scaling and the skew, and is updated in place.

    The `logits` of one item follow those of the last after `logits_stride` entries, which is 0 if all share them.
    """

    items: int
    members: int
    layout: GridLayout
    logits: Pointer
    logits_stride: int
    is_symmetric: bool
    rules: SweepRules
    histograms: Pointer
    weights: Pointer
    shares: Pointer
    states: Pointer
    barycenters: Pointer
    errors: Pointer
    iterations: Pointer


class SweepWorkspace(NamedTuple):
    """One thread's vectors. A sweep leads from the state `trial` to `swept`. `inside` is 0 at padding."""

    inward: AxisKernels
    outward: AxisKernels
    buffers: PassBuffers
    chunks: Chunks
    trial: Pointer
    swept: Pointer
    log_histograms: Pointer
    sent: Pointer
    received: Pointer
    transposed: Pointer
    row_sums: Pointer
    inside: Pointer


def unshared_chunks() -> Chunks:
    """Chunks that offer other threads nothing, and only count the work between checks for an interrupt."""
    return Chunks(_NO_COUNTER, _NO_COUNTER, _NO_COUNTER, np.zeros(1))


def new_workspace(job: BarycenterJob) -> SweepWorkspace:
    """The memory of one thread."""
    rows, length = job.members + 2, job.layout.length
    trial, swept, logs, sent, received, transposed, others = scratch(7, rows, length).reshape(7, rows, length)
    row_sums, inside = others[0], others[1]
    inside[: job.layout.bins] = 1
    outward, buffers = new_kernels(job.layout), new_buffers(job.layout, rows)
    inward = outward if job.is_symmetric else new_kernels(job.layout)
    return SweepWorkspace(
        inward, outward, buffers, unshared_chunks(), trial, swept, logs, sent, received, transposed, row_sums, inside
    )


@compiled
def build_kernels(job: BarycenterJob, work: SweepWorkspace, item: int) -> None:
    """Exponentiate this item's logits."""
    for side in range(1 if job.is_symmetric else 2):
        build(work.inward if side else work.outward, job.layout, at(job.logits, item * job.logits_stride), side == 1)


@compiled
def solve_item(job: BarycenterJob, work: SweepWorkspace, team: ThreadTeam, item: int) -> None:
    """Sweep until the error is within `tol` or the budget is spent."""
    length, entries = job.layout.length, job.members * job.layout.length
    state, histograms = at(job.states, item * (entries + 2 * length)), at(job.histograms, item * entries)
    for k in range(0, entries, LANES):
        mass = load(histograms, k)
        store(work.log_histograms, k, where_positive(mass, log(mass), _LOG_ZERO))
    copy(state, work.trial, entries + 2 * length)
    copy(state, work.swept, entries + 2 * length)
    age, count, error, least = 0.0, 0, math.inf, math.inf
    while count < job.rules.budget and error > job.rules.tol:
        _receive(job, work, count == 0 or job.rules.is_skewed)
        error = _fit_barycenter(job, work, item)
        error = max(_fit_members(job, work, item), error)
        if _progress(job, work, item, state) < 0 or error > job.rules.setback * least:
            age, least = 0.0, error
        _extrapolate(job, work, state, age / (age + job.rules.delay))
        age, count, least = age + 1, count + 1, min(least, error)
        report_error(team, error, job.rules.tol, 0)
        poll_interrupt(team, work.chunks, 2.0 * entries * (job.layout.sizes[0] + 50) * job.layout.rank)
    job.errors[item], job.iterations[item] = error, count


@compiled
def _receive(job: BarycenterJob, work: SweepWorkspace, with_row_sums: bool) -> None:
    """Carry the members' scalings, the barycentre's own and a vector of ones to the barycentre's bins."""
    length, own = job.layout.length, job.members * job.layout.length
    for k in range(0, own, LANES):
        store(work.sent, k, load(work.log_histograms, k) + load(work.trial, k))
    vectors = job.members
    if job.rules.debias:
        vectors += 2 if with_row_sums else 1
        if job.rules.is_skewed:
            _send_own(work, own, length, 1.0)
            convolve(
                work.outward,
                job.layout,
                work.buffers,
                at(work.sent, own),
                work.transposed,
                vectors - job.members,
            )
        _send_own(work, own, length, -1.0)
    convolve(work.inward, job.layout, work.buffers, work.sent, work.received, vectors)
    if job.rules.is_skewed:
        for k in range(0, length, LANES):
            rows, columns = load(work.received, own + k), load(work.transposed, k)
            store(work.swept, own + length + k, (load(work.trial, own + length + k) + (columns - rows) * 0.5) * 0.5)
        for k in range(0, 2 * length, LANES):
            store(work.received, own + k, (load(work.received, own + k) + load(work.transposed, k)) * 0.5)
    if job.rules.debias and with_row_sums:
        for k in range(0, length, LANES):
            store(work.row_sums, k, exp(load(work.received, own + length + k)))


@compiled
def _send_own(work: SweepWorkspace, own: int, length: int, sign: float) -> None:
    for k in range(own, own + length, LANES):
        skew = load(work.trial, length + k) * sign
        store(work.sent, k, log(load(work.trial, k)) + skew)
        store(work.sent, length + k, skew)


@compiled
def _fit_barycenter(job: BarycenterJob, work: SweepWorkspace, item: int) -> float:
    """Step the scaling, and leave what the barycentre sends to each member. Returns the error of optimality."""
    rules, length, own = job.rules, job.layout.length, job.members * job.layout.length
    errors = doubles(0.0)
    for k in range(0, length, LANES):
        logs = doubles(0.0)
        for member in range(job.members):
            logs += load(work.received, member * length + k) * job.weights[item * job.members + member]
        if rules.debias:
            scaling, row_sums = load(work.trial, own + k), load(work.row_sums, k)
            log_own = load(work.received, own + k)
            smoothed, ratio = exp(log_own), exp(minimum((logs - log_own) * 0.5, rules.largest_exponent))
            geometric_mean = smoothed * ratio * ratio
            missed = magnitude(minimum(scaling, (smoothed - geometric_mean) / row_sums)) * maximum(
                smoothed, geometric_mean
            )
            turn = magnitude(load(work.swept, own + length + k) - load(work.trial, own + length + k))
            errors += (missed + 4.0 * turn * scaling * smoothed) * load(work.inside, k)
            stepped = maximum(
                scaling + smoothed / row_sums * (ratio - 1.0), rules.shrink * scaling * minimum(ratio, 1.0)
            )
            stepped = minimum(maximum(stepped, rules.least_scaling), rules.largest_scaling)
            store(work.swept, own + k, where_positive(load(work.inside, k), stepped, scaling))
            logs += log(stepped)
        store(job.barycenters, item * length + k, exp(logs))
        for member in range(job.members):
            received = load(work.received, member * length + k)
            sent = where_positive(minimum(logs, received) - rules.log_zero_level, logs - received, _LOG_ZERO)
            store(work.sent, member * length + k, sent)
    return total(errors)


@compiled
def _fit_members(job: BarycenterJob, work: SweepWorkspace, item: int) -> float:
    """Fit each member's potential. Returns the largest marginal error before that."""
    length, worst = job.layout.length, 0.0
    convolve(work.outward, job.layout, work.buffers, work.sent, work.swept, job.members)
    for member in range(job.members):
        histogram, errors = at(job.histograms, (item * job.members + member) * length), doubles(0.0)
        trial, swept = at(work.trial, member * length), at(work.swept, member * length)
        for k in range(0, length, LANES):
            logs = load(swept, k)
            errors += load(histogram, k) * magnitude(exp(logs + load(trial, k)) - 1.0)
            store(swept, k, where_positive(logs - job.rules.log_zero_level, 0.0 - logs, 0.0) * load(work.inside, k))
        if job.shares[item * job.members + member] > 0:
            worst = max(total(errors), worst)
    return worst


@compiled
def _progress(job: BarycenterJob, work: SweepWorkspace, item: int, state: Pointer) -> float:
    """The inner product of the sweep's own step with the whole move from the last state."""
    length, own, sums = job.layout.length, job.members * job.layout.length, doubles(0.0)
    for member in range(job.members):
        share = job.shares[item * job.members + member]
        for k in range(member * length, (member + 1) * length, LANES):
            swept = load(work.swept, k)
            sums += (
                load(job.histograms, item * own + k) * share * (swept - load(work.trial, k)) * (swept - load(state, k))
            )
    if job.rules.debias:
        for k in range(own, own + length, LANES):
            scaling, skew = load(work.swept, k), load(work.swept, length + k)
            moved = (scaling - load(work.trial, k)) * (scaling - load(state, k))
            turned = (skew - load(work.trial, length + k)) * (skew - load(state, length + k))
            sums += (
                2.0 * load(work.row_sums, k - own) * (moved + scaling * scaling * turned) * load(work.inside, k - own)
            )
    return total(sums)


@compiled
def _extrapolate(job: BarycenterJob, work: SweepWorkspace, state: Pointer, momentum: float) -> None:
    length, own = job.layout.length, job.members * job.layout.length
    for k in range(0, own + 2 * length, LANES):
        swept = load(work.swept, k)
        store(work.trial, k, swept + momentum * (swept - load(state, k)))
        store(state, k, swept)
    for k in range(own, own + length, LANES):
        store(work.trial, k, maximum(load(work.trial, k), job.rules.shrink * load(state, k)))

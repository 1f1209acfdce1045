"""The backward pass through the plans of small matrices, with a problem in each vector lane.

`_problem/written_out.py` states the system. Its rows are eliminated, and conjugate gradients solve for its columns.
"""

from typing import NamedTuple

import numpy as np

from ...constants import ADJOINT_PRODUCTS, ADJOINT_RIDGE_ROUNDINGS
from ..runtime.cache import Entry
from ..runtime.elementary import exp
from ..runtime.functions import FIRST, compiled
from ..runtime.memory import Pointer, at
from ..runtime.simd import (
    LANES,
    Lanes,
    doubles,
    gather,
    largest,
    like,
    load,
    magnitude,
    maximum,
    store,
    store_apart,
    where_positive,
)
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, next_task, run_team
from .lanes import LaneBatch, column_sums, lane_arrays, lane_batch, row_sums, threads_for


class PlanInputs(NamedTuple):
    """The plans `exp(⊕logs − costs/eps)`, and the `upstream` gradient in them or in their logarithms.

    Attributes:
        cost_stride: From one problem's cost to the next; 0 if they share it.
        scale: For each problem, a factor for its gradient.
        tau: `(problems, 2)`.
        probe: Packed like the logs of one problem. It is read if there are two `systems` to solve.
    """

    costs: Pointer
    cost_stride: int
    logs: Pointer
    eps: Pointer
    upstream: Pointer
    is_logarithm: bool
    scale: Pointer
    tau: Pointer
    probe: Pointer
    systems: int
    accuracy: float


class AdjointArrays(NamedTuple):
    """The fields of an `Adjoint`. `solutions` and `misfits` hold those of all problems for each system in turn."""

    gradient: Pointer
    gross: Pointer
    net: Pointer
    solutions: Pointer
    misfits: Pointer


class _LaneSide(NamedTuple):
    marginal: Pointer
    diagonal: Pointer
    rhs: Pointer
    solution: Pointer


class _LaneSystem(NamedTuple):
    """One thread's memory. `least` keeps the diagonal positive, and `column_logs` is in float64."""

    plan: Pointer
    flow: Pointer
    rows: _LaneSide
    columns: _LaneSide
    residual: Pointer
    direction: Pointer
    image: Pointer
    column_logs: Pointer
    resolution: float
    least: float


def plans_vjp(inputs: PlanInputs, threads: Threads) -> AdjointArrays:
    """Pull the upstream gradient back, in its own precision."""
    (count, height, width), dtype = inputs.upstream.shape, inputs.upstream.dtype
    batch, limits = lane_batch(count, height, width), np.finfo(dtype)
    packed = np.zeros((2, inputs.systems, count, 2, batch.length), dtype)
    found = AdjointArrays(np.empty_like(inputs.upstream), *np.empty((2, count), dtype), *packed)

    def new_system() -> _LaneSystem:
        plan, flow = lane_arrays(2, batch.rows * width, dtype)
        rows, columns = (_LaneSide(*lane_arrays(4, bins, dtype)) for bins in (batch.rows, width))
        (residual, direction, image), (logs,) = lane_arrays(3, width, dtype), lane_arrays(1, width, np.float64)
        resolution, least = float(limits.eps), float(limits.tiny / limits.eps)
        return _LaneSystem(plan, flow, rows, columns, residual, direction, image, logs, resolution, least)

    threads = threads_for(batch, threads)
    systems = [new_system() for _ in range(threads.limit)]
    function = _pull_back.for_arguments((inputs.costs.dtype, dtype), ANY_TEAM, batch, inputs, systems[0], found)
    run_team(lambda team: function(team, batch, inputs, systems.pop(), found), threads)
    return found


@Entry
def _pull_back(
    team: ThreadTeam, batch: LaneBatch, inputs: PlanInputs, system: _LaneSystem, found: AdjointArrays
) -> None:
    """The gradient of small plans."""
    start = next_task(team) * batch.task_problems
    while start < batch.total:
        for first in range(start, min(start + batch.task_problems, batch.total), LANES):
            gross = _load(batch, inputs, system, first)
            store_apart(at(found.gross, first), 1, gross, batch.total - first)
            _solve(batch, system, inputs.accuracy, system.resolution * gross)
            _write_multipliers(batch, system, found, first, FIRST)
            _write_gradient(batch, inputs, system, found, first)
            for probed in range(1, inputs.systems):
                _pose_probe(system.rows, inputs.probe, batch.height)
                _pose_probe(system.columns, at(inputs.probe, batch.length), batch.width)
                _solve(batch, system, inputs.accuracy, like(system.plan, system.resolution))
                _write_multipliers(batch, system, found, first, probed)
        start = next_task(team) * batch.task_problems


@compiled
def _load(batch: LaneBatch, inputs: PlanInputs, system: _LaneSystem, first: int) -> Lanes:
    """Write the plan, the gradient in its logarithm, and the marginals of both. Returns the 1-norm of the second."""
    numbers, rows, columns, zero = batch.numbers, system.rows, system.columns, like(system.plan, 0.0)
    slope, gross, step = -1.0 / gather(inputs.eps, numbers, first, 1), zero, batch.width * LANES
    for j in range(batch.width):
        store(
            system.column_logs, j * LANES, gather(at(inputs.logs, batch.length + j), numbers, first, 2 * batch.length)
        )
        store(columns.marginal, j * LANES, zero)
        store(columns.rhs, j * LANES, zero)
    for i in range(batch.height):
        level = gather(at(inputs.logs, i), numbers, first, 2 * batch.length)
        plan, flow, marginal, rhs, size = at(system.plan, i * step), at(system.flow, i * step), zero, zero, zero
        # Two loops: with a shorter chain of steps in each, the processor overlaps more of them.
        for j in range(batch.width):
            entry = i * batch.width + j
            cost = doubles(gather(at(inputs.costs, entry), numbers, first, inputs.cost_stride))
            store(plan, j * LANES, load(system.column_logs, j * LANES) + slope * cost + level)
            store(flow, j * LANES, gather(at(inputs.upstream, entry), numbers, first, batch.height * batch.width))
        for k in range(0, step, LANES):
            mass = exp(load(plan, k))
            moved = load(flow, k) if inputs.is_logarithm else load(flow, k) * mass
            marginal, rhs, size = marginal + mass, rhs + moved, size + magnitude(moved)
            store(plan, k, mass)
            store(flow, k, moved)
            store(columns.marginal, k, load(columns.marginal, k) + mass)
            store(columns.rhs, k, load(columns.rhs, k) + moved)
        store(rows.marginal, i * LANES, marginal)
        store(rows.rhs, i * LANES, rhs)
        gross += size
    _set_diagonal(rows, batch.height, like(system.plan, gather(inputs.tau, numbers, first, 2)), system.least)
    _set_diagonal(columns, batch.width, like(system.plan, gather(at(inputs.tau, 1), numbers, first, 2)), system.least)
    return gross


@compiled
def _set_diagonal(side: _LaneSide, bins: int, tau: Lanes, least: float) -> None:
    for k in range(0, bins * LANES, LANES):
        store(side.diagonal, k, maximum(load(side.marginal, k) / tau, least))


@compiled
def _pose_probe(side: _LaneSide, probe: Pointer, bins: int) -> None:
    """Without its mean, the probe has no part along the gauge."""
    mass = moment = like(side.marginal, 0.0)
    for k in range(bins):
        mass, moment = mass + load(side.marginal, k * LANES), moment + probe[k] * load(side.marginal, k * LANES)
    for k in range(bins):
        store(side.rhs, k * LANES, load(side.marginal, k * LANES) * (probe[k] - moment / mass))


@compiled
def _through_rows(batch: LaneBatch, system: _LaneSystem, of_columns: Pointer, share: float) -> None:
    """Fit the rows to this `share` of their right-hand side. `image` gets what they add to the columns' equations."""
    rows = system.rows
    row_sums(batch, system.plan, of_columns, rows.solution)
    for k in range(0, batch.rows * LANES, LANES):
        fitted = (share * load(rows.rhs, k) - load(rows.solution, k)) / load(rows.diagonal, k)
        store(rows.solution, k, fitted if k < batch.height * LANES else like(system.plan, 0.0))
    column_sums(batch, system.plan, rows.solution, system.image)


@compiled
def _solve(batch: LaneBatch, system: _LaneSystem, accuracy: float, rounding: Lanes) -> None:
    """Leave the multipliers in both sides, and the columns' misfits in `residual`. A lane that is done stands still."""
    columns, residual, direction, image = system.columns, system.residual, system.direction, system.image
    end, zero, ridged = batch.width * LANES, like(residual, 0.0), 1 + ADJOINT_RIDGE_ROUNDINGS * system.resolution
    for k in range(0, end, LANES):
        store(columns.solution, k, zero)
    _through_rows(batch, system, columns.solution, 1.0)
    norm = energy = zero
    for k in range(0, end, LANES):
        rest = load(columns.rhs, k) - load(image, k)
        store(residual, k, rest)
        store(direction, k, rest / load(columns.diagonal, k))
        norm, energy = norm + magnitude(rest), energy + rest * load(direction, k)
    tolerance = maximum(accuracy * norm, rounding)
    active = where_positive(norm - tolerance, 1.0, 0.0)
    for _ in range(ADJOINT_PRODUCTS):
        if largest(active) == 0:
            break
        _through_rows(batch, system, direction, 0.0)
        curvature = zero
        for k in range(0, end, LANES):
            store(image, k, load(image, k) + ridged * load(columns.diagonal, k) * load(direction, k))
            curvature += load(image, k) * load(direction, k)
        active = where_positive(curvature, active, 0.0)
        step, earlier, norm, energy = where_positive(active, energy / curvature, 0.0), energy, zero, zero
        for k in range(0, end, LANES):
            rest = load(residual, k) - step * load(image, k)
            store(columns.solution, k, load(columns.solution, k) + step * load(direction, k))
            store(residual, k, rest)
            store(image, k, rest / load(columns.diagonal, k))
            norm, energy = norm + magnitude(rest), energy + rest * load(image, k)
        active, kept = where_positive(norm - tolerance, active, 0.0), energy / earlier
        for k in range(0, end, LANES):
            store(direction, k, where_positive(active, load(image, k) + kept * load(direction, k), 0.0))
    _through_rows(batch, system, columns.solution, 1.0)
    for k in range(0, end, LANES):
        fitted = (load(columns.rhs, k) - load(image, k)) / load(columns.diagonal, k)
        store(residual, k, fitted - load(columns.solution, k))


@compiled
def _write_multipliers(batch: LaneBatch, system: _LaneSystem, found: AdjointArrays, first: int, which: int) -> None:
    stride, count = 2 * batch.length, batch.total - first
    start = (which * batch.total + first) * stride
    for i in range(batch.height):
        store_apart(at(found.solutions, start + i), stride, load(system.rows.solution, i * LANES), count)
    for j in range(batch.width):
        place = start + batch.length + j
        store_apart(at(found.solutions, place), stride, load(system.columns.solution, j * LANES), count)
        store_apart(at(found.misfits, place), stride, load(system.residual, j * LANES), count)


@compiled
def _write_gradient(
    batch: LaneBatch, inputs: PlanInputs, system: _LaneSystem, found: AdjointArrays, first: int
) -> None:
    entries, count, net = batch.height * batch.width, batch.total - first, like(system.plan, 0.0)
    scale, out = like(system.plan, gather(inputs.scale, batch.numbers, first, 1)), at(found.gradient, first * entries)
    for i in range(batch.height):
        of_row = load(system.rows.solution, i * LANES)
        for j in range(batch.width):
            entry, move = i * batch.width + j, of_row + load(system.columns.solution, j * LANES)
            rest = load(system.flow, entry * LANES) - move * load(system.plan, entry * LANES)
            store_apart(at(out, entry), entries, scale * rest, count)
            net += magnitude(rest)
    store_apart(at(found.net, first), 1, net, count)

"""Plain sweeps on a huge batch of tiny matrices, with a problem in each vector lane.

The general loop spends longer on steering such a problem than on sweeping it. Here nothing is steered: a lane sweeps
until it meets the loop's own rule for ending, and then stands still. Any lane that does not is left to the loop.
"""

import math
from typing import NamedTuple

import numpy as np

from ...constants import EASY_RANGE, GRADIENT_TOL
from ..runtime.cache import Entry
from ..runtime.elementary import exp, log
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at
from ..runtime.simd import (
    LANES,
    Lanes,
    doubles,
    gather,
    largest,
    load,
    magnitude,
    maximum,
    minimum,
    store,
    store_apart,
    where_positive,
)
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, next_task, run_team
from ..solver.problems import DualArrays, Items, new_duals
from ..solver.side import DOUBLE_RESOLUTION
from ..solver.termination import LIGHT_BIN_SHARE, LIGHT_BIN_TOL, Termination
from .lanes import LaneBatch, column_sums, lane_arrays, lane_batch, row_sums, threads_for

# A second call pays from so many problems. Past so many entries, the loop's fewer sweeps outweigh its steering.
_LEAST_PROBLEMS, _MOST_ENTRIES = 128, 256
# So many sweeps of all lanes take about as long as the loop takes for their problems.
_MOST_SWEEPS = 100
# Past an eps of this many times the cost's range, the value needs the loop's care for rounding.
_FLATTEST = 1e4
# A bound on the rounding of a marginal error, with exponents as large as they can be here.
_ROUNDING = 8 * EASY_RANGE * DOUBLE_RESOLUTION


class _TinyJob(NamedTuple):
    """`cost_stride` is 0 if the problems share their cost. A problem that is not solved keeps 0 iterations."""

    costs: Pointer
    cost_stride: int
    weights: Pointer
    items: Items
    tol: float
    sweeps: int
    duals: DualArrays


class _TinySide(NamedTuple):
    """The plan is the kernel times both sides' `scalings`. `sums` are the kernel's products with the other side's."""

    weights: Pointer
    scalings: Pointer
    sums: Pointer
    potentials: Pointer


class _TinyMemory(NamedTuple):
    kernel: Pointer
    rows: _TinySide
    columns: _TinySide


def are_tiny(count: int, height: int, width: int) -> bool:
    """Whether so many matrices of this shape are worth putting into lanes."""
    return count >= _LEAST_PROBLEMS and height * width <= _MOST_ENTRIES


def solve_tiny(costs: np.ndarray, weights: np.ndarray, items: Items, stop: Termination, threads: Threads) -> DualArrays:
    """Solve the easy ones of some balanced problems from cold. The others get 0 iterations, and nothing else."""
    batch, stride = lane_batch(len(weights), *costs.shape[1:]), costs[0].size if len(costs) > 1 else 0
    duals = new_duals(batch.total, batch.length)
    duals.potentials[:], duals.infeasible[:] = 0, False
    job = _TinyJob(costs, stride, weights, items, stop.tol, min(stop.max_iter, _MOST_SWEEPS), duals)

    def new_memory() -> _TinyMemory:
        (kernel,) = lane_arrays(1, batch.rows * batch.width, np.float64)
        return _TinyMemory(kernel, *(_TinySide(*lane_arrays(4, n, np.float64)) for n in (batch.rows, batch.width)))

    threads = threads_for(batch, threads)
    memories = [new_memory() for _ in range(threads.limit)]
    function = _solve_in_lanes.for_arguments(costs.dtype, ANY_TEAM, batch, job, memories[0])
    run_team(lambda team: function(team, batch, job, memories.pop()), threads)
    return duals


@Entry
def _solve_in_lanes(team: ThreadTeam, batch: LaneBatch, job: _TinyJob, memory: _TinyMemory) -> None:
    """The solver of many tiny matrices."""
    start = next_task(team) * batch.task_problems
    while start < batch.total:
        for first in range(start, min(start + batch.task_problems, batch.total), LANES):
            _solve_group(batch, job, memory, first)
        start = next_task(team) * batch.task_problems


@compiled
def _solve_group(batch: LaneBatch, job: _TinyJob, memory: _TinyMemory, first: int) -> None:
    rows, columns, items = memory.rows, memory.columns, job.items
    eps, cost_min = gather(items.eps, batch.numbers, first, 1), gather(items.cost_min, batch.numbers, first, 1)
    lightest = minimum(
        _load_side(batch, rows, job.weights, batch.height, first),
        _load_side(batch, columns, at(job.weights, batch.length), batch.width, first),
    )
    active = where_positive(lightest, _are_easy(batch, items, eps, first), 0.0)
    if largest(active) == 0:
        return
    slope = -1.0 / eps
    for entry in range(batch.height * batch.width):
        cost = doubles(gather(at(job.costs, entry), batch.numbers, first, job.cost_stride))
        store(memory.kernel, entry * LANES, exp(slope * (cost - cost_min)))
    iterations = error = doubles(0.0)
    for _ in range(job.sweeps):
        iterations += active
        error = _sweep(batch, memory)
        have_met_tol = where_positive(job.tol - 2 * _ROUNDING - error, active, 0.0)
        if largest(have_met_tol) > 0:
            active -= have_met_tol * _are_accurate(batch, columns, job.tol)
            if largest(active) == 0:
                break
        for k in range(0, batch.width * LANES, LANES):
            fitted = load(columns.weights, k) / load(columns.sums, k)
            store(columns.scalings, k, where_positive(active, fitted, load(columns.scalings, k)))
    duals, count, out = job.duals, batch.total - first, at(job.duals.potentials, 2 * first * batch.length)
    dual = _write_side(batch, rows, batch.height, cost_min / eps, out, count)
    dual += _write_side(batch, columns, batch.width, doubles(0.0), at(out, batch.length), count)
    store_apart(at(duals.value, first), 1, eps * dual, count)
    store_apart(at(duals.error, first), 1, error + _ROUNDING, count)
    store(columns.sums, 0, where_positive(active, 0.0, iterations))
    for lane in range(min(count, LANES)):
        duals.iterations[first + lane] = int(columns.sums[lane])


@compiled
def _load_side(batch: LaneBatch, side: _TinySide, weights: Pointer, bins: int, first: int) -> Lanes:
    """Start from potentials of 0. Returns the least weight."""
    lightest = doubles(math.inf)
    for k in range(bins):
        own = gather(at(weights, k), batch.numbers, first, 2 * batch.length)
        store(side.weights, k * LANES, own)
        store(side.scalings, k * LANES, own)
        lightest = minimum(own, lightest)
    return lightest


@compiled
def _are_easy(batch: LaneBatch, items: Items, eps: Lanes, first: int) -> Lanes:
    """1 where no tuple is forbidden, and the cost's range is neither too wide for a cold start nor too flat."""
    cost_range = gather(items.cost_range, batch.numbers, first, 1)
    is_easy = where_positive(minimum(EASY_RANGE * eps - cost_range, _FLATTEST * cost_range - eps), 1.0, 0.0)
    return where_positive(math.inf - gather(items.finite_max, batch.numbers, first, 1), 0.0, is_easy)


@compiled
def _sweep(batch: LaneBatch, memory: _TinyMemory) -> Lanes:
    """Fit the rows, and return the marginal error of the columns."""
    rows, columns, error = memory.rows, memory.columns, doubles(0.0)
    row_sums(batch, memory.kernel, columns.scalings, rows.sums)
    for k in range(0, batch.height * LANES, LANES):
        store(rows.scalings, k, load(rows.weights, k) / load(rows.sums, k))
    column_sums(batch, memory.kernel, rows.scalings, columns.sums)
    for k in range(0, batch.width * LANES, LANES):
        error += magnitude(load(columns.scalings, k) * load(columns.sums, k) - load(columns.weights, k))
    return error


@compiled
def _are_accurate(batch: LaneBatch, columns: _TinySide, tol: float) -> Lanes:
    """1 where the potentials pass `GradientCheck`, with a bound in place of each one's distance from its fit."""
    level = mean_misfit = largest_misfit = deviation = doubles(0.0)
    for k in range(0, batch.width * LANES, LANES):
        weights, scalings = load(columns.weights, k), load(columns.scalings, k)
        marginal = scalings * load(columns.sums, k)
        misfit = magnitude(marginal - weights) / minimum(marginal, weights)
        mean_misfit, largest_misfit = mean_misfit + weights * misfit, maximum(largest_misfit, misfit)
        store(columns.potentials, k, log(scalings / weights))
        level += weights * load(columns.potentials, k)
    for k in range(0, batch.width * LANES, LANES):
        deviation += load(columns.weights, k) * magnitude(load(columns.potentials, k) - level)
    size = minimum(deviation, 1.0)
    allowed = minimum(LIGHT_BIN_SHARE * size, LIGHT_BIN_TOL * tol)
    return where_positive(minimum(GRADIENT_TOL * size - mean_misfit, allowed - largest_misfit) + _ROUNDING, 1.0, 0.0)


@compiled
def _write_side(batch: LaneBatch, side: _TinySide, bins: int, shift: Lanes, out: Pointer, count: int) -> Lanes:
    """Write the potentials, and return their term of the dual."""
    term = doubles(0.0)
    for k in range(bins):
        potential = log(load(side.scalings, k * LANES) / load(side.weights, k * LANES)) + shift
        store_apart(at(out, k), 2 * batch.length, potential, count)
        term += load(side.weights, k * LANES) * potential
    return term

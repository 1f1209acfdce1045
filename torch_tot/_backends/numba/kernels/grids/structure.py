"""Sweeps on a grid, one axis at a time, in memory that is linear in its cells."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...runtime.functions import compiled, with_methods
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, doubles, gather, largest, load, maximum, store, store_apart, where_positive
from ...runtime.team import share
from ...runtime.vectors import fill, largest_size
from ...solver.kernel_spec import KernelSpec
from ...solver.newton import Newton
from ...solver.pair import Pair, new_pair, sweep_by_fits
from ...solver.side import LOG_ZERO, NOTHING, Side
from .axes import LINEAR, GridAxes, new_axes
from .diffusion import propose_on_line
from .levels import Levels, load_level, new_levels, refine, spread_weights
from .passes import Passes, build_kernel, new_passes, plan_pass, run_pass
from .scaled_float import LOG_2, ScaledFloat, logarithm, part, widen

# Float32 counts the powers exactly while the cost's range is at most this many times eps, and loses too many digits
# in sums of more terms than the second figure.
_SINGLE_RANGE, _SINGLE_TERMS = 1e6, 1024
# The operations of a pass for each cell: fixed, and for each term. About so many terms count besides those of the blur.
_CELL_WORK, _TERM_WORK, _FEWEST_TERMS = 60.0, 4.0, 16
# A term counts while its cost is within about this many times eps of the best one's.
_BLUR = 25.0


@with_methods
class GridKernel(NamedTuple):
    """The structure (see `pair.py`) of a grid. It has coarser levels, as `schedule.py` describes."""

    axes: GridAxes
    pair: Pair
    passes: Passes
    levels: Levels

    def begin(self) -> None:
        self.passes.state.level, self.passes.state.built_eps = 0, 0.0

    def sweep_work(self) -> float:
        axes, level, work = self.axes, self.passes.state.level, 0.0
        for own in range(level * axes.rank, (level + 1) * axes.rank):
            reach, length, costs = 1, axes.lengths[own], at(axes.costs, axes.starts[own])
            while 2 * reach < length and costs[reach] < _BLUR * self.pair.state.eps:
                reach *= 2
            work += _CELL_WORK + (0.0 if axes.kinds[own] == LINEAR else _TERM_WORK * (2 * reach + _FEWEST_TERMS))
        return 2.0 * axes.cells[level] * work

    def is_symmetric(self) -> bool:
        return True

    def row_exponents(self, row: int, shifts: Pointer, out: Pointer) -> float:
        axes, columns, own, peak = self.axes, self.pair.columns, self.pair.rows.bins[row], LOG_ZERO
        first, scale = self.passes.state.level * axes.rank, -1 / self.pair.state.eps
        length, costs = axes.lengths[first + axes.rank - 1], at(axes.costs, axes.starts[first + axes.rank - 1])
        fill(out, LOG_ZERO, columns.sizes.occupied)
        line_end, facing, across = 0, 0, 0.0
        for k in range(columns.sizes.occupied):
            if columns.bins[k] >= line_end:
                here, there = own // length, columns.bins[k] // length
                line_end, facing, across = (there + 1) * length, there * length + own % length, 0.0
                for axis in range(first + axes.rank - 2, first - 1, -1):
                    across += axes.costs[
                        axes.starts[axis] + abs(here % axes.lengths[axis] - there % axes.lengths[axis])
                    ]
                    here, there = here // axes.lengths[axis], there // axes.lengths[axis]
            out[k] = max(shifts[k] + scale * (across + costs[abs(columns.bins[k] - facing)]), LOG_ZERO)
            peak = max(peak, out[k])
        return peak

    def sweep(self, trial: Pointer, swept: Pointer, repeats: int) -> float:
        error, rows, columns = sweep_by_fits(self, trial, swept, repeats), self.pair.rows, self.pair.columns
        size = max(largest_size(rows.potentials, rows.sizes.occupied), largest_size(swept, columns.sizes.occupied))
        return error if size < -NOTHING else math.inf

    def fit(self, side: Side, other: Side, out: Pointer) -> None:
        sums = _incoming(self, other)
        for k in range(0, side.sizes.occupied, LANES):
            values, powers = gather(sums.values, side.bins, k, 1), gather(sums.powers, side.bins, k, 1)
            logs = logarithm(values, powers, self.passes.state.shift)
            store(out, k, where_positive(load(side.weights, k), 0.0 - logs, 0.0))

    def complete(self, side: Side, other: Side, unit: float, out: Pointer) -> None:
        sums = _incoming(self, other)
        for k in range(0, side.sizes.bins, LANES):
            logs = logarithm(load(sums.values, k), load(sums.powers, k), self.passes.state.shift)
            store_apart(at(out, k), 1, where_positive(logs - NOTHING, -unit * logs, 0.0), side.sizes.bins - k)

    def run_chunk(self, step: int, chunk: int) -> None:
        run_pass(self.axes, self.passes, chunk)

    def has_quick_step(self) -> bool:
        is_soft = self.pair.rows.sizes.is_soft or self.pair.columns.sizes.is_soft
        return self.axes.rank == 1 and not self.axes.wraps[0] and not is_soft

    def propose_quick_step(
        self, newton: Newton, swept: Pointer, ridge: float, resolution: float, trial: Pointer
    ) -> bool:
        if self.has_quick_step():
            propose_on_line(self, newton, swept, ridge, resolution, trial)
        return self.has_quick_step()

    def level_for(self, eps: float) -> int:
        level = 0
        while level + 1 < self.axes.levels and self.axes.least_eps[level + 1] <= eps:
            level += 1
        return level

    def change_level(self, level: int, potentials: Pointer, earlier: Pointer) -> bool:
        axes, levels, state = self.axes, self.levels, self.passes.state
        if level == state.level:
            return False
        for turn in range(2):
            side, weights = (self.pair.columns, levels.columns) if turn else (self.pair.rows, levels.rows)
            if state.level == 0:
                spread_weights(axes, levels, side, weights)
            load_level(axes, level, weights, side)
        for turn in range(2 if level < state.level else 0):
            refine(axes, levels, state.level, level, earlier if turn else potentials)
        state.level, state.built_eps = level, 0.0
        return True


@compiled
def _incoming(grid: GridKernel, other: Side) -> ScaledFloat:
    """For every cell, `Σ weights·exp(potentials − cost/eps)` over `other`, divided by 2 to the passes' `shift`."""
    axes, passes, state, eps = grid.axes, grid.passes, grid.passes.state, grid.pair.state.eps
    for axis in range(axes.rank if state.built_eps != eps else 0):
        build_kernel(axes, passes, axis, eps)
    state.built_eps, cells = eps, axes.cells[state.level]
    peaks = doubles(LOG_ZERO)
    for k in range(0, other.sizes.occupied, LANES):
        logs = load(other.potentials, k) + load(other.logs, k)
        store(passes.logs, k, logs)
        peaks = maximum(logs, peaks)
    if other.sizes.occupied < cells:
        fill(passes.logs, LOG_ZERO, cells)
        for k in range(other.sizes.occupied):
            passes.logs[other.bins[k]] = other.potentials[k] + other.logs[k]
    state.shift = np.floor(largest(peaks) / LOG_2) if passes.zero > NOTHING else 0.0
    widen(passes.logs, cells, state.shift, passes.zero, passes.grids)
    for axis in range(axes.rank):
        plan_pass(axes, passes, axis)
        share(grid, grid.pair.chunks, axis, state.chunks)
    return part(passes.grids, axes.rank % 2 * passes.grid_length)


def grid(profiles: list[np.ndarray], precision: type = np.float64, least_eps: float = 0.0) -> KernelSpec:
    """A grid, given the cost of each offset along each axis. It takes float32 only if that suits it at `least_eps`."""
    axes = _axes_of(*(profile.tobytes() for profile in profiles))
    shape, cells = tuple(map(len, profiles)), int(axes.cells[0])
    terms = max(length if kind != LINEAR else 0 for length, kind in zip(shape, axes.kinds))
    if terms > _SINGLE_TERMS or not sum(float(profile.max()) for profile in profiles) <= _SINGLE_RANGE * least_eps:
        precision = np.float64
    return KernelSpec(
        structure=GridKernel,
        numbers=axes,
        allocate=lambda: (new_pair(cells, precision), new_passes(axes, precision), new_levels(axes)),
        precision=precision,
        variant=(GridKernel, precision),
        shape=(axes.lengths.tobytes(), axes.wraps.tobytes(), axes.rank),
        entries=cells * sum(shape),
        longest=cells,
        memory=32 * cells,
    )


@functools.lru_cache(maxsize=8)
def _axes_of(*profiles: bytes) -> GridAxes:
    return new_axes([np.frombuffer(profile) for profile in profiles])

"""The log kernel (see `axes.py`) of the cost `max_k δ(i_k, j_k)`, over the distinct values `t_1 < ... < t_T` of `δ`.

`exp(−max_k δ_k/eps) = Σ_s w_s Π_k [δ_k <= t_s]` with `w_s = exp(−t_s/eps) − exp(−t_(s+1)/eps)`. So pair `k` sees the
kernel `Σ_{s: t_s >= δ} w_s Π_{m≠k} F_m(s)`, where `F_m(s)` is pair `m`'s mass on entries up to `t_s`. All of it is kept
in logarithms, so it is safe at any eps.
"""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.elementary import exp, log
from ...runtime.functions import compiled, with_methods
from ...runtime.memory import Pointer, Record, at, new_record, padded, record, scratch, whole_lanes
from ...runtime.simd import LANES, doubles, gather, load, maximum, store, total
from ...runtime.vectors import add_multiple, copy, fill
from ...solver.kernel_spec import KernelSpec
from ...solver.side import LOG_ZERO, NOTHING
from ..matrix import CHUNK_ENTRIES
from .axes import STEEPEST, Joint, TensorAxes, peak_of
from .many import kernel_spec_of

# Running sums share a scale while their terms stay within this many nats of it, which float64 can hold.
_REACH = 600.0
# The operations of a sweep, for each entry and each level of a pair.
_ENTRY_WORK, _LEVEL_WORK = 60.0, 150.0

_STATE = record(built_eps=float, seen_by=int, levels=int)


class CostRanks(NamedTuple):
    """For each ground cost, `entries` apart: `counts` distinct `values`, and the `ranks` of its entries."""

    values: Pointer
    counts: Pointer
    ranks: Pointer
    entries: int
    is_shared: bool


class MessageStore(NamedTuple):
    """One thread's vectors over the levels, `length` apart where each pair has one.

    Attributes:
        state: `seen` is the kernel of the pair `seen_by`, for each level.
        steps: `log w`, and `masses` each pair's `log F`, if it `is_valid`.
        ranks: The levels between each pair's occupied bins, whose rows run on to whole lanes.
    """

    state: Record
    steps: Pointer
    seen: Pointer
    masses: Pointer
    is_valid: Pointer
    ranks: Pointer
    peaks: Pointer
    sums: Pointer
    line: Pointer
    length: int


def bottleneck(grounds: np.ndarray, members: int) -> KernelSpec:
    """Axis `k` pairs with axis `members + k` under the ground costs `(items or 1, n, m)`."""
    count, height, width = grounds.shape
    entries, length = height * width, height * padded(width)
    levels = CostRanks(
        np.empty((count, entries)), np.empty(count, np.int64), np.empty((count, entries), np.int64), entries, count == 1
    )
    for item, spec in enumerate(grounds):
        values, levels.ranks[item] = np.unique(spec.reshape(-1), return_inverse=True)
        levels.values[item, : len(values)], levels.counts[item] = values, len(values)

    def new_workspace() -> MessageStore:
        steps, seen, peaks, sums, line = (scratch(length + LANES) for _ in range(5))
        is_valid, ranks = scratch(members, dtype=np.int64), scratch(members, length, dtype=np.int64)
        return MessageStore(
            new_record(_STATE), steps, seen, scratch(members, length), is_valid, ranks, peaks, sums, line, length
        )

    return kernel_spec_of(
        BottleneckMessages,
        levels,
        new_workspace,
        sizes=(height,) * members + (width,) * members,
        order=[pair + side * members for pair in range(members) for side in range(2)],
        precision=np.float64,
        shape=(),
        # One problem is never cut into chunks, but is worth a thread of its own.
        entries=min(int(_ENTRY_WORK) * members * entries, CHUNK_ENTRIES),
        memory=(2 * members + 5) * length,
    )


@with_methods
class BottleneckMessages(NamedTuple):
    """Pair `k` is at the positions `2k` and `2k + 1`."""

    levels: CostRanks
    axes: TensorAxes
    workspace: MessageStore

    def begin(self) -> None:
        axes, workspace, place = self.axes, self.workspace, 0 if self.levels.is_shared else self.axes.state.item
        workspace.state.built_eps, workspace.state.levels = 0.0, self.levels.counts[place]
        for pair in range(axes.total // 2):
            rows, width = at(axes.bins, 2 * pair * axes.width), whole_lanes(axes.occupied[2 * pair + 1])
            workspace.is_valid[pair] = 0
            for row in range(axes.occupied[2 * pair]):
                ranks = at(self.levels.ranks, place * self.levels.entries + rows[row] * axes.sizes[1])
                for k in range(width):
                    workspace.ranks[pair * workspace.length + row * width + k] = ranks[rows[axes.width + k]]

    def sweep_work(self) -> float:
        axes, work = self.axes, 0.0
        for pair in range(axes.total // 2):
            work += _ENTRY_WORK * axes.occupied[2 * pair] * whole_lanes(axes.occupied[2 * pair + 1])
        return work + _LEVEL_WORK * self.workspace.state.levels * axes.total

    def coupling_work(self) -> float:
        bins = 0
        for position in range(self.axes.total):
            bins += self.axes.occupied[position]
        return self.sweep_work() * bins / 6

    def run_chunk(self, step: int, chunk: int) -> None:
        pass

    def fill_joint(self, joint: Joint) -> bool:
        return False

    def changed(self, position: int) -> None:
        state, pair = self.workspace.state, position // 2
        self.workspace.is_valid[pair], state.seen_by = 0, pair if state.seen_by == pair else -1

    def reabsorb(self, position: int) -> None:
        state, eps = self.workspace.state, self.axes.state.eps
        values = at(self.levels.values, 0 if self.levels.is_shared else self.axes.state.item * self.levels.entries)
        for level in range(state.levels):
            gap = (values[level + 1] - values[level]) / eps if level + 1 < state.levels else math.inf
            self.workspace.steps[level] = min(
                max(math.log(-math.expm1(-gap)) - values[level] / eps, LOG_ZERO), STEEPEST
            )
        state.built_eps, state.seen_by = eps, -1

    def incoming(self, position: int, out: Pointer) -> bool:
        axes, workspace, pair = self.axes, self.workspace, position // 2
        if workspace.state.built_eps != axes.state.eps:
            return False
        if workspace.state.seen_by != pair:
            _find_kernel(axes, workspace, pair)
        ranks, logs = at(workspace.ranks, pair * workspace.length), at(axes.logs, 2 * pair * axes.width)
        height, width = axes.occupied[2 * pair], whole_lanes(axes.occupied[2 * pair + 1])
        if position % 2:
            _sum_columns(workspace, ranks, logs, height, width, out)
        else:
            _sum_rows(workspace, ranks, at(logs, axes.width), height, width, out)
        return True


@compiled
def _sum_rows(workspace: MessageStore, ranks: Pointer, logs: Pointer, height: int, width: int, out: Pointer) -> None:
    fill(workspace.sums, 1.0, height)
    for row in range(height):
        for k in range(0, width, LANES):
            store(workspace.line, k, gather(workspace.seen, ranks, row * width + k, 1) + load(logs, k))
        peak, sums = peak_of(workspace.line, width), doubles(0.0)
        for k in range(0, width, LANES):
            sums += exp(load(workspace.line, k) - peak)
        out[row], workspace.sums[row] = peak, total(sums)
    for k in range(0, height, LANES):
        store(out, k, load(out, k) + log(maximum(load(workspace.sums, k), 1.0)))


@compiled
def _sum_columns(workspace: MessageStore, ranks: Pointer, logs: Pointer, height: int, width: int, out: Pointer) -> None:
    for k in range(0, width, LANES):
        peaks, sums = doubles(LOG_ZERO), doubles(0.0)
        for row in range(height):
            values = gather(workspace.seen, ranks, row * width + k, 1) + logs[row]
            store(workspace.line, row * LANES, values)
            peaks = maximum(values, peaks)
        for row in range(height):
            sums += exp(load(workspace.line, row * LANES) - peaks)
        store(out, k, peaks + log(maximum(sums, 1.0)))


@compiled
def _find_kernel(axes: TensorAxes, workspace: MessageStore, pair: int) -> None:
    count = workspace.state.levels
    copy(workspace.steps, workspace.seen, count)
    for other in range(axes.total // 2):
        if other != pair:
            if not workspace.is_valid[other]:
                _find_masses(axes, workspace, other)
            add_multiple(workspace.seen, 1.0, at(workspace.masses, other * workspace.length), workspace.seen, count)
    for level in range(count):
        workspace.line[level] = workspace.seen[count - 1 - level]
    _accumulate(workspace.line, workspace.peaks, workspace.sums, count)
    for level in range(count):
        workspace.seen[level] = workspace.line[count - 1 - level]
    workspace.state.seen_by = pair


@compiled
def _find_masses(axes: TensorAxes, workspace: MessageStore, pair: int) -> None:
    """Add up a pair's entries by level, each level around its own largest."""
    height, count, width = (
        axes.occupied[2 * pair],
        axes.occupied[2 * pair + 1],
        whole_lanes(axes.occupied[2 * pair + 1]),
    )
    rows, columns = at(axes.logs, 2 * pair * axes.width), at(axes.logs, (2 * pair + 1) * axes.width)
    masses, levels = at(workspace.masses, pair * workspace.length), workspace.state.levels
    fill(masses, LOG_ZERO, levels)
    fill(workspace.sums, 0.0, levels)
    for row in range(height):
        ranks = at(workspace.ranks, pair * workspace.length + row * width)
        for k in range(count if rows[row] > NOTHING else 0):
            masses[ranks[k]] = max(masses[ranks[k]], rows[row] + columns[k])
    for row in range(height):
        ranks, live = at(workspace.ranks, pair * workspace.length + row * width), count if rows[row] > NOTHING else 0
        for k in range(0, live, LANES):
            store(workspace.line, k, exp(rows[row] + load(columns, k) - gather(masses, ranks, k, 1)))
        for k in range(live):
            workspace.sums[ranks[k]] += workspace.line[k]
    for k in range(0, levels, LANES):
        store(masses, k, load(masses, k) + log(maximum(load(workspace.sums, k), 1.0)))
    _accumulate(masses, workspace.peaks, workspace.sums, levels)
    workspace.is_valid[pair] = 1


@compiled
def _accumulate(logs: Pointer, scales: Pointer, sums: Pointer, count: int) -> None:
    """Replace logarithms by those of their running sums. The scale moves up to a term that would outgrow it."""
    scale = LOG_ZERO
    for k in range(count):
        scale = logs[k] if logs[k] > scale + _REACH else scale
        scales[k] = scale
    for k in range(0, count, LANES):
        store(sums, k, exp(load(logs, k) - load(scales, k)))
    for k in range(1, count):
        sums[k] += (
            sums[k - 1] if scales[k] == scales[k - 1] else math.exp(math.log(sums[k - 1]) + scales[k - 1] - scales[k])
        )
    for k in range(0, count, LANES):
        store(logs, k, load(scales, k) + log(maximum(load(sums, k), 1.0)))

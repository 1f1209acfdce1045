"""The log kernel (see `axes.py`) of a stored kernel. A sweep reads it twice, whatever the number of axes.

The kernel is the plan of recent potentials, so it is safe at any eps. It is built again when a sum gets too small.
"""

import math
from typing import NamedTuple

from ...runtime.elementary import exp, log
from ...runtime.functions import FIRST, compiled, with_methods
from ...runtime.memory import Pointer, at, whole_lanes
from ...runtime.simd import LANES, load, store, where_positive
from ...runtime.subnormals import flush_subnormals, restore_subnormals
from ...runtime.team import MOST_CHUNKS, share
from ...runtime.vectors import add_multiple, copy, fill
from ...solver.kernel_spec import KernelSpec
from ...solver.side import LOG_ZERO, NOTHING
from ..matrix import CHUNK_ENTRIES
from .axes import Joint, TensorAxes, peak_of, sum_without
from .kernel import TensorKernel, kernel_entries, lay_out, new_kernel, scan_lines, spread_along_line
from .lines import Lines, Shape, arrange
from .many import kernel_spec_of
from .passes import add_row_sums, fold_rows, write_outer

# A sum is trusted if its mean term is this large, which is what `exp` rounds to 0 over the precision's resolution.
_LEAST_SINGLE, _LEAST_DOUBLE = 1e-28, 1e-280
# A bound on the cost of more than this many times eps would be rounded too coarsely to serve as one.
_FARTHEST_LOW = 1e3
# A chunk of fewer columns would read its rows in pieces too short for the processor to fetch ahead.
_CHUNK_COLUMNS = 256
# The operations that it takes to fit an axis, besides its sums: fixed, and for each bin.
_FIT_WORK, _BIN_WORK = 3000.0, 60.0
# Not literals, for each of which a function would be compiled once more.
_FIND_PEAKS, _WRITE, _SUM, _FOLD, _SPREAD = (FIRST + step for step in range(5))


def stored(lines: Lines, sizes: Shape, precision: type) -> KernelSpec:
    """A cost of these sizes, swept in `precision`."""
    order, leading = arrange(sizes)
    ordered = [sizes[axis] for axis in order]
    return kernel_spec_of(
        Stored,
        lines,
        lambda: new_kernel(ordered, leading, precision),
        sizes=sizes,
        order=order,
        precision=precision,
        shape=(),
        entries=math.prod(sizes),
        memory=kernel_entries(ordered, leading),
    )


@with_methods
class Stored(NamedTuple):
    """The sum into a leading position is its level times the next outer. The last level is one line."""

    lines: Lines
    axes: TensorAxes
    kernel: TensorKernel

    def begin(self) -> None:
        lay_out(self.kernel, self.axes, self.lines.leading)
        self.kernel.state.built_eps = 0.0

    def sweep_work(self) -> float:
        axes, kernel = self.axes, self.kernel
        return 2.0 * kernel.entries[0] + 8.0 * kernel.entries[1] + axes.total * (_FIT_WORK + _BIN_WORK * axes.width)

    def coupling_work(self) -> float:
        axes = self.axes
        return 6.0 * self.kernel.entries[0] + axes.total**2 * axes.width * (_FIT_WORK + _BIN_WORK * axes.width) / 8

    def fill_joint(self, joint: Joint) -> bool:
        return False

    def changed(self, position: int) -> None:
        _take_logs(self.kernel, self.axes, position, self.lines.leading)

    def incoming(self, position: int, out: Pointer) -> bool:
        axes, kernel, leading = self.axes, self.kernel, self.lines.leading
        state, count = kernel.state, axes.occupied[position]
        if state.built_eps != axes.state.eps:
            return False
        while state.folded < min(position, leading):
            _share_level(self, _FOLD, state.folded)
            state.folded += 1
        fill(out, 0.0, count)
        if position < leading:
            while state.cost_range > position + 1:
                state.cost_range -= 1
                _share_level(self, _SPREAD, state.cost_range)
            _share_level(self, _SUM, position)
            for chunk in range(state.chunks):
                add_multiple(out, 1.0, at(kernel.shares, chunk * kernel.stride), out, count)
        else:
            _sum_line(kernel, axes, leading, position, out)
        least = math.inf
        for k in range(count):
            least = min(least, out[k])
        level = sum_without(kernel.peaks, axes.total, position)
        for k in range(0, count, LANES):
            found = log(load(out, k)) + level - load(kernel.origins, position * axes.width + k)
            store(out, k, where_positive(load(out, k), found, LOG_ZERO))
        floor = (_LEAST_SINGLE if state.is_single else _LEAST_DOUBLE) * kernel.entries[0] / count
        return least > floor or state.fresh == position

    def reabsorb(self, position: int) -> None:
        axes, kernel, leading = self.axes, self.kernel, self.lines.leading
        state, origins = kernel.state, at(kernel.origins, position * axes.width)
        copy(axes.logs, kernel.origins, axes.total * axes.width)
        fill(kernel.line_origins, 0.0, state.line)
        for k in range(whole_lanes(state.line)):
            kernel.shifts[k] = 0.0 if k < state.line else -math.inf
        for other in range(leading, axes.total):
            if other != position:
                spread_along_line(kernel, other - leading, at(kernel.origins, other * axes.width), kernel.shifts)
        state.position, state.chunks = position, min(max(kernel.entries[0] // CHUNK_ENTRIES, 1), MOST_CHUNKS)
        # At a cold start eps is large, so a bound on all exponents usually does as well as each slice's largest.
        is_bounded = position == 0 and abs(axes.state.low) < _FARTHEST_LOW * axes.state.eps
        if is_bounded:
            bound = -axes.state.low / axes.state.eps
            for other in range(1, axes.total):
                bound += peak_of(at(axes.logs, other * axes.width), axes.occupied[other])
            fill(origins, -bound, axes.occupied[0])
        else:
            share(self, axes.chunks, _FIND_PEAKS, state.chunks)
            _gather_peaks(kernel, leading, position, axes.occupied[position], origins)
        share(self, axes.chunks, _WRITE, state.chunks)
        for other in range(axes.total):
            self.changed(other)
        state.built_eps, state.fresh, axes.state.low = axes.state.eps, -1 if is_bounded else position, math.nan

    def run_chunk(self, step: int, chunk: int) -> None:
        kernel, before = self.kernel, flush_subnormals()
        if step <= _WRITE:
            scan_lines(self.lines, self.axes, kernel, chunk, step == _WRITE)
        elif kernel.state.is_single:
            _pass_over(kernel.singles, kernel, self.axes, self.lines.leading, step, chunk)
        else:
            _pass_over(kernel.doubles, kernel, self.axes, self.lines.leading, step, chunk)
        restore_subnormals(before)


@compiled
def _take_logs(kernel: TensorKernel, axes: TensorAxes, position: int, leading: int) -> None:
    state, start, count = kernel.state, position * axes.width, axes.occupied[position]
    ratios, live = at(kernel.ratios, start), 0
    add_multiple(at(axes.logs, start), -1.0, at(kernel.origins, start), ratios, count)
    for k in range(count, whole_lanes(count)):
        ratios[k] = LOG_ZERO
    peak = kernel.peaks[position] = peak_of(ratios, count)
    for k in range(0, count, LANES):
        store(ratios, k, exp(load(ratios, k) - peak))
    for k in range(count):
        kernel.live[start + live] = k
        live += ratios[k] > 0
    kernel.live_counts[position] = live
    state.folded, state.cost_range = min(state.folded, position), max(state.cost_range, min(position, leading) + 1)
    state.fresh = position if state.fresh == position else -1


@compiled
def _gather_peaks(kernel: TensorKernel, leading: int, position: int, count: int, origins: Pointer) -> None:
    """Choose the origins of a position from what the chunks have found, so that each slice's largest entry is 1."""
    fill(origins, LOG_ZERO, count)
    for chunk in range(kernel.state.chunks):
        for k in range(count if position < leading else kernel.state.line):
            own = k if position < leading else kernel.digits[(position - leading) * kernel.capacity + k]
            origins[own] = max(origins[own], kernel.shares[chunk * kernel.stride + k])
    for k in range(whole_lanes(count)):
        origins[k] = -origins[k] if origins[k] > NOTHING else 0.0
    if position >= leading:
        spread_along_line(kernel, position - leading, origins, kernel.line_origins)


@compiled
def _share_level(log_kernel: Stored, step: int, level: int) -> None:
    kernel, chunks = log_kernel.kernel, 1
    if level < log_kernel.lines.leading:
        rows = kernel.live_counts[level] if step == _FOLD else log_kernel.axes.occupied[level]
        columns = kernel.entries[level + 1]
        chunks = max(min(rows * columns // CHUNK_ENTRIES, columns // _CHUNK_COLUMNS, MOST_CHUNKS), 1)
    kernel.state.position, kernel.state.chunks = level, chunks
    share(log_kernel, log_kernel.axes.chunks, step, chunks)


@compiled
def _pass_over(memory: Pointer, kernel: TensorKernel, axes: TensorAxes, leading: int, step: int, chunk: int) -> None:
    level, chunks = kernel.state.position, kernel.state.chunks
    own, ratios = at(memory, kernel.starts[level]), at(kernel.ratios, level * axes.width)
    if level == leading:
        fill(kernel.exponents, 1.0, kernel.state.line)
        _scale_line(kernel, axes, leading, FIRST)
        for k in range(0, kernel.state.line, LANES):
            store(own, kernel.entries[level] + k, load(kernel.exponents, k))
        return
    rows, width, following = axes.occupied[level], kernel.entries[level + 1], at(memory, kernel.starts[level + 1])
    # Strips are handed out from the last, and a sum runs forwards.
    piece = chunks - 1 - chunk if step == _SUM else chunk
    start, stop = whole_lanes(piece * width // chunks), whole_lanes((piece + 1) * width // chunks)
    if step == _SUM:
        sums = at(kernel.shares, chunk * kernel.stride)
        fill(sums, 0.0, rows)
        add_row_sums(own, rows, width, at(following, width), start, stop, sums)
    elif step == _FOLD:
        live = at(kernel.live, level * axes.width)
        fold_rows(own, live, kernel.live_counts[level], width, ratios, start, stop, following)
    else:
        write_outer(ratios, rows, width, at(following, width), start, stop, at(own, kernel.entries[level]))


@compiled
def _scale_line(kernel: TensorKernel, axes: TensorAxes, leading: int, left_out: int) -> None:
    """Multiply the line in `kernel.exponents` by the ratios of all its axes but one."""
    for position in range(leading, axes.total):
        ratios, digits = (
            at(kernel.ratios, position * axes.width),
            at(kernel.digits, (position - leading) * kernel.capacity),
        )
        for k in range(0 if position == left_out else kernel.state.line):
            kernel.exponents[k] *= ratios[digits[k]]


@compiled
def _sum_line(kernel: TensorKernel, axes: TensorAxes, leading: int, position: int, out: Pointer) -> None:
    """Add up the last level along one of its axes."""
    start, digits = kernel.starts[leading], at(kernel.digits, (position - leading) * kernel.capacity)
    for k in range(0, kernel.state.line, LANES):
        if kernel.state.is_single:
            store(kernel.exponents, k, load(kernel.singles, start + k))
        else:
            store(kernel.exponents, k, load(kernel.doubles, start + k))
    _scale_line(kernel, axes, leading, position)
    for k in range(kernel.state.line):
        out[digits[k]] += kernel.exponents[k]

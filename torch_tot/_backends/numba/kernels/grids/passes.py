"""A pass over a grid sums along its leading axis and makes it the last. After one for each, all are in order."""

import math
from typing import NamedTuple

import numpy as np

from ...runtime.functions import compiled
from ...runtime.memory import Pointer, Record, at, new_record, padded, record, scratch
from ...runtime.simd import LANES, load, store, store_apart
from ...runtime.team import MOST_CHUNKS
from ...solver.side import LOG_ZERO
from .axes import ANY, CONVEX, LINEAR, GridAxes
from .lines import BLOCK, Line, Windows, find_windows, sum_block, sum_running
from .scaled_float import LOG_2, ZERO_POWER, ScaledFloat, part, widen

_CHUNK_CELLS = 1024
# Running sums count powers up to the line's range over eps, and must do so exactly.
_STEEPEST_RUN = 2.0**40
# Powers alone tell the ratio of two terms to within this many bits.
_BITS_OF_VALUES = 3
# Reads run past a line's ends by less than this.
_PADDING = 2 * BLOCK

_STATE = record(level=int, built_eps=float, axis=int, chunks=int, segments=int, shift=float)


class Passes(NamedTuple):
    """What the passes work on.

    Attributes:
        state: The `level` of the grid, and the eps that the kernels were built for. The `axis` of the present pass,
            its `chunks`, and the `segments` that a line is cut into. The power that was taken out of the grids.
        logs: Scratch for a grid or a kernel, before it is made wide.
        grids: Two, `grid_length` apart. A pass reads one and writes the other.
        kernels: For each axis `exp(−cost/eps)` of the offsets within its radius, around `centres`.
        methods: For each axis, the kind that its kernel was built for.
        lines: For each chunk, `chunk_length` apart: scratch for some lines, each with its margins and padding.
        windows: For each chunk, `window_length` apart.
        digits: The bits of a value.
    """

    state: Record
    logs: Pointer
    grids: ScaledFloat
    kernels: ScaledFloat
    centres: Pointer
    methods: Pointer
    lines: ScaledFloat
    windows: Windows
    grid_length: int
    chunk_length: int
    window_length: int
    zero: float
    digits: int


def new_passes(axes: GridAxes, precision: type) -> Passes:
    """Room for problems on these axes."""
    cells, lengths = int(axes.cells[0]), axes.lengths[: axes.rank]
    spans = lengths * (1 + axes.wraps[: axes.rank]) + 2 * _PADDING
    radii = np.array([padded(span) for span in spans], np.int64)
    grid_length, window_length = padded(cells) + LANES, padded(int(lengths.max()) // BLOCK + 4)
    chunk_length = padded(int(((np.minimum(cells // lengths, LANES) + 2) * spans).max()))
    chunks = min(max(cells // _CHUNK_CELLS, 1), MOST_CHUNKS)

    def wide(count: int) -> ScaledFloat:
        return ScaledFloat(scratch(count, dtype=precision), scratch(count, dtype=precision))

    return Passes(
        state=new_record(_STATE),
        logs=scratch(max(grid_length, 2 * int(radii.max()))),
        grids=wide(2 * grid_length),
        kernels=wide(2 * int(radii.sum())),
        centres=2 * radii.cumsum() - radii,
        methods=np.zeros(axes.rank, np.int64),
        lines=wide(chunks * chunk_length),
        windows=Windows(*(scratch(chunks, window_length, dtype=np.int64) for _ in range(2))),
        grid_length=grid_length,
        chunk_length=chunk_length,
        window_length=window_length,
        zero=float(precision(ZERO_POWER[precision])),
        digits=int(np.finfo(precision).nmant),
    )


@compiled
def build_kernel(axes: GridAxes, passes: Passes, axis: int, eps: float) -> None:
    """Choose how to sum along an axis of the present level, and write the kernel that this needs."""
    own = passes.state.level * axes.rank + axis
    length, costs, method = axes.lengths[own], at(axes.costs, axes.starts[own]), axes.kinds[own]
    if method == LINEAR and costs[1] * length > _STEEPEST_RUN * eps:
        method = CONVEX
    passes.methods[axis] = method
    margin = _margin(axes, passes, axis)
    radius = length + margin + _PADDING
    logs, kernel = at(passes.logs, radius), part(passes.kernels, passes.centres[axis])
    # A linear kernel's slope in two parts, the first so short that its multiples are exact.
    slope = -costs[1] / (eps * LOG_2) if method == LINEAR else 0.0
    head = np.float64(np.float32(slope))
    for offset in range(-radius, radius):
        if method == LINEAR:
            logs[offset] = (offset * head - np.floor(offset * head) + offset * (slope - head)) * LOG_2
        else:
            logs[offset] = -costs[abs(offset)] / eps if abs(offset) <= (margin or length - 1) else LOG_ZERO
    widen(passes.logs, 2 * radius, 0.0, passes.zero, part(kernel, -radius))
    if method == LINEAR:
        for offset in range(-radius, radius):
            kernel.powers[offset] += np.floor(offset * head)
    elif 2 * margin == length:
        # The opposite cell is met both ways round.
        kernel.powers[margin] = kernel.powers[-margin] = kernel.powers[margin] - 1


@compiled
def plan_pass(axes: GridAxes, passes: Passes, axis: int) -> None:
    """Cut the pass along `axis` into chunks: of whole groups of lines, or if those are few, of their segments."""
    state, cells = passes.state, axes.cells[passes.state.level]
    groups = (cells // axes.lengths[state.level * axes.rank + axis] + LANES - 1) // LANES
    wanted = min(max(cells // _CHUNK_CELLS, 1), MOST_CHUNKS)
    state.axis, state.segments = axis, 1 if passes.methods[axis] == LINEAR else max(wanted // groups, 1)
    state.chunks = min(wanted, groups * state.segments)


@compiled
def run_pass(axes: GridAxes, passes: Passes, chunk: int) -> None:
    """One strip of the pass that was planned."""
    state, axis = passes.state, passes.state.axis
    length, margin = axes.lengths[state.level * axes.rank + axis], _margin(axes, passes, axis)
    count, span, blocks = axes.cells[state.level] // length, length + 2 * (margin + _PADDING), -(-length // BLOCK)
    source = part(passes.grids, axis % 2 * passes.grid_length)
    target = part(passes.grids, (axis + 1) % 2 * passes.grid_length)
    before = part(passes.lines, chunk * passes.chunk_length + margin + _PADDING)
    after, lines = part(before, span), part(before, 2 * span)
    place = chunk * passes.window_length
    windows = Windows(at(passes.windows.firsts, place), at(passes.windows.lasts, place))
    kernel, depth = part(passes.kernels, passes.centres[axis]), passes.digits + _BITS_OF_VALUES + math.log2(length) // 1
    tasks = (count + LANES - 1) // LANES * state.segments
    for task in range(chunk * tasks // state.chunks, (chunk + 1) * tasks // state.chunks):
        group, segment = task // state.segments * LANES, task % state.segments
        first, stop = segment * blocks // state.segments, (segment + 1) * blocks // state.segments
        used = min(count - group, LANES)
        _take_lines(at(source.values, group), count, length, lines.values, span, used)
        _take_lines(at(source.powers, group), count, length, lines.powers, span, used)
        for lane in range(used):
            line = Line(part(lines, lane * span), kernel, length, margin, passes.zero)
            out = part(target, (group + lane) * length)
            _extend(line)
            if passes.methods[axis] == LINEAR:
                sum_running(line, before, after, out)
                continue
            is_convex = passes.methods[axis] == CONVEX
            if is_convex:
                find_windows(line, first * BLOCK, stop - first, depth, windows)
            for block in range(stop - first):
                low, high = (windows.firsts[block + 1], windows.lasts[block + 2]) if is_convex else (0, length - 1)
                sum_block(line, (first + block) * BLOCK, low, high, out)


@compiled
def _margin(axes: GridAxes, passes: Passes, axis: int) -> int:
    """A periodic cost is convex only up to half the circle, so its line is continued that far at both ends."""
    own = passes.state.level * axes.rank + axis
    return axes.lengths[own] // 2 if axes.wraps[own] and passes.methods[axis] != ANY else 0


@compiled
def _take_lines(source: Pointer, stride: int, length: int, lines: Pointer, span: int, used: int) -> None:
    if used == LANES:
        for k in range(length):
            store_apart(at(lines, k), span, load(source, k * stride), LANES)
    elif stride == 1:
        for k in range(0, length, LANES):
            store(lines, k, load(source, k))
    else:
        for k in range(length):
            store_apart(at(lines, k), span, load(source, k * stride), used)


@compiled
def _extend(line: Line) -> None:
    cells, length = line.cells, line.length
    for k in range(line.margin):
        cells.values[length + k], cells.powers[length + k] = cells.values[k], cells.powers[k]
        cells.values[-1 - k], cells.powers[-1 - k] = cells.values[length - 1 - k], cells.powers[length - 1 - k]
    for start in (-line.margin - LANES, length + line.margin):
        store(cells.values, start, 1.0)
        store(cells.powers, start, line.zero)

"""The stored kernel of a tensor: its memory, and building it from the cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.elementary import exp
from ...runtime.functions import compiled
from ...runtime.memory import Pointer, Record, at, new_record, padded, record, scratch, whole_lanes
from ...runtime.simd import LANES, load, maximum, store
from ...runtime.team import MOST_CHUNKS
from ...runtime.vectors import fill
from ...solver.side import LOG_ZERO
from .axes import APART, TensorAxes, peak_of
from .lines import Lines, Span, read_line

_STATE = record(
    built_eps=float,
    fresh=int,
    is_single=int,
    line=int,
    adjacent=int,
    folded=int,
    cost_range=int,
    position=int,
    chunks=int,
)


class TensorKernel(NamedTuple):
    """`exp(⊕origins − cost/eps)` between the occupied bins, with every line padded to whole lanes.

    Level `k` is the kernel summed over its first `k` positions, and outer `k` the product of the ratios from position
    `k` on. Both have `entries[k]` numbers and lie one after the other from `starts[k]`. There is no outer 0.

    Attributes:
        state: The levels up to `folded` and the outers from `cost_range` on are up to date. Every slice along the
        position
            `fresh` has a largest entry of 1. The chunks on offer work on `position`.
        singles: The levels and outers in float32, and `doubles` the same memory in float64.
        ratios: `exp(logs − origins − peaks)`, at most 1. `live` lists the `live_counts` that are not 0.
        offsets: Where each entry of a line is in the cost's line, and `digits` its bin along each of the line's axes,
            `capacity` apart.
        shifts: The origins along a line, but for those of `position`, which are `line_origins`.
        shares: A vector of results for each chunk, `stride` apart. `exponents` and `counters` are its scratch.
    """

    state: Record
    singles: Pointer
    doubles: Pointer
    entries: Pointer
    starts: Pointer
    origins: Pointer
    ratios: Pointer
    peaks: Pointer
    live: Pointer
    live_counts: Pointer
    offsets: Pointer
    digits: Pointer
    shifts: Pointer
    line_origins: Pointer
    shares: Pointer
    exponents: Pointer
    counters: Pointer
    capacity: int
    stride: int


def kernel_entries(sizes: Sequence[int], leading: int) -> int:
    """The numbers in all levels and outers, for sizes in the order of a sweep."""
    levels = [math.prod(sizes[k:leading]) * padded(math.prod(sizes[leading:])) for k in range(leading + 1)]
    return levels[0] + 2 * sum(levels[1:])


def new_kernel(sizes: Sequence[int], leading: int, precision: type) -> TensorKernel:
    """Room for a tensor of these sizes, in the order of a sweep."""
    total, width, line = len(sizes), padded(max(sizes)), padded(math.prod(sizes[leading:]))
    memory, state, capacity = (
        scratch(kernel_entries(sizes, leading), dtype=precision),
        new_record(_STATE),
        max(width, line),
    )
    stride = max(capacity, 2 * padded(total)) + APART
    state["is_single"] = precision is np.float32
    return TensorKernel(
        state=state,
        singles=memory.view(np.float32),
        doubles=memory.view(np.float64),
        entries=scratch(total, dtype=np.int64),
        starts=scratch(total + 1, dtype=np.int64),
        origins=scratch(total, width),
        ratios=scratch(total, width),
        peaks=scratch(total),
        live=scratch(total, width, dtype=np.int64),
        live_counts=scratch(total, dtype=np.int64),
        offsets=scratch(line, dtype=np.int64),
        digits=scratch(total - leading, capacity, dtype=np.int64),
        shifts=scratch(line),
        line_origins=scratch(line),
        shares=scratch(MOST_CHUNKS, stride),
        exponents=scratch(MOST_CHUNKS, stride),
        counters=scratch(MOST_CHUNKS, stride, dtype=np.int64),
        capacity=capacity,
        stride=stride,
    )


@compiled
def lay_out(kernel: TensorKernel, axes: TensorAxes, leading: int) -> None:
    """Fit the layout to the occupied bins."""
    line, full = 1, 1
    for position in range(leading, axes.total):
        line, full = line * axes.occupied[position], full * axes.sizes[position]
    for k in range(whole_lanes(line)):
        kernel.offsets[k] = 0
    repeats, stride = 1, 1
    for position in range(axes.total - 1, leading - 1, -1):
        for k in range(line):
            digit = kernel.digits[(position - leading) * kernel.capacity + k] = k // repeats % axes.occupied[position]
            kernel.offsets[k] += stride * axes.bins[position * axes.width + digit]
        repeats, stride = repeats * axes.occupied[position], stride * axes.sizes[position]
    kernel.state.line, kernel.state.adjacent = line, line - line % LANES if line == full else 0
    kernel.entries[leading] = whole_lanes(line)
    for level in range(leading - 1, -1, -1):
        kernel.entries[level] = axes.occupied[level] * kernel.entries[level + 1]
    for level in range(leading):
        kernel.starts[level + 1] = kernel.starts[level] + (2 if level else 1) * kernel.entries[level]


@compiled
def spread_along_line(kernel: TensorKernel, trailing: int, values: Pointer, out: Pointer) -> None:
    """Add to a line the values of one of its axes, counted from the line's first."""
    for k in range(kernel.state.line):
        out[k] += values[kernel.digits[trailing * kernel.capacity + k]]


@compiled
def scan_lines(lines: Lines, axes: TensorAxes, kernel: TensorKernel, chunk: int, writes: bool) -> None:
    """Find the largest exponents of a chunk along `state.position`, or else write its entries with those taken out.

    Both take the same steps to an exponent, so that the largest becomes exactly 0 even if it is huge.
    """
    state, leading, width = kernel.state, lines.leading, kernel.entries[lines.leading]
    position, count, span = state.position, kernel.entries[0] // width, Span(kernel.offsets, width, state.adjacent)
    first, last = chunk * count // state.chunks, (chunk + 1) * count // state.chunks
    peaks, exponents = at(kernel.shares, chunk * kernel.stride), at(kernel.exponents, chunk * kernel.stride)
    digits = at(kernel.counters, chunk * kernel.stride)
    picks, rest, scale = at(digits, whole_lanes(axes.total)), first, -1 / axes.state.eps
    picks[0] = axes.state.item
    for k in range(leading - 1, -1, -1):
        digits[k], rest = rest % axes.occupied[k], rest // axes.occupied[k]
    fill(peaks, LOG_ZERO, 0 if writes else kernel.capacity)
    for line in range(first, last):
        level = 0.0
        for k in range(leading):
            picks[k + 1] = axes.bins[k * axes.width + digits[k]]
            level += 0.0 if k == position else kernel.origins[k * axes.width + digits[k]]
        level += read_line(lines, picks, span, scale, kernel.shifts, exponents)
        if writes:
            origin = kernel.origins[position * axes.width + digits[position]] if position < leading else 0.0
            if state.is_single:
                _write_line(exponents, level, origin, kernel.line_origins, width, at(kernel.singles, line * width))
            else:
                _write_line(exponents, level, origin, kernel.line_origins, width, at(kernel.doubles, line * width))
        elif position < leading:
            peaks[digits[position]] = max(peaks[digits[position]], peak_of(exponents, width) + level)
        else:
            for k in range(0, width, LANES):
                store(peaks, k, maximum(load(exponents, k) + level, load(peaks, k)))
        k = leading - 1
        digits[k] += 1
        while k > 0 and digits[k] == axes.occupied[k]:
            digits[k] = 0
            k -= 1
            digits[k] += 1


@compiled
def _write_line(exponents: Pointer, level: float, origin: float, origins: Pointer, width: int, out: Pointer) -> None:
    for k in range(0, width, LANES):
        store(out, k, load(exponents, k) + level + origin + load(origins, k))
    # A loop of its own: with a shorter chain of steps, the processor overlaps more of them.
    for k in range(0, width, LANES):
        store(out, k, exp(load(out, k)))

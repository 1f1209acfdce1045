"""`log(K·exp(logs))` for a kernel that is a product of one matrix for each axis. A plain matrix has one axis."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.elementary import exp, log
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at, padded, scratch, whole_lanes
from ..runtime.simd import LANES, Lanes, doubles, largest, load, load_some, maximum, smallest, store, store_apart

# Lines that share each load of the matrix. Their sums fill half of AVX2's registers.
GROUP = 4
# Terms underflow near e^-690, so a sum above this has lost no digit. Smaller ones are redone in logarithms.
_TRUSTED = 1e-280
# A term so far below the largest changes no digit of a sum.
_NEGLIGIBLE = -45.0


class AxisKernels(NamedTuple):
    """Each axis's matrix as panels `(outputs / LANES, inputs, LANES)`, one after another.

    `scaled` is `exp(logits − peaks)`, with a peak for each output.
    """

    logits: Pointer
    scaled: Pointer
    peaks: Pointer


class GridLayout(NamedTuple):
    """The `sizes` of the `rank` axes, last axis first. Vectors have `bins` entries and lie `length` apart."""

    sizes: Pointer
    rank: int
    bins: int
    length: int


class PassBuffers(NamedTuple):
    """Results `between` two axes, in two halves, and a group's exponentials, `peaks` and places to read and write."""

    between: Pointer
    half: int
    lines: Pointer
    peaks: Pointer
    sources: Pointer
    targets: Pointer
    sums: Pointer


def new_layout(shape: Sequence[int]) -> GridLayout:
    """The layout of a grid with these axes."""
    bins = math.prod(shape)
    return GridLayout(np.array(shape[::-1], np.int64), len(shape), bins, padded(bins))


def new_kernels(layout: GridLayout) -> AxisKernels:
    """Memory for one kernel."""
    sizes = layout.sizes.tolist()
    logits, scaled = scratch(2, sum(size * padded(size) for size in sizes)).reshape(2, -1)
    return AxisKernels(logits, scaled, peaks=np.zeros(sum(map(padded, sizes))))


def new_buffers(layout: GridLayout, vectors: int) -> PassBuffers:
    """Memory to convolve so many vectors at once."""
    half = vectors * layout.length
    between, lines, peaks, sums = map(np.zeros, (2 * half, GROUP * layout.length, GROUP, GROUP * LANES))
    return PassBuffers(between, half, lines, peaks, np.zeros(GROUP, np.int64), np.zeros(GROUP, np.int64), sums)


@compiled
def build(kernels: AxisKernels, layout: GridLayout, matrices: Pointer, is_transposed: bool) -> None:
    """Fill in the kernel from the logits of each axis, `(inputs, outputs)` unless they are transposed."""
    logits, scaled, peaks = kernels.logits, kernels.scaled, kernels.peaks
    for axis in range(layout.rank):
        size = layout.sizes[axis]
        down, across = (1, size) if is_transposed else (size, 1)
        for first in range(0, size, LANES):
            for k in range(size):
                for lane in range(LANES):
                    logits[k * LANES + lane] = matrices[k * down + min(first + lane, size - 1) * across]
            peak = load(logits, 0)
            for k in range(0, size * LANES, LANES):
                peak = maximum(load(logits, k), peak)
            for k in range(0, size * LANES, LANES):
                store(scaled, k, exp(load(logits, k) - peak))
            store(peaks, 0, peak)
            logits, scaled, peaks = at(logits, size * LANES), at(scaled, size * LANES), at(peaks, LANES)
        matrices = at(matrices, size * size)


@compiled
def convolve(
    kernels: AxisKernels, layout: GridLayout, buffers: PassBuffers, source: Pointer, target: Pointer, vectors: int
) -> None:
    """Each pass sums over the last axis and writes its result as the first, so that all passes restore the order."""
    entry = column = 0
    for axis in range(layout.rank):
        size = layout.sizes[axis]
        result = target if axis == layout.rank - 1 else at(buffers.between, axis % 2 * buffers.half)
        logits, scaled, peaks = at(kernels.logits, entry), at(kernels.scaled, entry), at(kernels.peaks, column)
        each, vector, line = layout.bins // size, 0, 0
        while vector < vectors:
            count = 0
            while count < GROUP and vector < vectors:
                buffers.sources[count] = vector * layout.length + line * size
                buffers.targets[count] = vector * layout.length + line
                count, line = count + 1, line + 1
                if line == each:
                    vector, line = vector + 1, 0
            _exponentiate(buffers, source, size, count)
            for first in range(0, size, LANES):
                multiply(buffers, at(scaled, first * size), size)
                for own in range(count):
                    sums = load(buffers.sums, own * LANES)
                    if smallest(sums) > _TRUSTED:
                        logs = log(sums) + (load(peaks, first) + buffers.peaks[own])
                    else:
                        logs = _term_by_term(at(logits, first * size), at(source, buffers.sources[own]), size)
                    if each == 1 and first + LANES <= size:
                        store(result, buffers.targets[own] + first, logs)
                    else:
                        store_apart(at(result, buffers.targets[own] + first * each), each, logs, size - first)
        source, entry, column = result, entry + size * whole_lanes(size), column + whole_lanes(size)


@compiled
def _exponentiate(buffers: PassBuffers, source: Pointer, size: int, count: int) -> None:
    whole = size - size % LANES
    for own in range(count):
        line, scaled = at(source, buffers.sources[own]), at(buffers.lines, own * whole_lanes(size))
        tail = load_some(line, whole, size - whole) if whole < size else load(line, whole - LANES)
        peaks = tail
        for k in range(0, whole, LANES):
            peaks = maximum(load(line, k), peaks)
        peak = buffers.peaks[own] = largest(peaks)
        for k in range(0, whole, LANES):
            store(scaled, k, exp(load(line, k) - peak))
        if whole < size:
            store(scaled, whole, exp(tail - peak))


@compiled
def multiply(buffers: PassBuffers, panel: Pointer, size: int) -> None:
    """Leave in `sums` the products of the group's `lines` with one panel."""
    lines, apart = buffers.lines, whole_lanes(size)
    first = second = third = fourth = doubles(0.0)
    for k in range(size):
        row = load(panel, k * LANES)
        first += row * lines[k]
        second += row * lines[k + apart]
        third += row * lines[k + 2 * apart]
        fourth += row * lines[k + 3 * apart]
    store(buffers.sums, 0, first)
    store(buffers.sums, LANES, second)
    store(buffers.sums, 2 * LANES, third)
    store(buffers.sums, 3 * LANES, fourth)


@compiled
def _term_by_term(panel: Pointer, line: Pointer, size: int) -> Lanes:
    peaks = load(panel, 0) + line[0]
    for k in range(size):
        peaks = maximum(load(panel, k * LANES) + line[k], peaks)
    sums = doubles(0.0)
    for k in range(size):
        exponents = load(panel, k * LANES) + line[k] - peaks
        if largest(exponents) > _NEGLIGIBLE:
            sums += exp(exponents)
    return log(sums) + peaks

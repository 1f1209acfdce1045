"""Sweeps on a grid, whose cost is a sum over its axes: in logarithms between the axes, and along one axis at a time.

Along an axis, eight lines are summed at once, on plain numbers. Where that underflows, they are summed term by term.
"""

import math
from typing import NamedTuple

import numpy as np

from .ground import Ground
from .machine.elementary import exp, log
from .machine.functions import compiled, with_methods
from .machine.lanes import (
    LANES,
    Lanes,
    doubles,
    largest,
    load,
    maximum,
    smallest,
    store,
    store_apart,
    where_positive,
)
from .machine.memory import Pointer, Record, at, new_record, padded, record, scratch
from .machine.team import MOST_STRIPS, share
from .machine.vectors import fill
from .pair import Pair, new_pair, sweep_by_fits
from .side import LOG_ZERO, NOTHING, Side

# Plain factors under e to minus this are dropped, so that no product is subnormal. A sum must dwarf what is dropped.
_PLAIN_RANGE = 345.0
_LEAST_SUM = math.exp(45 - _PLAIN_RANGE)
# A term this far under the largest cannot change a sum.
_NEGLIGIBLE = 40.0
_STRIP_CELLS = 1024
_OUTPUTS_AT_ONCE = 4

_STATE = record(built_eps=float, strips=int, axis=int)


class Axes(NamedTuple):
    """A grid's `shape`, and each axis's cost of every offset from `1 − n` to `n − 1`, with offset 0 at `centres`."""

    shape: Pointer
    centres: Pointer
    costs: Pointer
    rank: int
    cells: int
    offsets: int


def new_axes(profiles: list[np.ndarray]) -> Axes:
    """The axes whose costs of the offsets `0..n−1` are these, each 0 at 0 and finite."""
    margin = np.zeros(LANES)  # The last outputs of a line read past its offsets.
    parts = [np.concatenate([margin, profile[:0:-1], profile, margin]) for profile in profiles]
    shape = np.array([len(profile) for profile in profiles], np.int64)
    centres = np.cumsum([0, *map(len, parts[:-1])]) + LANES + shape - 1
    return Axes(shape, centres, np.concatenate(parts), len(shape), int(shape.prod()), sum(map(len, parts)))


class Fields(NamedTuple):
    """What a sweep works on.

    Attributes:
        exponents: `−costs/eps`, and `factors` their exponentials.
        logs: Two grids of logarithms, `length` apart. A pass along an axis reads one and writes the other.
        lines: For each strip, eight lines of logarithms and eight of plain numbers, each set `line_length` long.
    """

    state: Record
    exponents: Pointer
    factors: Pointer
    logs: Pointer
    lines: Pointer
    length: int
    line_length: int


def new_fields(shape: tuple[int, ...]) -> tuple[Pair, Fields]:
    """Room for problems on a grid of this shape."""
    offsets, length = padded(sum(2 * (side + LANES) for side in shape)), padded(math.prod(shape)) + LANES
    line_length = LANES * max(shape)
    arrays = scratch(offsets), scratch(offsets), scratch(2, length), scratch(MOST_STRIPS, 2, line_length)
    return new_pair(math.prod(shape), np.float64), Fields(new_record(_STATE), *arrays, length, line_length)


@with_methods
class Grid(NamedTuple):
    """The structure (see `pair.py`) of a grid."""

    axes: Axes
    pair: Pair
    fields: Fields

    def begin(self) -> None:
        state = self.fields.state
        state.built_eps, state.strips = 0.0, min(max(self.axes.cells // _STRIP_CELLS, 1), MOST_STRIPS)

    def sweep_work(self) -> float:
        work = 0.0
        for axis in range(self.axes.rank):
            work += 4.0 * self.axes.cells * (self.axes.shape[axis] + 100)
        return work

    def is_symmetric(self) -> bool:
        return True

    def row_exponents(self, row: int, shifts: Pointer, out: Pointer) -> float:
        axes, columns, peak = self.axes, self.pair.columns, LOG_ZERO
        fill(out, LOG_ZERO, columns.sizes.occupied)
        for k in range(columns.sizes.occupied):
            own, other, exponent = self.pair.rows.bins[row], columns.bins[k], shifts[k]
            for axis in range(axes.rank - 1, -1, -1):
                side = axes.shape[axis]
                exponent += self.fields.exponents[axes.centres[axis] + own % side - other % side]
                own, other = own // side, other // side
            out[k], peak = exponent, max(peak, exponent)
        return peak

    def sweep(self, trial: Pointer, swept: Pointer, repeats: int) -> float:
        fields, eps = self.fields, self.pair.state.eps
        if fields.state.built_eps != eps:
            fields.state.built_eps = eps
            for k in range(self.axes.offsets):
                exponent = fields.exponents[k] = max(-self.axes.costs[k] / eps, LOG_ZERO)
                fields.factors[k] = math.exp(exponent) if exponent > -_PLAIN_RANGE else 0.0
        return sweep_by_fits(self, trial, swept, repeats)

    def fit(self, side: Side, other: Side, out: Pointer) -> None:
        incoming = _incoming(self, other)
        fill(out, 0.0, side.sizes.occupied)
        for k in range(side.sizes.occupied):
            out[k] = -incoming[side.bins[k]]

    def complete(self, side: Side, other: Side, unit: float, out: Pointer) -> None:
        incoming = _incoming(self, other)
        for cell in range(side.sizes.bins):
            out[cell] = -unit * incoming[cell]

    def run_strip(self, step: int, strip: int) -> None:
        """Sum along the leading axis, and make it the last. After a pass for each axis they are in order again."""
        fields, axis = self.fields, self.fields.state.axis
        side, centre = self.axes.shape[axis], self.axes.centres[axis]
        source, target = at(fields.logs, step * fields.length), at(fields.logs, (1 - step) * fields.length)
        logs, count = at(fields.lines, 2 * strip * fields.line_length), self.axes.cells // side
        groups = (count + LANES - 1) // LANES
        for group in range(strip * groups // fields.state.strips, (strip + 1) * groups // fields.state.strips):
            first = group * LANES
            for k in range(side):
                store(logs, k * LANES, load(source, k * count + first))
            lines = _Lines(logs, at(logs, fields.line_length), side, min(count - first, LANES))
            _sum_lines(lines, at(fields.exponents, centre), at(fields.factors, centre), at(target, first * side))


@compiled
def _incoming(grid: Grid, other: Side) -> Pointer:
    """For every cell, the logarithm of `Σ weights·exp(potentials − cost/eps)` over `other`."""
    fields = grid.fields
    fill(fields.logs, LOG_ZERO, grid.axes.cells)
    for k in range(other.sizes.occupied):
        fields.logs[other.bins[k]] = other.potentials[k] + other.logs[k]
    for axis in range(grid.axes.rank):
        fields.state.axis = axis
        share(grid, grid.pair.strips, axis % 2, fields.state.strips)
    return at(fields.logs, grid.axes.rank % 2 * fields.length)


def grid(profiles: list[np.ndarray]) -> Ground:
    """A grid, given the cost of each offset along each axis."""
    shape = tuple(map(len, profiles))
    cells = math.prod(shape)
    return Ground(
        structure=Grid,
        numbers=new_axes(profiles),
        allocate=lambda: new_fields(shape),
        precision=np.float64,
        variant=Grid,
        shape=shape,
        entries=cells * sum(shape),
        longest=cells,
        memory=32 * cells,
    )


class _Lines(NamedTuple):
    """Interleaved lines of `side` cells, as `logs` and as `plain` numbers. Only the first `used` lanes are lines."""

    logs: Pointer
    plain: Pointer
    side: int
    used: int


@compiled
def _sum_lines(lines: _Lines, exponents: Pointer, factors: Pointer, out: Pointer) -> None:
    """`out[line, i] = log Σ_k exp(logs[k, line] + exponents[i − k])`."""
    peaks = doubles(LOG_ZERO)
    for k in range(lines.side):
        for lane in range(lines.used, LANES):
            lines.logs[k * LANES + lane] = LOG_ZERO
        peaks = maximum(load(lines.logs, k * LANES), peaks)
    for k in range(lines.side):
        below = load(lines.logs, k * LANES) - peaks
        store(lines.plain, k * LANES, where_positive(below + _PLAIN_RANGE, exp(below), 0.0))
    for first in range(0, lines.side, _OUTPUTS_AT_ONCE):
        s0 = s1 = s2 = s3 = where_positive(peaks - NOTHING, 0.0, 1.0)  # An empty line needs no second look.
        for k in range(lines.side):
            plain, near = load(lines.plain, k * LANES), at(factors, first - k)
            s0, s1, s2, s3 = s0 + near[0] * plain, s1 + near[1] * plain, s2 + near[2] * plain, s3 + near[3] * plain
        for i in range(first, min(first + _OUTPUTS_AT_ONCE, lines.side)):
            found = peaks + log(s0) if smallest(s0) > _LEAST_SUM else _sum_terms(lines, at(exponents, i))
            store_apart(at(out, i), lines.side, found, lines.used)
            s0, s1, s2 = s1, s2, s3


@compiled
def _sum_terms(lines: _Lines, exponents: Pointer) -> Lanes:
    peaks = doubles(LOG_ZERO)
    for k in range(lines.side):
        peaks = maximum(load(lines.logs, k * LANES) + exponents[-k], peaks)
    sums, level = doubles(0.0), where_positive(peaks - NOTHING, peaks, 0.0)
    for k in range(lines.side):
        terms = load(lines.logs, k * LANES) + exponents[-k] - level
        if largest(terms) > -_NEGLIGIBLE:
            sums += exp(terms)
    return peaks + log(maximum(sums, 0.5))

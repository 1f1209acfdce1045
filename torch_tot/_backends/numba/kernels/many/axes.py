"""The axes of the problem that a thread is solving, and what a log kernel does with them.

A log kernel sums `exp(⊕logs − cost/eps)` over all axes but one. It counts the axes by their `position` in a sweep, and
keeps partial sums for as long as they hold. It is a named tuple with `axes` and these methods:

    begin()                    Prepare for the bins and the cost that `axes` now holds.
    changed(position)          Take in new `logs` of one axis.
    incoming(position, out)    The logarithm of the sum over the other axes, at the occupied bins. False if too much
                               of it may have underflowed, or if the log kernel was not made for this eps.
    reabsorb(position)         Make `incoming` succeed.
    sweep_work()               About how many operations a sweep takes.
    fill_joint(joint)          Add the two-way marginals to a `Joint`. False if it has no short way to them.
    coupling_work()            About how many operations they take, by the short way or else by `fill_by_conditioning`.
    run_chunk(step, chunk)     See `team.share`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.functions import compiled
from ...runtime.memory import Pointer, Record, at, new_record, padded, record, scratch, whole_lanes
from ...runtime.simd import LANES, doubles, largest, load, maximum
from ...runtime.team import Chunks
from ...solver.side import LOG_ZERO

# Between empty bins a cost may be anything. Its exponent stops here, so that their `LOG_ZERO` still outweighs it.
STEEPEST = 1e280
# The scratch of two chunks is a page of float64 apart, or fetching ahead in one would take the other from its thread.
APART = 512

_STATE = record(eps=float, item=int, low=float)


class TensorAxes(NamedTuple):
    """Vectors run over the occupied bins and on to whole lanes, and are `width` apart.

    Attributes:
        state: The `eps` of the present stage, which `item` of the batch this is, and a lower bound `low` on its cost
            while the potentials are still 0, or else NaN.
        order: The cost's axis at each position, `sizes` its bins and `occupied` how many of them have mass.
        bins: The occupied bins, and after them the last one again.
        logs: The potentials plus the logarithms of the weights.
    """

    state: Record
    order: Pointer
    sizes: Pointer
    occupied: Pointer
    bins: Pointer
    logs: Pointer
    chunks: Chunks
    total: int
    width: int


def new_axes(sizes: Sequence[int], order: Sequence[int], chunks: Chunks) -> TensorAxes:
    """Room for a cost of these sizes, whose axes are swept in this order."""
    total, width = len(sizes), padded(max(sizes))
    return TensorAxes(
        state=new_record(_STATE),
        order=np.array(order, np.int64),
        sizes=np.array([sizes[axis] for axis in order], np.int64),
        occupied=scratch(total, dtype=np.int64),
        bins=scratch(total, width, dtype=np.int64),
        logs=scratch(total, width),
        chunks=chunks,
        total=total,
        width=width,
    )


class Joint(NamedTuple):
    """The two-way marginals, in `rows` rows for the first position and then the rows that `starts` gives the others."""

    entries: Pointer
    starts: Pointer
    rows: int
    width: int


@compiled
def joint_row(joint: Joint, position: int, own: int) -> Pointer:
    """The masses that an occupied bin shares with those of later positions, each from its place in `starts`."""
    return at(joint.entries, (joint.rows + joint.starts[position - 1] + own if position else own) * joint.width)


@compiled
def choose_bins(axes: TensorAxes, position: int, weights: Pointer, with_mass: bool) -> None:
    """Let the bins with mass, or else those without, be the occupied ones of a position. Their `logs` start at 0."""
    start = stop = position * axes.width
    for k in range(axes.sizes[position]):
        if (weights[k] > 0) == with_mass:
            axes.bins[stop], axes.logs[stop] = k, 0.0
            stop += 1
    axes.occupied[position] = stop - start
    for k in range(stop, whole_lanes(stop)):
        axes.bins[k], axes.logs[k] = axes.bins[stop - 1], LOG_ZERO


@compiled
def read_incoming(log_kernel: Any, position: int, out: Pointer) -> None:
    """`incoming`, whatever it takes."""
    while not log_kernel.incoming(position, out):
        log_kernel.reabsorb(position)


@compiled
def peak_of(values: Pointer, count: int) -> float:
    """The largest of some logarithms, which run on to whole lanes."""
    peaks = doubles(LOG_ZERO)
    for k in range(0, count, LANES):
        peaks = maximum(load(values, k), peaks)
    return largest(peaks)


@compiled
def sum_without(values: Pointer, count: int, left_out: int) -> float:
    """The sum of all but one, which is not subtracted afterwards because it may be huge."""
    found = 0.0
    for k in range(count):
        found += 0.0 if k == left_out else values[k]
    return found

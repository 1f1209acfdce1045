"""The structure (see `pair.py`) of any log kernel (see `axes.py`), whose first axis is the rows."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.elementary import exp
from ...runtime.functions import FIRST, compiled, with_methods
from ...runtime.memory import Pointer, Record, new_record, padded, record, scratch, whole_lanes
from ...runtime.simd import LANES, doubles, largest, load, magnitude, maximum, store, total, where_positive
from ...runtime.team import ThreadTeam
from ...runtime.vectors import copy, fill
from ...solver.kernel_spec import KernelSpec
from ...solver.newton import SWEEPS_PER_STEP, Newton, solve_by_sweeps
from ...solver.pair import Pair, new_pair
from ...solver.side import NOTHING, Side, reweight, reweight_part
from .axes import Joint, TensorAxes, new_axes, read_incoming
from .curvature import fill_by_conditioning, scale_system, solve_by_factoring, solve_by_products, system_work

# Up to this many entries the two-way marginals are stored. Beyond, Newton steps make do with sweeps.
_JOINT_ENTRIES = 2**23
# Up to this many columns, factoring is as quick as a few products.
_FEW_COLUMNS = 64

_STATE = record(has_dead_bin=int, slack=float)


class Buffers(NamedTuple):
    """What a sweep and a Newton step work in.

    Attributes:
        state: `slack` is what float32 sums may hide of the error, beyond the loop's allowance for two marginals.
        fitted: What fits each part of the columns when no other has moved.
        joint: Room for a `Joint`, if it `has_joint`.
        kept: The `logs` of an axis while all its bins but one are switched off.
        column_passes: How often a sweep fits the parts of the columns, in turn, for each fit of the rows.
    """

    state: Record
    fitted: Pointer
    kept: Pointer
    incoming: Pointer
    joint: Pointer
    has_joint: bool
    column_passes: int


def kernel_spec_of(
    log_kernel: Callable[[Any, TensorAxes, Any], Any],
    numbers: Any,
    new_workspace: Callable[[], Any],
    *,
    sizes: Sequence[int],
    order: Sequence[int],
    precision: type,
    shape: Hashable,
    entries: int,
    memory: int,
    column_passes: int = 1,
) -> KernelSpec:
    """The `KernelSpec` of `log_kernel(numbers, axes, workspace)`.

    The size of its workspace depends on `sizes` and `shape` alone.
    """
    lengths = [padded(sizes[axis]) for axis in order]
    longest = max(lengths[0], sum(lengths[1:]))

    def allocate() -> tuple:
        pair = new_pair(longest, precision, len(sizes) - 1)
        joint, (fitted, kept, incoming) = sum(lengths[:-1]) * sum(lengths[1:]), (scratch(longest) for _ in range(3))
        has_joint = joint <= _JOINT_ENTRIES
        workspace = scratch(joint * has_joint)
        buffers = Buffers(new_record(_STATE), fitted, kept, incoming, workspace, has_joint, column_passes)
        buffers.state["slack"] = 2 * len(sizes) * np.finfo(np.float32).eps if precision is np.float32 else 0.0
        return pair, buffers, new_axes(sizes, order, pair.chunks), new_workspace()

    def assemble(given: Any, pair: Pair, buffers: Buffers, axes: TensorAxes, workspace: Any) -> Many:
        return Many(log_kernel(given, axes, workspace), pair, buffers)

    layout = tuple(sizes), tuple(order), precision, shape
    return KernelSpec(assemble, numbers, allocate, precision, log_kernel, layout, entries, longest, memory)


@with_methods
class Many(NamedTuple):
    """A sweep fits the axes in turn. Before the columns move, it measures all their marginals."""

    log_kernel: Any
    pair: Pair
    buffers: Buffers

    def sweep_work(self) -> float:
        return self.log_kernel.sweep_work()

    def simultaneous_fits(self, swept: Pointer) -> Pointer:
        return self.buffers.fitted

    def sweep(self, trial: Pointer, swept: Pointer, repeats: int) -> float:
        log_kernel, buffers, rows, columns = self.log_kernel, self.buffers, self.pair.rows, self.pair.columns
        count, parts, errors = columns.sizes.occupied, columns.sizes.parts, doubles(0.0)
        log_kernel.axes.state.eps, buffers.state.has_dead_bin = self.pair.state.eps, 0
        copy(trial, swept, count)
        for part in range(parts):
            set_part(log_kernel, part + 1, columns, part, swept)
        for repeat in range(repeats):
            _fit_part(log_kernel, buffers, FIRST, rows, FIRST, rows.potentials)
            set_part(log_kernel, FIRST, rows, FIRST, rows.potentials)
            is_last = repeat == repeats - 1
            for part in range(parts if is_last else 1):
                _fit_part(log_kernel, buffers, part + 1, columns, part, buffers.fitted)
            for k in range(0, count if is_last else 0, LANES):
                store(columns.potentials, k, load(swept, k))
                errors += load(columns.weights, k) * magnitude(exp(load(swept, k) - load(buffers.fitted, k)) - 1.0)
            copy(buffers.fitted, swept, columns.starts[1])
            for turn in range(buffers.column_passes * parts):
                part = turn % parts
                if turn:
                    _fit_part(log_kernel, buffers, part + 1, columns, part, swept)
                set_part(log_kernel, part + 1, columns, part, swept)
        reweight(columns, columns.potentials, self.pair.state.eps)
        return math.inf if buffers.state.has_dead_bin else total(errors) + buffers.state.slack

    def step_work(self) -> float:
        by_sweeps = SWEEPS_PER_STEP * self.sweep_work()
        return (
            min(self.log_kernel.coupling_work() + system_work(self.pair), by_sweeps)
            if self.buffers.has_joint
            else by_sweeps
        )

    def solve_system(self, newton: Newton, team: ThreadTeam, resolution: float) -> bool:
        log_kernel, buffers, pair, columns = self.log_kernel, self.buffers, self.pair, self.pair.columns
        if not buffers.has_joint or log_kernel.coupling_work() > 2 * SWEEPS_PER_STEP * self.sweep_work():
            solve_by_sweeps(self, newton, team, resolution)
            return True
        for part in range(columns.sizes.parts):
            set_part(log_kernel, part + 1, columns, part, newton.origin)
        joint = Joint(buffers.joint, columns.starts, pair.rows.sizes.occupied, whole_lanes(columns.sizes.occupied))
        fill(joint.entries, 0.0, (joint.rows + columns.starts[columns.sizes.parts - 1]) * joint.width)
        if not log_kernel.fill_joint(joint):
            fill_by_conditioning(log_kernel, pair, joint, team, buffers.kept, buffers.incoming)
        scale_system(pair, joint, newton)
        is_solved = joint.width > _FEW_COLUMNS and solve_by_products(pair, joint, newton, team)
        return is_solved or solve_by_factoring(pair, joint, newton, team)


@compiled
def set_part(log_kernel: Any, position: int, side: Side, part: int, potentials: Pointer) -> None:
    """Give the log kernel one part's potentials."""
    axes, start = log_kernel.axes, side.starts[part]
    if side.sizes.is_soft:
        reweight_part(side, part, potentials, axes.state.eps)
    for k in range(start, side.starts[part + 1], LANES):
        store(axes.logs, position * axes.width + k - start, load(potentials, k) + load(side.logs, k))
    log_kernel.changed(position)


@compiled
def _fit_part(log_kernel: Any, buffers: Buffers, position: int, side: Side, part: int, potentials: Pointer) -> None:
    """Write the potentials that fit one part to what the log kernel has of the others."""
    read_incoming(log_kernel, position, buffers.incoming)
    start, peaks = side.starts[part], doubles(0.0)
    for k in range(start, side.starts[part + 1], LANES):
        fitted = where_positive(load(side.weights, k), 0.0 - load(buffers.incoming, k - start), 0.0)
        store(potentials, k, where_positive(fitted + NOTHING, 0.0, fitted))
        peaks = maximum(fitted, peaks)
    buffers.state.has_dead_bin |= largest(peaks) > -NOTHING

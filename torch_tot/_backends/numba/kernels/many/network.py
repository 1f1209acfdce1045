"""The log kernel (see `axes.py`) of a sum of factors, contracted along a tree without ever storing the tensor.

It works in plain numbers, with factors of at most 1 and marginals that sum to 1. No message is then above 1, so
underflow cannot show in a sum that is far above it. After a sum that is not, it goes on in float64, and after another
in logarithms.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.elementary import exp, log
from ...runtime.functions import with_methods
from ...runtime.memory import Pointer, at, whole_lanes
from ...runtime.simd import LANES, doubles, load, store, total, where_positive
from ...runtime.subnormals import flush_subnormals, restore_subnormals
from ...runtime.vectors import fill
from ...solver.kernel_spec import KernelSpec
from ...solver.side import LOG_ZERO
from .axes import Joint, TensorAxes, peak_of, sum_without
from .factors import Factors, add_pairs, exponentiate, new_factors
from .many import kernel_spec_of
from .messages import (
    CHUNK_WORK,
    DOUBLE,
    LOGS,
    SINGLE,
    MessageStore,
    forget_users,
    join_chunk,
    new_message_store,
    read,
    update,
    write,
)
from .program import COLUMNS, START, column_passes, estimate, longest_sum, write_program
from .tree import MessageTree, sweep_order

# A smaller sum may have lost some of its digits to terms that were rounded to 0.
_LEAST_SINGLE, _LEAST_DOUBLE = 1e-28, 1e-270
# A float32 sum of more terms would lose digits that a tolerance can see.
_SINGLE_TERMS = 2**13


def network(tree: MessageTree, factors: Sequence[np.ndarray], precision: type) -> KernelSpec:
    """Factors `(items or 1, *sizes of their axes)` in float64, in the order of the tree's leaves."""
    program, (entries, work, largest), order, terms, passes = _prepared(tree)
    precision = precision if terms <= _SINGLE_TERMS else np.float64
    return kernel_spec_of(
        Network,
        new_factors(program, factors, work),
        lambda: new_message_store(program, entries, tree.extents, precision),
        sizes=tree.extents,
        order=order,
        precision=precision,
        shape=tree,
        # Only a join that is cut into chunks can keep a second thread busy.
        entries=int(work if largest >= 2 * CHUNK_WORK else min(work, CHUNK_WORK)) // 2,
        memory=entries,
        column_passes=passes,
    )


@functools.lru_cache(maxsize=8)
def _prepared(tree: MessageTree) -> tuple:
    program = write_program(tree)
    return program, estimate(tree), sweep_order(tree), longest_sum(program), column_passes(tree)


@with_methods
class Network(NamedTuple):
    """A message is computed when it is asked for, and kept until one of the marginals behind it changes."""

    factors: Factors
    axes: TensorAxes
    workspace: MessageStore

    def begin(self) -> None:
        self.workspace.state.built_eps = 0.0

    def sweep_work(self) -> float:
        return self.factors.work

    def coupling_work(self) -> float:
        bins = 0
        for position in range(self.axes.total):
            bins += whole_lanes(self.axes.occupied[position])
        return self.factors.work * (2 if self.factors.program.is_complete else bins / 4)

    def fill_joint(self, joint: Joint) -> bool:
        program = self.factors.program
        for leaf in range(self.axes.total, program.leaves if program.is_complete else 0):
            update(self, program.inward[leaf])
            add_pairs(program, self.workspace, self.axes, leaf, joint)
        return program.is_complete

    def changed(self, position: int) -> None:
        axes, workspace, program = self.axes, self.workspace, self.factors.program
        leaf, logs, count = axes.order[position], at(axes.logs, position * axes.width), axes.occupied[position]
        line, size, level = workspace.line, axes.sizes[position], 0.0
        fill(line, LOG_ZERO, size)
        for k in range(count):
            line[axes.bins[position * axes.width + k]] = logs[k]
        if workspace.state.mode != LOGS:
            peak, sums = peak_of(logs, count), doubles(0.0)
            for k in range(0, size, LANES):
                store(line, k, exp(load(line, k) - peak))
                sums += load(line, k)
            for k in range(0, size, LANES):
                store(line, k, load(line, k) * (1 / total(sums)))
            level = peak + math.log(total(sums))
        for k in range(0, size, LANES):
            write(workspace, program.messages[leaf * COLUMNS + START] + k, load(line, k))
        workspace.levels[position] = level
        forget_users(program, workspace, leaf)

    def incoming(self, position: int, out: Pointer) -> bool:
        axes, workspace, count, least = self.axes, self.workspace, self.axes.occupied[position], math.inf
        if workspace.state.built_eps != axes.state.eps:
            return False
        start = update(self, self.factors.program.inward[axes.order[position]])
        for k in range(0, axes.sizes[position], LANES):
            store(workspace.line, k, read(workspace, start + k))
        for k in range(whole_lanes(count)):
            out[k] = workspace.line[axes.bins[position * axes.width + k]]
            least = min(least, out[k])
        if workspace.state.mode == LOGS:
            return True
        level = workspace.state.level + sum_without(workspace.levels, axes.total, position)
        for k in range(0, count, LANES):
            store(out, k, where_positive(load(out, k), log(load(out, k)) + level, LOG_ZERO))
        return least > (_LEAST_SINGLE if workspace.state.mode == SINGLE else _LEAST_DOUBLE)

    def reabsorb(self, position: int) -> None:
        axes, workspace, state = self.axes, self.workspace, self.workspace.state
        if state.built_eps == 0 or state.built_eps < axes.state.eps:
            mode = SINGLE if state.allows_single else DOUBLE
        else:
            mode = state.mode + (state.built_eps == axes.state.eps)
        if mode != state.mode:
            fill(workspace.doubles, LOG_ZERO if mode == LOGS else 0.0, workspace.length)
        state.mode, state.built_eps, state.level = mode, axes.state.eps, 0.0
        for leaf in range(axes.total, self.factors.program.leaves):
            state.level += exponentiate(self.factors, workspace, axes, leaf)
        for other in range(axes.total):
            self.changed(other)

    def run_chunk(self, step: int, chunk: int) -> None:
        before = flush_subnormals()
        join_chunk(self.factors.program, self.workspace, step, chunk)
        restore_subnormals(before)

"""The factors of a tree: their own messages, and the mass that a plan puts on them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.elementary import exp
from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at, whole_lanes
from ...runtime.simd import LANES, doubles, load, maximum, minimum, smallest, store
from ...solver.side import LOG_ZERO
from .axes import STEEPEST, Joint, TensorAxes, joint_row, sum_without
from .messages import LOGS, MessageStore, forget_users, read, write
from .program import COLUMNS, FIRST_LINE, LENGTH, LINES, NONE, START, ContractionPlan


class Factors(NamedTuple):
    """The factors in one array. Factor `k` of an item is at `starts[k] + item·strides[k]`. `work` is a sweep's."""

    entries: Pointer
    starts: Pointer
    strides: Pointer
    program: ContractionPlan
    work: float


def new_factors(program: ContractionPlan, factors: Sequence[np.ndarray], work: float) -> Factors:
    """Factors `(items or 1, *sizes of their axes)`. Whole lanes may be read from any entry."""
    starts = np.cumsum([0, *(factor.size for factor in factors[:-1])], dtype=np.int64)
    strides = np.array([factor[0].size if len(factor) > 1 else 0 for factor in factors], np.int64)
    entries = np.concatenate([*(factor.reshape(-1) for factor in factors), np.zeros(LANES)])
    return Factors(entries, starts, strides, program, work)


@compiled
def exponentiate(factors: Factors, workspace: MessageStore, axes: TensorAxes, leaf: int) -> float:
    """Write a factor's own message. Returns the logarithm of what it was divided by."""
    program, scale, factor = factors.program, -1 / axes.state.eps, leaf - axes.total
    row, in_logs = at(program.messages, leaf * COLUMNS), workspace.state.mode == LOGS
    costs, length = at(factors.entries, factors.starts[factor] + axes.state.item * factors.strides[factor]), row[LENGTH]
    low = 0.0 if in_logs else _least(costs, row[LINES] * length)
    # This makes the entries past the end of a line infinite.
    for k in range(whole_lanes(length)):
        workspace.line[k] = -math.inf if k < length else math.inf
    for line in range(row[LINES]):
        start = row[START] + program.lines[3 * (row[FIRST_LINE] + line) + 2]
        for k in range(0, length, LANES):
            exponents = scale * (maximum(load(costs, line * length + k), load(workspace.line, k)) - low)
            write(workspace, start + k, minimum(maximum(exponents, LOG_ZERO), STEEPEST) if in_logs else exp(exponents))
    forget_users(program, workspace, leaf)
    return scale * low


@compiled
def _least(costs: Pointer, count: int) -> float:
    """The least cost, or 0 if all are infinite."""
    lows, low = doubles(math.inf), math.inf
    for k in range(0, count - count % LANES, LANES):
        lows = minimum(load(costs, k), lows)
    for k in range(count - count % LANES, count):
        low = min(low, costs[k])
    low = min(low, smallest(lows))
    return low if low < math.inf else 0.0


@compiled
def mass_scale(workspace: MessageStore, axes: TensorAxes) -> float:
    """What a product of two opposite messages lacks of being a mass."""
    return math.exp(workspace.state.level + sum_without(workspace.levels, axes.total, axes.total))


@compiled
def read_masses(
    program: ContractionPlan, workspace: MessageStore, leaf: int, line: int, scale: float, out: Pointer
) -> None:
    """The masses on one line of a factor, whose inward message is up to date, and on to whole lanes."""
    row, offset = (
        at(program.messages, leaf * COLUMNS),
        program.lines[3 * (program.messages[leaf * COLUMNS + FIRST_LINE] + line) + 2],
    )
    own, rest = row[START] + offset, program.messages[program.inward[leaf] * COLUMNS + START] + offset
    for k in range(0, row[LENGTH], LANES):
        factor, others = read(workspace, own + k), read(workspace, rest + k)
        store(out, k, exp(factor + others) if workspace.state.mode == LOGS else factor * scale * others)


@compiled
def add_pairs(program: ContractionPlan, workspace: MessageStore, axes: TensorAxes, leaf: int, joint: Joint) -> None:
    """Add up a factor's masses into the two-way marginals that it owns."""
    scope, count = (
        at(program.scopes, program.scope_starts[leaf]),
        program.scope_starts[leaf + 1] - program.scope_starts[leaf],
    )
    for place in range(count):
        start = scope[place] * axes.width
        for k in range(axes.sizes[scope[place]]):
            workspace.indices[start + k] = NONE
        for k in range(axes.occupied[scope[place]]):
            workspace.indices[start + axes.bins[start + k]] = k
    last, picks, scale = scope[count - 1], workspace.pending, mass_scale(workspace, axes)
    bins, occupied, masses = at(axes.bins, last * axes.width), axes.occupied[last], workspace.line
    for line in range(program.messages[leaf * COLUMNS + LINES]):
        rest, has_mass, whole = line, True, 0.0
        for place in range(count - 2, -1, -1):
            size = axes.sizes[scope[place]]
            picks[place], rest = workspace.indices[scope[place] * axes.width + rest % size], rest // size
            has_mass &= picks[place] != NONE
        if not has_mass:
            continue
        read_masses(program, workspace, leaf, line, scale, masses)
        for k in range(occupied):
            masses[k] = masses[bins[k]]
            whole += masses[k]
        for place in range(count - 1):
            position = scope[place]
            if program.owners[position * axes.total + last] == leaf:
                out, stride = _entry(joint, position, picks[place], last, 0), 1 if position < last else joint.width
                for k in range(occupied):
                    out[k * stride] += masses[k]
            for other in range(place):
                if program.owners[position * axes.total + scope[other]] == leaf:
                    _entry(joint, position, picks[place], scope[other], picks[other])[0] += whole


@compiled
def _entry(joint: Joint, position: int, own: int, other: int, others_own: int) -> Pointer:
    if position < other:
        return at(joint_row(joint, position, own), joint.starts[other - 1] + others_own)
    return at(joint_row(joint, other, others_own), joint.starts[position - 1] + own)

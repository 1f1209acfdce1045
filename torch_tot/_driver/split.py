"""Solving a factored cost as one problem for each block.

Where all marginals are constraints, the optimal plan is Markov across every axis that disconnects the factors, and its
KL term is the sum of the blocks' own. So is the value, at `eps=0` too. A factor on one axis moves no mass.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import tensor_of
from .._base.tensors import from_host, per_item, to_host
from .._contraction.forest import Forest
from .._costs.block_tree import BlockTreeCost, Group
from .._costs.factored import FactoredCost
from .._gradients.split import EntropicSplitOutputs, ExactSplitOutputs
from .._problem.centering import WIDE, Centred, CostBounds, center_cost, paid_for
from .._problem.problem import Problem
from .._problem.unreachable import refuse_unreachable_bins
from . import solved
from .blocks import Blocks
from .inputs import Inputs
from .readout import Readout
from .report import Status
from .selection import Settings, select
from .solved import BACKENDS, Pullback, Seed, Solved, Start, Values, shifts_vjp, totals_of


class Splitting(NamedTuple):
    """A factored cost with its blocks, and the checked weights."""

    inputs: Inputs
    forest: Forest
    weights: Tensor
    eps: Tensor


class _Unary(NamedTuple):
    """The factors on one axis, packed like the weights, without the empty bins that they make `unreachable`."""

    costs: Tensor
    unreachable: Tensor


@dataclass(frozen=True)
class SolvedBlocks:
    """The `parts` belong to the groups of the `whole` problem's cost. `error` is that of the whole plan."""

    whole: Problem
    parts: Sequence[Solved]
    unary: _Unary | None
    error: np.ndarray | None = None

    @property
    def groups(self) -> list[Group]:
        """The blocks of each part."""
        return _groups(self.whole)

    def slowest_backend(self) -> str:
        """The name of the slowest back end that took part."""
        return max((part.backend.name for part in self.parts), key=BACKENDS.index)

    def values(self) -> Values:
        """The sums of the blocks' values, and how the whole solve ended."""
        assert self.error is not None
        own = [part.values() for part in self.parts]
        value = self._by_item([values.total() for values in own]).sum(1)
        iterations = self._by_item([values.status.iterations for values in own]).max(1)
        removed = None if self.unary is None else to_host(paid_for(self.unary.costs, self.whole.weights))
        status = Status(self.error, iterations, self._infeasible())
        return Values(value, removed, status.judged(self.parts[0].settings.tol))

    def _by_item(self, flat: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([numbers.reshape(len(self.whole), -1) for numbers in flat], 1)

    def _infeasible(self) -> np.ndarray:
        return self._by_item([part.duals.infeasible for part in self.parts]).max(1)

    def state(self, width: int, totals: np.ndarray) -> Tensor:
        """`(batch, width)`: the `totals`, and the rest shared equally among the blocks in their order."""
        state = self.whole.weights.new_zeros(len(self.whole), width)
        totals_of(state).copy_(from_host(totals, state))
        rows = _rows_of_blocks(state, self.groups)
        for group, part in zip(self.groups, self.parts):
            rows[:, group.blocks] = tensor_of(part.state(rows.shape[2], part.unit_value)).view(
                len(rows), -1, rows.shape[2]
            )
        return state

    def readout(self) -> Readout:
        """The differentiable outputs of the whole problem."""
        whole, unary = self.whole, self.unary
        offset, shifts = np.zeros(len(whole)), None if unary is None else unary.costs
        for group, part in zip(self.groups, self.parts):
            if part.bounds is not None:
                offset = offset + part.bounds.offset.reshape(len(whole), -1).sum(1)
                if part.bounds.shifts is not None:
                    held = torch.zeros_like(whole.weights) if shifts is None else shifts
                    shifts = group.added_to(held, part.bounds.shifts)
        kind = ExactSplitOutputs if self.parts[0].settings.exact else EntropicSplitOutputs
        outputs = kind(
            _with_parts(whole, [part.problem for part in self.parts]),
            [part.unit_outputs() for part in self.parts],
            whole.weights[:, :0] if shifts is None else shifts,
            None if unary is None else unary.unreachable,
        )
        return Readout(outputs, from_host(offset, whole.weights), shifts, from_host(self._infeasible(), whole.weights))

    def vjp(self, grad_output: np.ndarray, *, needs_weights: bool, is_extended: bool) -> Pullback:
        """The gradient of `Σ grad_output·value`: the sum of the blocks' own."""
        weights, seeds = self.whole.weights, []
        grad_output, in_weights = np.where(self._infeasible(), 0.0, grad_output), torch.zeros_like(weights)
        for group, part in zip(self.groups, self.parts):
            own = grad_output.repeat(len(group.blocks))
            pulled = part.vjp(own, needs_weights=needs_weights, is_extended=is_extended)
            seeds += pulled.seeds
            if pulled.weights is not None:
                in_weights = group.added_to(in_weights, pulled.weights)
        if self.unary is not None:
            scales = from_host(grad_output, weights)
            in_weights += shifts_vjp(self.unary.costs, weights, scales)
            seeds.append(Seed(self.unary.costs, weights * per_item(scales, weights)))
        return Pullback(in_weights if needs_weights else None, seeds)


def solve(settings: Settings, splitting: Splitting, start: Start | None, extends: bool) -> SolvedBlocks:
    """Solve the blocks until the whole plan meets the tolerance."""
    try:
        whole, unary = _split(settings, splitting)
        parts = [_centred(group.part_of(whole)) for group in _groups(whole)]
    except ValueError as refusal:
        raise _reworded(refusal, splitting) from None
    whole = _with_parts(whole, [part.problem for part in parts])
    if settings.exact:
        found = [solved.solve(settings, part, _a_marginal, extends=extends) for part in parts]
        # A bound: what a block misses may show at every axis below it.
        reaches = [splitting.forest.reaches[block] for group in _groups(whole) for block in group.blocks]
        errors = np.concatenate([part.duals.error.reshape(len(whole), -1) for part in found], 1)
        return SolvedBlocks(whole, found, unary, errors @ np.array(reaches))
    potentials = None if start is None else start(whole, _summed_bounds(whole, parts, unary))
    outcome = Blocks(settings, whole, parts, extends=extends).solve(potentials)
    found = [solved.solve(settings, p, _a_marginal, extends=extends, duals=d) for p, d in zip(parts, outcome.duals)]
    return SolvedBlocks(whole, found, unary, outcome.error)


def restore(settings: Settings, splitting: Splitting, state: Tensor) -> SolvedBlocks:
    """What `solve` returned, from its state."""
    whole, unary = _split(settings, splitting)
    rows, parts = _rows_of_blocks(state, _groups(whole)), []
    for group in _groups(whole):
        part, own = partial(group.part_of, whole), rows[:, group.blocks].flatten(0, 1)
        parts.append(solved.restore(settings, own, _a_marginal, as_given=part, centred=partial(_centred_part, part)))
    return SolvedBlocks(whole, parts, unary)


def _groups(whole: Problem) -> list[Group]:
    assert isinstance(whole.cost, BlockTreeCost)
    return whole.cost.groups


def _rows_of_blocks(state: Tensor, groups: Sequence[Group]) -> Tensor:
    blocks = sum(len(group.blocks) for group in groups)
    return state[:, 1 : state.shape[1] - (state.shape[1] - 1) % blocks].unflatten(1, (blocks, -1))


def _a_marginal(item: int, axis: int) -> str:
    return "A marginal"


def _split(settings: Settings, splitting: Splitting) -> tuple[Problem, _Unary | None]:
    inputs, forest, weights, eps = splitting
    assert isinstance(inputs.cost, FactoredCost)
    keeps_points = select(settings, None, inputs.device).sweeps_points
    # A wider cost may have to be moved or levelled, which only written-out distances can be.
    narrow, batch = WIDE * min(eps.tolist()) if keeps_points else 0.0, (len(inputs),)
    whole = Problem(inputs.cost._block_tree(forest, batch, inputs.sizes, inputs.device, narrow), weights, eps)
    if (costs := inputs.cost._on_single_axes(batch, weights)) is None:
        return whole, None
    unreachable = costs == math.inf
    if not (costs.isfinite() | (unreachable & (weights == 0))).all():
        raise ValueError("A factor on one axis has NaN or -inf, or forbids (+inf) a bin that has mass.")
    return whole, _Unary(costs.masked_fill(unreachable, 0), unreachable)


def _centred(part: Problem) -> Centred:
    centred = center_cost(part, levels_slices=True)
    if centred.bounds.may_forbid:
        refuse_unreachable_bins(centred.problem, _a_marginal)
    return centred


def _centred_part(part: Callable[[], Problem]) -> Centred:
    return _centred(part())


def _with_parts(whole: Problem, parts: Sequence[Problem]) -> Problem:
    """The whole problem on the costs of its centred parts."""
    tensors = [group.by_item(tensor) for group, part in zip(_groups(whole), parts) for tensor in part.cost.tensors]
    return replace(whole, cost=whole.cost.with_tensors(tensors))


def _summed_bounds(whole: Problem, parts: Sequence[Centred], unary: _Unary | None) -> CostBounds:
    shifts = torch.zeros_like(whole.weights) if unary is None else unary.costs
    for group, (_, bounds) in zip(_groups(whole), parts):
        shifts = shifts if bounds.shifts is None else group.added_to(shifts, bounds.shifts)
    by_group = [np.array(part.bounds[:4]).reshape(4, len(whole), -1).sum(2) for part in parts]
    offset, cost_min, cost_range, finite_max = np.sum(by_group, 0)
    return CostBounds(offset, cost_min, cost_range, finite_max, shifts)


def _reworded(refusal: ValueError, splitting: Splitting) -> ValueError:
    """A block's refusal as the whole cost gives it, which can name the user's own factor, marginal and batch item."""
    inputs = splitting.inputs
    try:
        centred = center_cost(Problem(inputs.bound_cost(), splitting.weights, splitting.eps), inputs.batch)
        refuse_unreachable_bins(centred.problem, inputs.describe)
    except ValueError as whole:
        return whole
    return refusal

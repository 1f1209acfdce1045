"""Solving a factored cost as one problem for each block.

Where all marginals are constraints, the optimal plan is Markov across every axis that disconnects the factors, and its
KL term is the sum of the blocks' own. So is the value, at `eps=0` too. A factor on one axis moves no mass.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.opaque import is_transformed, opaque
from .._contraction.forest import Forest
from .._costs.block_tree import BlockTreeCost, Group
from .._costs.factored import FactoredCost
from .._gradients.outputs import Outputs
from .._gradients.split import EntropicSplitOutputs, ExactSplitOutputs
from .._problem.centering import CostBounds, center_cost
from .._problem.duals import Duals
from .._problem.problem import Problem
from .._problem.unreachable import refuse_unreachable_bins
from .blocks import Blocks
from .engine import Engine, Status
from .evaluate import Evaluated
from .exact import check_exact_size
from .inputs import Inputs, read_init

# Past this many times eps, a cost may have to be moved or levelled, which only written-out distances can be.
_NARROW = 1e5


class _Surveyed(NamedTuple):
    """The `whole` problem and its `parts` as their `surveys` moved them. `bounds` adds the factors on one axis."""

    whole: Problem
    parts: list[Problem]
    surveys: list[CostBounds]
    bounds: CostBounds
    barred: Tensor | None


def forest_of(engine: Engine, inputs: Inputs) -> Forest | None:
    """The blocks of a problem without `rho`, if it is to be solved by them. Refuses exact ones that are too large."""
    options, count = engine.options, math.prod(inputs.batch)
    is_plain = options.method != "auto" or options.grad == "unroll" or options.callback is not None
    if not isinstance(inputs.cost, FactoredCost) or count == 0 or (is_plain and not engine.exact):
        return None
    forest = inputs.cost._forest(len(inputs.sizes))
    if forest is not None and engine.exact:
        for sizes in {tuple(inputs.sizes[axis] for axis in block.axes) for block in forest.blocks}:
            check_exact_size(None, sizes, count)
    return forest


def evaluate_split(
    engine: Engine, inputs: Inputs, forest: Forest, weights: Tensor, eps: Tensor, init: Any
) -> tuple[Evaluated, str]:
    """The results of the whole problem, and the name of the slowest backend that took part."""
    try:
        surveyed = _survey(engine, inputs, forest, weights, eps)
    except ValueError as refusal:
        raise _reworded(refusal, inputs, weights, eps) from None
    whole, parts, surveys, bounds, barred = surveyed
    groups = _groups(whole)
    if engine.exact:
        solved = [engine.solve(*pair) for pair in zip(parts, surveys)]
        # A bound: what a block misses may show at every axis below it.
        reaches = [weights.new_tensor([forest.reaches[block] for block in group.blocks]) for group in groups]
        errors = [(group.by_item(own.error) * reach).sum(1) for group, (_, own), reach in zip(groups, solved, reaches)]
        error = reduce(torch.add, errors)
    else:
        start = [] if init is None else [read_init(init, inputs, CostBounds(*(t.detach() for t in bounds)), whole)]
        solved, error = _solve_entropic(engine, surveyed, start)
    kind = ExactSplitOutputs if engine.exact else EntropicSplitOutputs
    outputs = kind(whole, [own for own, _ in solved], bounds.shifts, barred)
    status = Status(
        error,
        iterations=torch.cat([group.by_item(own.iterations) for group, (_, own) in zip(groups, solved)], 1).amax(1),
        infeasible=torch.cat([group.by_item(own.infeasible) for group, (_, own) in zip(groups, solved)], 1).any(1),
    )
    value = (outputs.value() + bounds.removed(weights)).masked_fill(status.infeasible, math.inf)
    backend = max((engine.backend(part) for part in parts), key=lambda name: name != "compiled")
    return Evaluated(outputs, value, status, bounds.offset, bounds.shifts if bounds.shifts.numel() else None), backend


def _groups(whole: Problem) -> list[Group]:
    assert isinstance(whole.cost, BlockTreeCost)
    return whole.cost.groups


def _survey(engine: Engine, inputs: Inputs, forest: Forest, weights: Tensor, eps: Tensor) -> _Surveyed:
    assert isinstance(inputs.cost, FactoredCost)
    on_the_core = engine.preference != "torch" and weights.is_cpu and not engine.exact and not is_transformed()
    narrow = _NARROW * float(eps.detach()) if on_the_core else 0.0
    cost = inputs.cost._glued(forest, inputs.batch, inputs.sizes, inputs.device, narrow)
    # Inference tensors keep no version counter, so a change in place would go unnoticed.
    whole = Problem(cost.with_tensors([t.clone() if t.is_inference() else t for t in cost.tensors]), weights, eps)
    shifts, barred = inputs.cost._on_single_axes(inputs.batch, weights), None
    if shifts is not None:
        barred = opaque(_barred, shifts.detach(), weights.detach())[0]
        shifts = shifts.masked_fill(barred, 0)
    parts, surveys = [], []
    tensors: list[Tensor] = []
    for group in cost.groups:
        part, bounds = center_cost(group.part_of(whole), levels_slices=True)
        if bounds.may_forbid():
            refuse_unreachable_bins(part, lambda item, axis: "A marginal")
        if bounds.shifts.numel():
            shifts = group.added_to(torch.zeros_like(weights) if shifts is None else shifts, bounds.shifts)
        parts.append(part)
        surveys.append(bounds)
        tensors += map(group.by_item, part.cost.tensors)
    by_group = [torch.stack(own[:4], 1).view(len(weights), -1, 4).sum(1) for own in surveys]
    total = CostBounds._make(
        [*reduce(torch.add, by_group).unbind(1), weights[:, :0, :0].detach() if shifts is None else shifts]
    )
    return _Surveyed(replace(whole, cost=cost.with_tensors(tensors)), parts, surveys, total, barred)


def _barred(costs: Tensor, weights: Tensor) -> list[Tensor]:
    barred = costs == math.inf
    if not (costs.isfinite() | (barred & (weights == 0))).all():
        raise ValueError("A factor on one axis has NaN or -inf, or forbids (+inf) a bin that has mass.")
    return [barred]


def _reworded(refusal: ValueError, inputs: Inputs, weights: Tensor, eps: Tensor) -> ValueError:
    """A block's refusal as the whole cost gives it, which can name the user's own factor, marginal and batch item."""
    try:
        problem, _ = center_cost(Problem(inputs.bound_cost(), weights, eps), inputs.batch)
        refuse_unreachable_bins(problem, inputs.namer())
    except ValueError as whole:
        return whole
    return refusal


def _solve_entropic(
    engine: Engine, surveyed: _Surveyed, start: Sequence[Tensor]
) -> tuple[list[tuple[Outputs, Status]], Tensor]:
    whole, groups, count = surveyed.whole, _groups(surveyed.whole), len(Duals._fields)
    fields = [group.by_item(field) for group, bounds in zip(groups, surveyed.surveys) for field in bounds]
    extends = is_transformed() or whole.weights.requires_grad
    error, *found = whole.detach().apply(partial(_find, engine, extends), *fields, *start)
    duals = [Duals(*(t.flatten(0, 1) for t in found[k : k + count])) for k in range(0, len(found), count)]
    return [engine.attach(part, outcome) for part, outcome in zip(surveyed.parts, duals)], error


def _find(engine: Engine, extends: bool, whole: Problem, *state: Tensor) -> list[Tensor]:
    """`state` has the fields of each group's survey, item by item, and then the start if there is one."""
    groups, count = _groups(whole), len(CostBounds._fields)
    surveys = [CostBounds(*(t.flatten(0, 1) for t in state[k * count : (k + 1) * count])) for k in range(len(groups))]
    solved = Blocks(engine, whole, surveys, extends=extends).solve(state[-1] if len(state) % count else None)
    return [solved.error, *(group.by_item(field) for group, found in zip(groups, solved.duals) for field in found)]

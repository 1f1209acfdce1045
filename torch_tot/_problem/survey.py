"""The survey of a cost that precedes every solve."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.tensors import Shape, along, batch_item, per_item, unpack
from .cost import Cost
from .plan import Plan
from .problem import Problem

# A cost further from zero than this many times its width is moved to zero, or the potentials would lose digits to it.
_FAR_FROM_ZERO = 1.0


class Survey(NamedTuple):
    """What the solvers know of each problem's cost, over the bins that have mass.

    Attributes:
        offset: The constant that was taken out of the cost.
        low: A lower bound on what is left.
        spread: The widest finite range of one of its tensors.
        ceiling: An upper bound on what is left, if some tuple is forbidden; infinite if none is.
        dead: The packed index of a bin with mass whose tuples are all forbidden, or -1.
    """

    offset: Tensor
    low: Tensor
    spread: Tensor
    ceiling: Tensor
    dead: Tensor

    def take(self, index: Tensor | slice) -> "Survey":
        """Some items of the batch."""
        return Survey(*(field[index] for field in self))


def survey(problem: Problem, batch: Shape = ()) -> tuple[Problem, Survey]:
    """Refuse NaN and `-inf`, measure the cost, and move it near zero. `batch` is for messages. No autograd."""
    cost, weights = problem.cost, problem.weights
    supports = unpack(weights > 0, cost.sizes) if problem.has_empty_bins() else None
    lows = torch.stack([t.flatten(1).amin(1).expand(len(weights)) for t in cost.tensors]).to(weights.dtype)
    highs = torch.stack([t.flatten(1).amax(1).expand(len(weights)) for t in cost.tensors]).to(weights.dtype)
    finite = math.isfinite((highs - lows).amax())
    if not finite:
        _refuse_bad_numbers(cost, lows, batch)
    forbids = highs.isinf().any(0)
    if supports is not None or not finite:
        for k, tensor in enumerate(cost.tensors):
            lows[k], highs[k] = _live_range(tensor, cost.scopes[k], supports)
    spreads = highs - lows
    offsets = lows.masked_fill(lows.abs().minimum(highs.abs()) <= _FAR_FROM_ZERO * spreads, 0)
    if offsets.any():
        moved = [t - per_item(o[: len(t)], t).to(t.dtype) if o.any() else t for t, o in zip(cost.tensors, offsets)]
        problem = replace(problem, cost=cost.with_tensors(moved))
    dead = torch.full_like(forbids, -1, dtype=torch.long) if finite else _first_dead_bin(problem)
    ceiling = (highs - offsets).sum(0).masked_fill_(~forbids, math.inf)
    return problem, Survey(offsets.sum(0), (lows - offsets).sum(0), spreads.amax(0), ceiling, dead)


def prepare(problem: Problem, batch: Shape, name: Callable[[int, int], str]) -> tuple[Problem, Survey]:
    """`survey` inside the autograd graph. It also refuses a dead bin, in the marginal called `name(item, axis)`."""
    count = len(problem.cost.tensors)
    # Only the cost goes in with its graph, so that the moved cost needs a gradient only if the cost does.
    outputs = Problem(problem.cost, problem.weights.detach(), problem.eps.detach()).apply(
        partial(_prepare, batch, name), rule=lambda inputs, upstream, needs: (None, None, *upstream[:count])
    )
    moved = replace(problem, cost=problem.cost.with_tensors(outputs[:count]))
    return moved, Survey(*(field.detach() for field in outputs[count:]))


def _prepare(batch: Shape, name: Callable[[int, int], str], problem: Problem) -> list[Tensor]:
    problem, found = survey(problem, batch)
    if (found.dead >= 0).any():
        item = int((found.dead >= 0).nonzero()[0])
        axis, index = divmod(int(found.dead[item]), problem.weights.shape[2])
        raise ValueError(
            f"{name(item, axis)} has mass in bin {index}, but the cost forbids (+inf) every tuple through that bin "
            "whose other bins have mass. Give one of them a finite cost, or give the bin no mass."
        )
    return [*(tensor.detach() for tensor in problem.cost.tensors), *found]


def _refuse_bad_numbers(cost: Cost, lows: Tensor, batch: Shape) -> None:
    bad = (~(lows > -math.inf)).nonzero()
    if len(bad):
        tensor, item = bad[0].tolist()
        place = batch_item(item, batch) if len(cost.tensors[tensor]) == lows.shape[1] else ""
        raise ValueError(
            f"{cost.name(tensor)} has {'NaN' if lows[tensor, item].isnan() else '-inf'}{place}; "
            "expected finite numbers, or +inf to forbid a tuple."
        )


def _live_range(
    tensor: Tensor, scope: Sequence[tuple[int, ...]], supports: list[Tensor] | None
) -> tuple[Tensor, Tensor]:
    """The least and greatest finite entry between bins with mass, so that padding may cost anything."""
    live = tensor.nan_to_num(posinf=-math.inf, neginf=-math.inf)
    for position, axes in enumerate(scope):
        if supports is not None and axes:
            support = reduce(torch.logical_or, [supports[axis] for axis in axes])
            support = support.any(0, keepdim=True) if len(tensor) == 1 else support
            live.masked_fill_(along(~support, position, len(scope)), -math.inf)
    high = live.flatten(1).amax(1)
    low = live.nan_to_num_(neginf=math.inf).flatten(1).amin(1)
    return low.nan_to_num(posinf=0), high.nan_to_num(neginf=0)


def dead_bins(problem: Problem) -> Tensor:
    """The packed mask of the bins whose tuples are all forbidden, or pass through an empty bin of another axis."""
    dead = torch.zeros_like(problem.weights, dtype=torch.bool)
    if len(problem) and any(tensor.amax() == math.inf for tensor in problem.cost.tensors):
        # Only the pattern of forbidden tuples matters, not how large the finite costs are beside eps.
        pattern = problem.cost.with_tensors([t.masked_fill(t < math.inf, 0) for t in problem.cost.tensors])
        plan = Plan(pattern, problem.weights, torch.ones_like(problem.eps[:1]), torch.zeros_like(problem.weights))
        for axis, size in enumerate(problem.cost.sizes):
            dead[:, axis, :size] = plan.dead_bins(axis)
    return dead


def _first_dead_bin(problem: Problem) -> Tensor:
    found, index = (dead_bins(problem) & (problem.weights > 0)).flatten(1).max(1)
    return index.masked_fill_(~found, -1)

"""Bins that the forbidden tuples cut off from all others."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .plan import Plan
from .problem import Problem


def unreachable_bins(problem: Problem) -> Tensor:
    """The packed mask of the bins whose tuples are all forbidden, or pass through an empty bin of another axis."""
    dead = torch.zeros_like(problem.weights, dtype=torch.bool)
    cost = problem.cost
    if len(problem) and cost.is_additive and any(cost.greatest(tensor.amax()) == math.inf for tensor in cost.tensors):
        # Only the pattern of forbidden tuples matters, not how large the finite costs are beside eps.
        pattern = cost.with_tensors([t.masked_fill(t < math.inf, 0) for t in cost.tensors])
        plan = Plan(pattern, problem.weights, torch.ones_like(problem.eps[:1]), torch.zeros_like(problem.weights))
        for axis, size in enumerate(cost.sizes):
            dead[:, axis, :size] = plan.unreachable_bins(axis)
    return dead


def refuse_unreachable_bins(problem: Problem, name: Callable[[int, int], str]) -> None:
    """Refuse a dead bin that has mass, in the marginal called `name(item, axis)`."""
    for item, axis, index in (unreachable_bins(problem.detach()) & (problem.weights > 0)).nonzero()[:1].tolist():
        raise ValueError(
            f"{name(item, axis)} has mass in bin {index}, but the cost forbids (+inf) every tuple through that bin "
            "whose other bins have mass. Give one of them a finite cost, or give the bin no mass."
        )

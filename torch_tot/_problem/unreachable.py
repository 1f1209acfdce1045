"""Bins that the forbidden tuples cut off from all others, or from enough mass."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import to_host
from .centering import CostBounds
from .duals import Duals
from .plan import Plan
from .problem import Problem

# Along a chain of bins, each step changes a feasible problem's potentials by at most the cost's range, plus eps times
# the logarithm of a weight. They are taken to have run away past so many times the sum of those steps.
_RUNAWAY = 10.0
# The largest such logarithm. A penalised marginal adds up to twice its rho times that.
_LARGEST_LOG = 230.0
# Runaway potentials matter once the marginal error lets them move the value by this share of the cost's range.
_VALUE_SHARE = 1e-2


def unreachable_bins(problem: Problem) -> Tensor:
    """The packed mask of the bins whose tuples are all forbidden, or pass through an empty bin of another axis."""
    unreachable = torch.zeros_like(problem.weights, dtype=torch.bool)
    cost = problem.cost
    if len(problem) and cost.is_additive and any(cost.greatest(tensor.amax()) == math.inf for tensor in cost.tensors):
        # Only the pattern of forbidden tuples matters, not how large the finite costs are beside eps.
        pattern = cost.with_tensors([t.masked_fill(t < math.inf, 0) for t in cost.tensors])
        plan = Plan(pattern, problem.weights, torch.ones_like(problem.eps[:1]), torch.zeros_like(problem.weights))
        for axis, size in enumerate(cost.sizes):
            unreachable[:, axis, :size] = plan.unreachable_bins(axis)
    return unreachable


def flag_divergent_duals(problem: Problem, bounds: CostBounds, duals: Duals) -> Duals:
    """Mark the problems that are infeasible by less than their error. Their dual rises without end, but slowly."""
    eps, spans = (
        to_host(problem.eps),
        np.where(bounds.finite_max < math.inf, bounds.finite_max - bounds.cost_min, math.inf),
    )
    prices = 0 if problem.rho is None else to_host(problem.rho.nan_to_num(posinf=0).sum(1))
    largest = eps * to_host(duals.potentials.masked_fill(problem.weights == 0, 0).abs().amax((1, 2)))
    steps = sum(problem.cost.sizes) * (spans + _LARGEST_LOG * eps)
    has_run_away = largest > _RUNAWAY * steps + 2 * _LARGEST_LOG * prices
    is_lost = has_run_away & (duals.error * largest > _VALUE_SHARE * (spans + eps))
    return duals._replace(infeasible=duals.infeasible | is_lost)


def refuse_unreachable_bins(problem: Problem, name: Callable[[int, int], str]) -> None:
    """Refuse a dead bin that has mass, in the marginal called `name(item, axis)`."""
    for item, axis, index in (unreachable_bins(problem.detach()) & (problem.weights > 0)).nonzero()[:1].tolist():
        raise ValueError(
            f"{name(item, axis)} has mass in bin {index}, but the cost forbids (+inf) every tuple through that bin "
            "whose other bins have mass. Give one of them a finite cost, or give the bin no mass."
        )

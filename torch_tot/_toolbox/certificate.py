"""Bounds on the exact optimum from entropic potentials, which hold after every rounding on the way to the user."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.scipy.linear_program import hard_transform
from .._base.logspace import FLOOR, drop_floor, safe_log
from .._base.tensors import pack, unpack
from .._problem.problem import Problem
from .rounding import rounded

# The roundings, per axis, that the plan's marginals and a long sum of products may be off by, with room to spare.
_ROUNDINGS = 8


class Proof(NamedTuple):
    """Per problem, in working precision. All but the plan are numbers that the result's dtype holds exactly."""

    lower: Tensor
    upper: Tensor
    plan: Tensor
    potentials: Tensor


def allowance(magnitude: Tensor, axes: int) -> Tensor:
    """What a bound concedes to the arithmetic, when it sums numbers up to `magnitude` against weights of mass 1."""
    return _ROUNDINGS * axes * torch.finfo(magnitude.dtype).eps * magnitude


def certify(cost: Tensor, magnitude: Tensor, solved: Problem, potentials: Tensor, dtype: torch.dtype) -> Proof:
    """Bound the optimum of `cost`, whose entries between bins with mass are at most `magnitude` in absolute value.

    `potentials` belong to `solved`, whose cost may differ from `cost` by a constant.
    """
    weights, sizes = solved.weights, solved.cost.sizes
    cost, logs = cost.to(weights.dtype), potentials + safe_log(weights)
    exponents = solved.cost.log_kernel(unpack(logs, sizes), solved.eps).marginal(tuple(range(len(sizes))))
    plan = rounded(drop_floor(exponents.clamp_(FLOOR[weights.dtype], 0).exp_()), weights)
    paid = (plan * cost).flatten(1).sum(1)
    feasible = _feasible(cost, weights, logs * solved.eps[:, None, None], paid, dtype)
    terms = feasible * weights
    lower = terms.sum((1, 2)) - allowance(terms.abs().sum((1, 2)), len(sizes))
    upper = paid + allowance(magnitude, len(sizes))
    return Proof(_round_down(lower, dtype), -_round_down(-upper, dtype), plan, feasible)


def _feasible(cost: Tensor, weights: Tensor, guess: Tensor, value: Tensor, dtype: torch.dtype) -> Tensor:
    """Packed potentials near `guess`, each worth about an equal share of `value`, with `⊕potentials <= cost`."""
    sizes = cost.shape[1:]
    centred = guess - (guess * weights).sum(-1, keepdim=True) + value[:, None, None] / len(sizes)
    potentials = unpack(centred.masked_fill_(weights == 0, -math.inf), sizes)
    supports = unpack(weights > 0, sizes)
    for axis, support in enumerate(supports):
        potentials[axis] = _safe_transform(cost, potentials, axis, dtype).masked_fill_(~support, -math.inf)
    # Empty bins come last, so that whatever they cost cannot lower the bound.
    for axis, support in enumerate(supports):
        if not support.all():
            potentials[axis] = torch.where(support, potentials[axis], _safe_transform(cost, potentials, axis, dtype))
    return pack(potentials)


def _safe_transform(cost: Tensor, potentials: list[Tensor], axis: int, dtype: torch.dtype) -> Tensor:
    """The hard c-transform, lowered past the rounding of its own sums and then to a number of `dtype`."""
    found = hard_transform(cost, potentials, axis)
    others = sum(f.nan_to_num(neginf=0).abs().amax(1, keepdim=True) for k, f in enumerate(potentials) if k != axis)
    return _round_down(found - len(potentials) * torch.finfo(found.dtype).eps * (found.abs() + others), dtype)


def _round_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    nearest = values.to(dtype)
    below = nearest.nextafter(torch.full_like(nearest, -math.inf))
    return torch.where(nearest > values, below, nearest).to(values.dtype)

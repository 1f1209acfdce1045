"""Exact transport, `eps=0`, as a sparse linear program for HiGHS."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.tensors import Shape, along, pack, sum_except, unpack
from .certified import certified_optimum


class Optimum(NamedTuple):
    """Per problem. An infeasible one has an infinite value and error, and a plan of zeros."""

    plan: Tensor
    potentials: Tensor
    value: Tensor
    error: Tensor
    iterations: Tensor


def check_size(sizes: Shape, batch: int = 1) -> None:
    """Refuse linear programs that would take too long, or whose plans would not fit."""
    check_limit(
        "lp_entries",
        math.prod(sizes),
        "The exact linear program would have {} unknowns",
        "Use tot.approximate(cost, marginals, delta=...) for a certified answer, or eps > 0",
    )
    check_limit(
        "dense_entries", batch * math.prod(sizes), "The exact plans would have {} entries", "Use a smaller batch"
    )


def solve_exactly(cost: Tensor, weights: Tensor, tol: float, given: torch.dtype | None = None) -> Optimum:
    """The optimum for `cost` `(batch or 1, *sizes)` and packed `weights`, one problem at a time on the CPU.

    `given` is the dtype that the weights were rounded to, if they came in a coarser one.
    """
    spacing = max(torch.finfo(dtype).eps for dtype in (weights.dtype, given or weights.dtype))
    sizes, device = cost.shape[1:], weights.device
    costs = cost.cpu().double().expand(len(weights), *sizes)
    plan, potentials = torch.zeros_like(costs), torch.zeros_like(weights, dtype=costs.dtype, device="cpu")
    iterations = torch.zeros_like(potentials[:, 0, 0], dtype=torch.long)
    targets = unpack(weights.cpu().double(), sizes)
    for item in range(len(weights)):
        own = [target[item].numpy() for target in targets]
        iterations[item] = _solve_one(
            costs[item].numpy(), own, tol, spacing, plan=plan[item].numpy(), potentials=potentials[item].numpy()
        )
    plan, potentials, costs = (tensor.to(device, weights.dtype) for tensor in (plan, potentials, costs))
    failed = ~plan.flatten(1).any(1)
    value = (plan * costs.masked_fill(plan == 0, 0)).flatten(1).sum(1).masked_fill(failed, math.inf)
    marginals = pack([sum_except(plan, [axis]) for axis in range(len(sizes))])
    error = (marginals - weights).abs().sum((1, 2)).masked_fill(failed, math.inf)
    return Optimum(plan, _extend(costs, weights, potentials), value, error, iterations.to(device))


def _solve_one(
    cost: np.ndarray,
    marginals: Sequence[np.ndarray],
    tol: float,
    spacing: float,
    *,
    plan: np.ndarray,
    potentials: np.ndarray,
) -> int:
    """Write the optimum into `plan` and `potentials`, which stay zero if there is none. Returns the iterations."""
    supports = [np.flatnonzero(marginal) for marginal in marginals]
    block = cost[np.ix_(*supports)]
    tuples = np.nonzero(np.isfinite(block))
    if not len(tuples[0]):
        return 0
    positive = [marginal[support] for marginal, support in zip(marginals, supports)]
    found = certified_optimum(block[tuples], tuples, positive, tol, spacing)
    if found is None:
        return 0
    plan[tuple(support[bins[found.used]] for support, bins in zip(supports, tuples))] = found.masses
    for axis, (support, duals) in enumerate(zip(supports, found.duals)):
        potentials[axis, support] = duals
    return found.iterations


def hard_transform(cost: Tensor, potentials: Sequence[Tensor], axis: int) -> Tensor:
    """The largest potential on `axis` with `⊕potentials <= cost`. Bins whose potential is `-inf` are left out."""
    count = len(potentials)
    others = sum(along(potential, k, count) for k, potential in enumerate(potentials) if k != axis)
    return (cost - others).amin([k + 1 for k in range(count) if k != axis])


def _extend(cost: Tensor, weights: Tensor, potentials: Tensor) -> Tensor:
    """Give the empty bins potentials, an axis at a time, so that `⊕potentials <= cost` holds on every tuple."""
    sizes = cost.shape[1:]
    extended = unpack(potentials.masked_fill(weights == 0, -math.inf), sizes)
    for axis, marginal in enumerate(unpack(weights, sizes)):
        if not marginal.all():
            filled = hard_transform(cost, extended, axis).nan_to_num(posinf=0)
            extended[axis] = torch.where(marginal > 0, extended[axis], filled)
    return pack(extended)

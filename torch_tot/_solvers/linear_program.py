"""Exact transport, `eps=0`, as a sparse linear program for HiGHS."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.tensors import Shape, along, pack, sum_except, unpack

# The tightest tolerances that HiGHS accepts. They are absolute, so costs are scaled to 1 and masses to well above it.
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}
_MASS = 1e3
_OPTIMAL, _INFEASIBLE = 0, 2
# A few huge costs would push the rest under the tolerance. Reduced costs this far above the optimum's are cut off.
_WIDEST = 1e4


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


def solve_exactly(cost: Tensor, weights: Tensor) -> Optimum:
    """The optimum for `cost` `(batch or 1, *sizes)` and packed `weights`, one problem at a time on the CPU."""
    sizes, device = cost.shape[1:], weights.device
    costs = cost.cpu().double().expand(len(weights), *sizes)
    plan, potentials = torch.zeros_like(costs), torch.zeros_like(weights, dtype=costs.dtype, device="cpu")
    iterations = torch.zeros_like(potentials[:, 0, 0], dtype=torch.long)
    targets = unpack(weights.cpu().double(), sizes)
    for item in range(len(weights)):
        iterations[item] = _solve_one(
            costs[item].numpy(), [p[item].numpy() for p in targets], plan[item].numpy(), potentials[item].numpy()
        )
    plan, potentials, costs = (tensor.to(device, weights.dtype) for tensor in (plan, potentials, costs))
    failed = ~plan.flatten(1).any(1)
    value = (plan * costs.masked_fill(plan == 0, 0)).flatten(1).sum(1).masked_fill(failed, math.inf)
    marginals = pack([sum_except(plan, [axis]) for axis in range(len(sizes))])
    error = (marginals - weights).abs().sum((1, 2)).masked_fill(failed, math.inf)
    return Optimum(plan, _extend(costs, weights, potentials), value, error, iterations.to(device))


def _solve_one(cost: np.ndarray, marginals: Sequence[np.ndarray], plan: np.ndarray, potentials: np.ndarray) -> int:
    """Write the optimum into `plan` and `potentials`, which stay zero if there is none. Returns the iterations."""
    # SciPy's optimisers take a third of a second to import, and most users never need them.
    from scipy.optimize import linprog
    from scipy.sparse import csc_array

    supports = [np.flatnonzero(marginal) for marginal in marginals]
    block = cost[np.ix_(*supports)]
    tuples = np.nonzero(np.isfinite(block))
    if not len(tuples[0]):
        return 0
    starts = np.cumsum([0, *block.shape])
    rows = np.stack([bins + start for bins, start in zip(tuples, starts)], axis=1)
    matrix = csc_array(
        (np.ones(rows.size), rows.ravel(), np.arange(0, rows.size + 1, block.ndim)), (starts[-1], len(rows))
    )
    masses = np.concatenate([marginal[support] for marginal, support in zip(marginals, supports)])
    # Every axis has the same total, so all but the first can drop a constraint, lest rounding make them clash.
    kept = np.delete(np.arange(starts[-1]), [a + np.argmax(masses[a:b]) for a, b in itertools.pairwise(starts[1:])])
    duals = np.zeros(starts[-1])
    duals[: starts[1]] = block[tuples].min()
    reduced = block[tuples] - block[tuples].min()
    scale, iterations = reduced.max() or 1.0, 0
    constraints: dict = {"A_eq": matrix[kept], "b_eq": _MASS * masses[kept], "options": _OPTIONS}
    while True:
        result = linprog(np.minimum(reduced / scale, 1), **constraints)
        iterations += result.nit
        if result.status == _INFEASIBLE:
            return iterations
        if result.status != _OPTIMAL:
            raise RuntimeError(f"HiGHS failed on the exact problem: {result.message} Use eps > 0 or tot.approximate.")
        used = reduced[result.x > 0].max()
        if used > scale:
            break  # Cutting off changed the optimum, so the last answer stands.
        flow, prices = np.maximum(result.x, 0) / _MASS, scale * result.eqlin.marginals
        if used == 0 or used * _WIDEST**1.5 > scale:
            break
        scale = used * _WIDEST
    duals[kept] += prices
    plan[tuple(support[bins] for support, bins in zip(supports, tuples))] = flow
    for axis, support in enumerate(supports):
        potentials[axis, support] = duals[starts[axis] : starts[axis + 1]]
    return iterations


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

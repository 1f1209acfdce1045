"""Exact transport, `eps=0`, as a sparse linear program for HiGHS."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import along, pack, unpack
from ..._problem.duals import Duals
from .certified import certified_optimum


def solve_exactly(cost: Tensor, weights: Tensor, tol: float, rounding: float) -> Duals:
    """The optimum of one problem on the CPU, as a batch of 1, for `cost` `(*sizes)` and packed float64 `weights`.

    `rounding` is the share of itself by which a weight may be off.
    """
    marginals = [marginal.numpy() for marginal in unpack(weights, cost.shape)]
    supports = [np.flatnonzero(marginal) for marginal in marginals]
    block = cost.numpy()[np.ix_(*supports)].astype(np.float64)
    tuples = np.nonzero(np.isfinite(block))
    positive = [marginal[support] for marginal, support in zip(marginals, supports)]
    found = certified_optimum(block[tuples], tuples, positive, tol, rounding) if len(tuples[0]) else None
    potentials, cells, masses = np.zeros(weights.shape), np.zeros(sum(cost.shape), np.int64), np.zeros(sum(cost.shape))
    value, error, iterations = math.inf, math.inf, 0
    if found is not None:
        used = [support[bins[found.used]] for support, bins in zip(supports, tuples)]
        cells[: len(found.used)], masses[: len(found.used)] = np.ravel_multi_index(used, cost.shape), found.masses
        with np.errstate(over="ignore"):
            value, iterations = (found.masses * block[tuples][found.used]).sum(), found.iterations
        error = sum(np.abs(np.bincount(bins, found.masses, len(p)) - p).sum() for bins, p in zip(used, marginals))
        for axis, (support, duals) in enumerate(zip(supports, found.duals)):
            potentials[axis, support] = duals
    extended = _extend(cost[None], weights[None], torch.from_numpy(potentials[None]))
    status = np.array([value]), np.array([error]), np.array([iterations], np.int64), np.array([found is None])
    return Duals(extended, *status, cells=torch.from_numpy(cells[None]), masses=torch.from_numpy(masses[None]))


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

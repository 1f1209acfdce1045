"""Proposals by Anderson mixing: the affine combination of recent sweeps whose changes cancel best."""

import torch
from torch import Tensor

from .._kernels.evaluator import Evaluator

_DEPTH = 8
# Added to the diagonal of the changes' Gram matrix, relative to it, since the changes become nearly parallel.
_RIDGE = 1e-9
# Each sweep's change is extended by this share, which saves about a tenth of the iterations.
_OVERSHOOT = 0.5
# No proposal moves a potential further than this from the last sweep, or it would leave the range of the kernel.
_REACH = 10.0


class Anderson:
    """Holds each problem's recent sweeps."""

    def __init__(self, weights: Tensor) -> None:
        # Under this weighting a sweep's Jacobian is closest to symmetric, and light bins do not steer the step.
        self._weights, self._metric = weights, weights.sqrt()
        self._results = weights.new_empty(_DEPTH, *weights.shape)
        self._changes = torch.empty_like(self._results)
        self._ones = weights.new_ones(1, _DEPTH, 1)
        ridge = max(_RIDGE, 8 * torch.finfo(weights.dtype).eps)
        self._ridge = 1 + ridge * torch.eye(_DEPTH, dtype=weights.dtype, device=weights.device)
        self._count = 0
        self._rejected: Tensor | None = None

    def keep(self, index: Tensor) -> None:
        """Go on with these problems only."""
        self._weights, self._metric = self._weights[index], self._metric[index]
        self._rejected = None if self._rejected is None else self._rejected[index]
        known = self._results[: self._count], self._changes[: self._count]
        self._results, self._changes = (self._metric.new_empty(_DEPTH, *self._metric.shape) for _ in known)
        for old, new in zip(known, (self._results, self._changes)):
            torch.index_select(old, 1, index, out=new[: self._count])

    def restart(self) -> None:
        """Prepare for a new eps."""
        self._count, self._rejected = 0, None

    def learn(self, result: Tensor, change: Tensor, rejected: Tensor | None) -> None:
        """Record a sweep. A problem whose proposal was rejected forgets all but its last good sweep."""
        slot = self._count % _DEPTH
        # Constants that move between the axes do not change the plan, and must not steer the mixing.
        change = change - (change * self._weights).sum(-1, keepdim=True)
        torch.add(result, change, alpha=_OVERSHOOT, out=self._results[slot])
        torch.mul(change, self._metric, out=self._changes[slot])
        if rejected is not None:
            index = rejected.nonzero()[:, 0]
            self._results[:, index] = self._results[slot - 1, index]
            self._changes[:, index] = self._changes[slot - 1, index]
        self._count, self._rejected = self._count + 1, rejected

    def propose(self, evaluator: Evaluator, potentials: Tensor) -> Tensor:
        """The mixture; `potentials` themselves while there is nothing to mix, and after a rejection."""
        depth = min(self._count, _DEPTH)
        if depth < 2:
            return potentials
        results, changes = (past[:depth].flatten(2).transpose(0, 1) for past in (self._results, self._changes))
        gram = torch.bmm(changes, changes.mT).mul_(self._ridge[:depth, :depth])
        shares = torch.linalg.solve_ex(gram, self._ones[:, :depth])[0].mT
        mixed = torch.bmm(shares.div_(shares.sum(2, keepdim=True)), results)
        step = mixed.view_as(potentials).sub_(potentials).nan_to_num_(0, 0, 0)
        if self._rejected is not None:
            step[self._rejected] = 0
        return potentials.addcdiv(step, step.abs().amax((1, 2), keepdim=True).clamp_(min=_REACH), value=_REACH)

"""Proposals by Anderson mixing: the affine combination of recent sweeps whose changes cancel best."""

import torch
from torch import Tensor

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
        self._metric = weights.flatten(1).sqrt()
        self._results = weights.new_empty(len(weights), _DEPTH, self._metric.shape[1])
        self._changes = torch.empty_like(self._results)
        self._ones = weights.new_ones(1, _DEPTH, 1)
        self._ridge = 1 + torch.eye(_DEPTH, dtype=weights.dtype, device=weights.device) * max(
            _RIDGE, 8 * torch.finfo(weights.dtype).eps
        )
        self._count = 0

    def keep(self, index: Tensor) -> None:
        """Go on with these problems only."""
        self._metric, self._results, self._changes = self._metric[index], self._results[index], self._changes[index]

    def restart(self) -> None:
        """Prepare for a new eps."""
        self._count = 0

    def learn(self, result: Tensor, change: Tensor, rejected: Tensor | None) -> None:
        """Record a sweep. A problem whose proposal was rejected forgets all but its last good sweep."""
        slot = self._count % _DEPTH
        torch.add(result.flatten(1), change.flatten(1), alpha=_OVERSHOOT, out=self._results[:, slot])
        torch.mul(change.flatten(1), self._metric, out=self._changes[:, slot])
        if rejected is not None:
            index = rejected.nonzero()[:, 0]
            self._results[index] = self._results[index, slot - 1, None]
            self._changes[index] = self._changes[index, slot - 1, None]
        self._count += 1

    def propose(self, potentials: Tensor) -> Tensor:
        """The mixture, or `potentials` while there is nothing to mix."""
        depth = min(self._count, _DEPTH)
        if depth < 2:
            return potentials
        changes = self._changes[:, :depth]
        gram = torch.bmm(changes, changes.mT).mul_(self._ridge[:depth, :depth])
        shares = torch.linalg.solve_ex(gram, self._ones[:, :depth])[0].mT
        mixed = torch.bmm(shares.div_(shares.sum(2, keepdim=True)), self._results[:, :depth])
        step = mixed.view_as(potentials).sub_(potentials).nan_to_num_(0, 0, 0)
        return potentials.addcdiv(step, step.abs().amax((1, 2), keepdim=True).clamp_(min=_REACH), value=_REACH)

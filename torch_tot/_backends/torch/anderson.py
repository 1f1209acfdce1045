"""Proposals by Anderson mixing: the affine combination of recent sweeps whose changes cancel best."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_device
from ..constants import MIXING_DEPTH, MIXING_OVERSHOOT, MIXING_REACH, MIXING_RIDGE
from .evaluator import Evaluator


class Anderson:
    """Holds each problem's recent sweeps on the device, and their small Gram matrix on the host."""

    def __init__(self, weights: Tensor) -> None:
        self._results, self._changes = weights.new_empty(2, len(weights), MIXING_DEPTH, *weights.shape[1:]).unbind()
        self._ridge = max(MIXING_RIDGE, 8 * torch.finfo(weights.dtype).eps)
        self._gram = np.zeros((len(weights), MIXING_DEPTH, MIXING_DEPTH))
        self._is_known: np.ndarray
        self._is_proposal: np.ndarray
        self.restart()

    def keep(self, index: np.ndarray) -> None:
        """Go on with these problems only."""
        self._results, self._changes = self._results[index], self._changes[index]
        self._gram, self._is_known = self._gram[index], self._is_known[index]
        self._is_proposal = self._is_proposal[index]

    def restart(self) -> None:
        """Prepare for a new eps."""
        self._count, self._is_known = 0, np.zeros((len(self._gram), MIXING_DEPTH), np.bool_)
        self._is_proposal = np.zeros(len(self._gram), np.bool_)

    def observe(self, result: Tensor, change: Tensor, weighted: Tensor) -> list[Tensor]:
        """Record a sweep. Returns the inner products of its change with the recent ones, for `learn`.

        Under the weights a sweep's Jacobian is closest to symmetric, and light bins do not steer the step.
        """
        slot, depth = self._count % MIXING_DEPTH, min(self._count + 1, MIXING_DEPTH)
        # Constants that move between the axes do not change the plan, and must not steer the mixing.
        torch.sub(change, weighted.sum(-1, keepdim=True), out=self._changes[:, slot])
        torch.add(result, self._changes[:, slot], alpha=MIXING_OVERSHOOT, out=self._results[:, slot])
        return [torch.bmm(weighted.flatten(1)[:, None], self._changes[:, :depth].flatten(2).mT)[:, 0]]

    def learn(self, products: np.ndarray, has_fallen: np.ndarray) -> np.ndarray:
        """Returns whose proposal is rejected. Those problems forget all but their last good sweep."""
        slot, depth, rejected = self._count % MIXING_DEPTH, products.shape[1], has_fallen & self._is_proposal
        self._gram[:, slot, :depth] = self._gram[:, :depth, slot] = products
        self._is_known[:, slot] = products[:, slot] > 0
        self._is_known[rejected] &= np.arange(MIXING_DEPTH) == (slot - 1) % MIXING_DEPTH
        self._count += 1
        return rejected

    def propose(self, evaluator: Evaluator, potentials: Tensor) -> Tensor:
        """The mixture; `potentials` themselves while there is nothing to mix."""
        depth = min(self._count, MIXING_DEPTH)
        self._is_proposal = self._is_known.sum(1) > 1
        if not self._is_proposal.any():
            return potentials
        shares = self._shares(depth)
        self._is_proposal &= np.isfinite(shares).all(1)
        floors = np.where(self._is_proposal, MIXING_REACH, math.inf)
        sent = to_device(np.column_stack([np.where(self._is_proposal[:, None], shares, 0), floors]), potentials)[
            :, None
        ]
        step = torch.baddbmm(
            potentials.flatten(1)[:, None], sent[..., :-1], self._results[:, :depth].flatten(2), beta=-1
        )
        sizes = torch.linalg.vector_norm(step, math.inf, 2, keepdim=True).maximum(sent[..., -1:])
        return potentials.addcdiv(step.view_as(potentials), sizes, value=MIXING_REACH)

    def _shares(self, depth: int) -> np.ndarray:
        is_known, identity = self._is_known[:, :depth], np.eye(depth)
        gram = np.where(is_known[:, None] & is_known[..., None], self._gram[:, :depth, :depth], identity)
        with np.errstate(all="ignore"):
            try:
                shares = np.linalg.solve(gram * (1 + self._ridge * identity), is_known[..., None].astype(float))[..., 0]
            except np.linalg.LinAlgError:
                return np.full(is_known.shape, math.nan)
            return shares / shares.sum(1, keepdims=True)

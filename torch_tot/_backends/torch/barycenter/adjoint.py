"""The linearised sweeps that solve the backward pass's system, with the momentum of the forward ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...._problem.barycenter import POTENTIALS, SCALING
from .linear import Linearization
from .momentum import CHECK_EVERY, Momentum


@dataclass(frozen=True)
class AdjointSweep:
    """`change ↦ offsets + kept·change − steps·conditions(change)`, for the scaling and skew and then the potentials.

    The residual is the step's norm under `metric`, relative to the first step's. The scaling's part is taken apart,
    relative to `allowance` times that, plus `resolution` times the norm of the scaling's change.
    """

    linear: Linearization
    offsets: Tensor
    kept: Tensor
    steps: Tensor
    metric: Tensor
    allowance: float
    resolution: float

    def __call__(self, trial: Tensor) -> Tensor:
        """The next change."""
        linear, own = self.linear, self.linear.own
        means, swept = linear.means(trial), self.offsets.addcmul(self.kept, trial)
        swept[:, own].addcmul_(self.steps[:, own], linear.own_conditions(trial, means), value=-1)
        swept[:, POTENTIALS].addcmul_(self.steps[:, POTENTIALS], linear.returned(swept[:, SCALING], means), value=-1)
        return swept

    def first_step(self) -> Tensor:
        """Its norm, which is positive."""
        return self._squares(self.offsets).sum(1).sqrt().clamp_(min=torch.finfo(self.metric.dtype).tiny)

    def residuals(self, trial: Tensor, swept: Tensor, first_step: Tensor) -> Tensor:
        """One for each item."""
        squares, change = self._squares(swept - trial), self._squares(swept)[:, -2].sqrt()
        scaling = squares[:, -2].sqrt() / (self.allowance * first_step + self.resolution * change)
        squares[:, SCALING] = 0
        return scaling.maximum(squares.sum(1).sqrt() / first_step)

    def _squares(self, change: Tensor) -> Tensor:
        return (self.metric * change * change).sum(-1)


class AdjointIterate(NamedTuple):
    """Where the linearised sweeps ended."""

    change: Tensor
    residuals: Tensor


# From a sweep, a tolerance and a budget of iterations.
AdjointSolver = Callable[[AdjointSweep, float, int], AdjointIterate]


def solve_adjoint_in_torch(sweep: AdjointSweep, tol: float, budget: int) -> AdjointIterate:
    """Sweep from no change until every residual is within `tol`, or the budget is spent."""
    trial, first_step = torch.zeros_like(sweep.offsets), sweep.first_step()
    momentum, swept = Momentum(trial), sweep(trial)
    for _ in range(0, budget, CHECK_EVERY):
        trial = momentum.coast(swept, sweep, CHECK_EVERY - 1)
        swept = sweep(trial)
        residuals = sweep.residuals(trial, swept, first_step)
        if not (residuals > tol).any():
            break
        momentum.observe(trial, swept, sweep.metric, residuals)
    return AdjointIterate(swept, residuals)

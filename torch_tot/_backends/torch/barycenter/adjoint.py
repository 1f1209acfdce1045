"""The linearised sweeps that solve the backward pass's system, with the momentum of the forward ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._base.separable import product_precision
from ...._problem.barycenter import POTENTIALS, SCALING
from .deconvolution import Deconvolution
from .linear import Linearization
from .momentum import Momentum, unmeasured_after

# A deconvolution divides the rounding of float32 products by the kernel's gain. Under this one, they would diverge.
_LEAST_SINGLE_GAIN = 1e-5


@dataclass(frozen=True)
class AdjointSweep:
    """`change ↦ offsets + kept·change − steps·conditions(change)`, for the scaling and skew and then the potentials.

    The scaling's conditions pass through the `deconvolution`, if there is one.

    The residual is the step's norm under `metric`, relative to `first_step`. The scaling's part is taken apart,
    relative to `allowance` times that, plus `resolution` times the norm of the scaling's change.
    """

    linear: Linearization
    offsets: Tensor
    kept: Tensor
    steps: Tensor
    metric: Tensor
    allowance: float
    resolution: float
    first_step: Tensor
    deconvolution: Deconvolution | None

    def __call__(self, trial: Tensor) -> Tensor:
        """The next change."""
        linear, own = self.linear, self.linear.own
        means, swept = linear.means(trial), self.offsets.addcmul(self.kept, trial)
        conditions = linear.own_conditions(trial, means)
        if self.deconvolution is not None:
            conditions = self.deconvolution(conditions)
        swept[:, own].addcmul_(self.steps[:, own], conditions, value=-1)
        swept[:, POTENTIALS].addcmul_(self.steps[:, POTENTIALS], linear.returned(swept[:, SCALING], means), value=-1)
        return swept

    def residuals(self, trial: Tensor, swept: Tensor) -> Tensor:
        """One for each item."""
        squares, change = self._squares(swept - trial), self._squares(swept)[:, -2].sqrt()
        scaling = squares[:, -2].sqrt() / (self.allowance * self.first_step + self.resolution * change)
        squares[:, SCALING] = 0
        return scaling.maximum(squares.sum(1).sqrt() / self.first_step)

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
    trial = torch.zeros_like(sweep.offsets)
    momentum, swept = Momentum(trial), sweep(trial)
    problem, precision, slope = sweep.linear.problem, product_precision(trial, tol), None
    if precision != trial.dtype and (sweep.deconvolution is None or problem.least_gain > _LEAST_SINGLE_GAIN):
        slope = replace(sweep, linear=Linearization(problem, sweep.linear.state, precision), offsets=trial)
    count = 0
    while count < budget:
        unmeasured = unmeasured_after(count)
        count += unmeasured + 1
        trial = momentum.coast(swept, sweep if slope is None else partial(_near, slope, trial, swept), unmeasured)
        swept = sweep(trial)
        residuals = sweep.residuals(trial, swept)
        if not (residuals > tol).any():
            break
        momentum.observe(trial, swept, sweep.metric, residuals)
    return AdjointIterate(swept, residuals)


def _near(slope: AdjointSweep, trial: Tensor, swept: Tensor, other: Tensor) -> Tensor:
    """The sweep from `other`, given that from `trial`. Its rounding shrinks with their difference."""
    return slope(other - trial).add_(swept)

"""Penalised marginals, as constraints whose targets follow the potentials.

Among plans of mass 1, a marginal with the price `rho` on `KL(marginal ‖ weights)` ends at the reweighted histogram
`softmax(log(weights) − relaxation·h)`, where `relaxation = eps/(eps + rho)` and `h` is the usual soft c-transform. So
the solvers find `h` as for any other marginal, and the plan's own potential is `h` plus the logarithm of that histogram
over the weights.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The factor of an empty bin, and with it the slope in that bin's weight, saturates at e**this.
STEEPEST = 60.0


class Reweighting(NamedTuple):
    """`logs` is the logarithm of the new weights over the given ones. The rest is what `levels` are made of."""

    logs: Tensor
    means: Tensor
    totals: Tensor
    relaxation: Tensor

    @property
    def levels(self) -> Tensor:
        """Each marginal's term of the dual objective."""
        is_hard = self.relaxation == 0
        return torch.where(is_hard, self.means, self.means.detach() - self.totals / (self.relaxation + is_hard))


def reweight(weights: Tensor, relaxation: Tensor, potentials: Tensor) -> Reweighting:
    """For vectors along the last axis, with a `relaxation` that broadcasts against them. All is differentiable."""
    means = (weights * potentials).sum(-1, keepdim=True)
    exponents = relaxation * (means.detach() - potentials)
    peaks = (exponents + weights.log()).detach().amax(-1, keepdim=True).clamp(min=0)
    # Cut off here alone, so that all terms of an empty bin's slope shrink alike and their sum keeps its sign.
    lowered = exponents - peaks
    lowered = torch.where(weights > 0, lowered, lowered.clamp(max=STEEPEST))
    # The sum is at least 1, and in this form keeps its digits when the relaxation is tiny.
    rest = (weights * expm1(lowered)).sum(-1, keepdim=True).log1p()
    return Reweighting(lowered - rest, means, peaks + rest, relaxation)


def expm1(exponents: Tensor) -> Tensor:
    """`exp − 1`, whose derivative keeps its digits far below 0, where PyTorch's own is the result plus 1."""
    if not exponents.requires_grad:
        return exponents.expm1()
    return torch.where(exponents < -1, exponents.exp() - 1, exponents.expm1())


def log_targets(log_weights: Tensor, relaxation: Tensor, potentials: Tensor) -> Tensor:
    """The logarithm of the new weights in two operations, where no derivative and no tiny change is needed."""
    return torch.addcmul(log_weights, relaxation, potentials, value=-1).log_softmax(-1)

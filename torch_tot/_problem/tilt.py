"""Penalised marginals, as constraints whose targets follow the potentials.

Among plans of mass 1, a marginal with the price `rho` on `KL(marginal ‖ weights)` ends at the tilted weights
`softmax(log(weights) − softness·h)`, where `softness = eps/(eps + rho)` and `h` is the usual soft c-transform. So the
solvers find `h` as for any other marginal, and the plan's own potential is `h` plus the logarithm of the tilt.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The tilt of an empty bin, and with it the slope in that bin's weight, saturates at e**this.
STEEPEST = 60.0


class Tilt(NamedTuple):
    """The logarithm of the tilted weights over the given ones, and each marginal's term of the dual objective."""

    logs: Tensor
    levels: Tensor

    def ratios(self, weights: Tensor) -> Tensor:
        """`exp(logs)`, kept finite at empty bins."""
        return saturated(self.logs, weights).exp()


def tilt(weights: Tensor, softness: Tensor, potentials: Tensor) -> Tilt:
    """For vectors along the last axis, with a `softness` that broadcasts against them. All is differentiable."""
    means = (weights * potentials).sum(-1, keepdim=True)
    exponents = softness * (means.detach() - potentials)
    peaks = (exponents + weights.log()).detach().amax(-1, keepdim=True).clamp(min=0)
    # The sum is at least 1, and in this form keeps its digits when the softness is tiny.
    totals = peaks + (weights * saturated(exponents - peaks, weights).expm1()).sum(-1, keepdim=True).log1p()
    is_firm = softness == 0
    return Tilt(exponents - totals, torch.where(is_firm, means, means.detach() - totals / (softness + is_firm)))


def saturated(logs: Tensor, weights: Tensor) -> Tensor:
    """The logarithms, cut off at the empty bins."""
    return torch.where(weights > 0, logs, logs.clamp(max=STEEPEST))

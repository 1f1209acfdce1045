"""A flat batch of barycentre problems in units of `eps`, and the unknowns that solve them.

With the kernel `K`, member `k` has the scaling `v_k = p_k·exp(potential_k)`, and the members' *demand* for a bin is
`G = Π (K v_k)**w_k`. The barycentre is `d·G`. Without debiasing, its *scaling* `d` is 1. With it, `d` also scales the
barycentre's plan to itself, and the minimum is where `K d ≥ G`, with equality wherever `d > 0`. If `K` is asymmetric,
that plan's rows and columns have the scalings `d·exp(±skew)`, and `K d` is the geometric mean of their two products.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._base.logspace import exponents, log_zero, safe_log
from .._base.separable import SeparableKernel
from .._base.tensors import take

# Rows of a state `(batch, members + 2, n)`.
POTENTIALS, SCALING, SKEW = slice(None, -2), slice(-2, -1), slice(-1, None)


class BarycenterIterate(NamedTuple):
    """Where some sweeps ended."""

    state: Tensor
    barycenter: Tensor
    error: Tensor
    iterations: Tensor


@dataclass(frozen=True)
class BarycenterProblem:
    """Plain tensors in working precision.

    Attributes:
        histograms: `(batch, members, n)`, each of mass 1.
        weights: `(batch, members)`, of sum 1.
        shares: What each member counts for in steering the sweeps. The error leaves out those with none.
        logits: For each axis, `(batch or 1, size, size)`, from `levelled`.
        debias: Whether the barycentre's plan to itself is in the objective.
        is_symmetric: Whether the logits are.
    """

    histograms: Tensor
    weights: Tensor
    shares: Tensor
    logits: Sequence[Tensor]
    debias: bool
    is_symmetric: bool

    @property
    def is_skewed(self) -> bool:
        """Whether the twist is an unknown."""
        return self.debias and not self.is_symmetric

    @cached_property
    def inward(self) -> SeparableKernel:
        """From the members' bins to the barycentre's."""
        return self.outward if self.is_symmetric else SeparableKernel([logits.mT for logits in self.logits])

    @cached_property
    def outward(self) -> SeparableKernel:
        """From the barycentre's bins to the members'."""
        return SeparableKernel(self.logits)

    @cached_property
    def log_histograms(self) -> Tensor:
        """With the logarithm of zero at empty bins."""
        return safe_log(self.histograms)

    def mean(self, vectors: Tensor) -> Tensor:
        """The weighted mean `(batch, 1, n)` over the members."""
        return (self.weights.unsqueeze(-1) * vectors).sum(1, keepdim=True)

    def select(self, items: Tensor | slice) -> Self:
        """Some items."""
        own = {name: getattr(self, name)[items] for name in ("histograms", "weights", "shares")}
        return replace(self, logits=[take(logits, items) for logits in self.logits], **own)

    def start(self) -> Tensor:
        """A state that knows nothing."""
        batch, members, bins = self.histograms.shape
        state = self.histograms.new_zeros(batch, members + 2, bins)
        state[:, SCALING] = bins**-0.5 if self.debias else 1
        return state


# From a problem, a state, a tolerance and a budget of iterations.
Sweeper = Callable[[BarycenterProblem, Tensor, float, int], BarycenterIterate]


def posed(
    histograms: Tensor, weights: Tensor, shares: Tensor, logits: Sequence[Tensor], debias: bool
) -> BarycenterProblem:
    """The problem on these logits."""
    return BarycenterProblem(
        histograms, weights, shares, logits, debias, all(torch.equal(own, own.mT) for own in logits)
    )


def levelled(cost: Tensor, eps: Tensor, debias: bool) -> Tensor:
    """`−cost/eps`, less terms that do not move the barycentre: with `debias` its diagonal is 0, else its largest."""
    cost = cost.to(eps.dtype)
    if not debias:
        return exponents(cost - cost.detach().amin(1, keepdim=True).nan_to_num(posinf=0), eps)
    halves = cost.detach().diagonal(dim1=1, dim2=2) / 2
    return exponents(cost - (halves.unsqueeze(1) + halves.unsqueeze(2)), eps)


def void(like: Tensor) -> float:
    """Logarithms below this stand for zero, even after a small weight or the ladder has scaled them."""
    return -math.sqrt(-log_zero(like))


def sent_to_members(log_barycenter: Tensor, received: Tensor) -> Tensor:
    """The logarithms of the scalings that give each member's plan the barycentre as its first marginal."""
    has_zero_mass = log_barycenter.minimum(received) < void(received)
    return (log_barycenter - received).masked_fill_(has_zero_mass, log_zero(received))

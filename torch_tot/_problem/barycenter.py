"""A flat batch of barycentre problems in units of `eps`, and the unknowns that solve them.

With the kernel `K`, member `k` has the scaling `v_k = p_k·exp(potential_k)`, and the members' *demand* for a bin is
`G = Π (K v_k)**w_k`. The barycentre is `d·G`. Without debiasing, its *scaling* `d` is 1. With it, `d` also scales the
barycentre's plan to itself, and the minimum is where `K d ≥ G`, with equality wherever `d > 0`. If `K` is asymmetric,
that plan's rows and columns have the scalings `d·exp(±skew)`, and `K d` is the geometric mean of their two products.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._base.logspace import exponents, log_zero, safe_log
from .._base.products import outer
from .._base.separable import SeparableKernel
from .._base.tensors import take

# Rows of a state `(batch, members + 2, n)`.
POTENTIALS, SCALING, SKEW = slice(None, -2), slice(-2, -1), slice(-1, None)

# The scaling of an empty bin. Its square is a mass that no tolerance sees.
LEAST_SCALING = {torch.float32: 1e-12, torch.float64: 1e-100}
# On a kernel whose diagonal is 1, the scaling of a histogram is at most 1. This only tames the first sweeps.
LARGEST_SCALING = 2.0
# Its exponential can be raised to the fourth power.
LARGEST_EXPONENT = {torch.float32: 15.0, torch.float64: 150.0}
# A step keeps this share of a scaling, so that one bad sweep cannot empty a region.
SHRINK = 0.5
# The momentum after `t` sweeps without a restart is `t / (t + DELAY)`.
DELAY = 3.0
# Momentum also restarts when the error is this many times its least since the last restart: a steady drift in one part
# of the state can hide an oscillation that grows in another.
SETBACK = 3.0
# A kernel is narrow if its rows sum to less than the first figure. Up to the second many bins, its singular values take
# less time than the sweeps.
_NARROW_SPREAD, _LARGEST_FACTORED = 1.8, 512


class BarycenterIterate(NamedTuple):
    """Where some sweeps ended."""

    state: Tensor
    barycenter: Tensor
    error: Tensor
    iterations: Tensor

    def select(self, items: Tensor | slice) -> "BarycenterIterate":
        """Some items."""
        return BarycenterIterate(*(field[items] for field in self))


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
        """Whether the skew is an unknown."""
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

    @cached_property
    def row_sums(self) -> Tensor:
        """About how many bins a symmetric kernel spreads one over. The reciprocal is a safe step for the scaling."""
        sums = outer(torch.mul, [logits.exp().sum(1) for logits in self.logits])
        return sums.unsqueeze(1)

    @cached_property
    def has_forbidden_pairs(self) -> bool:
        """Whether the kernel has zeros."""
        return any(float(logits.min()) < log_zero_level(logits) for logits in self.logits)

    @cached_property
    def contrast(self) -> float:
        """The cost's range over `eps` if that is under 1, for the item with the least. Else 1."""
        return min(-float(reduce(torch.add, [logits.amin((1, 2)) for logits in self.logits]).max()), 1.0)

    @cached_property
    def least_gain(self) -> float:
        """A lower bound on the share of any detail that a debiased kernel passes."""
        gain = 1.0
        for kernel in map(torch.exp, self.logits):
            spread = float(kernel.sum(1).amax())
            # Gershgorin's bound serves a narrow kernel, and a large one has no other that is cheap.
            is_bounded = spread < _NARROW_SPREAD or kernel.shape[1] > _LARGEST_FACTORED
            gain *= (max(2 - spread, 0) if is_bounded else float(torch.linalg.svdvals(kernel.cpu()).min())) / spread
        return gain

    def mean(self, vectors: Tensor) -> Tensor:
        """The weighted mean `(batch, 1, n)` over the members."""
        return self.weights.unsqueeze(1) @ vectors

    def log_scalings(self, state: Tensor) -> Tensor:
        """The logarithms of what is convolved inward: each member's scaling, and with `debias` the barycentre's."""
        members = self.log_histograms + state[:, POTENTIALS]
        if not self.debias:
            return members
        own = state[:, SCALING].log()
        return torch.cat([members, own - state[:, SKEW] if self.is_skewed else own], 1)

    def sent_to_members(self, log_barycenter: Tensor, received: Tensor) -> Tensor:
        """The logarithms of the scalings that give each member's plan the barycentre as its first marginal."""
        sent = log_barycenter - received
        if self.has_forbidden_pairs:
            sent.masked_fill_(log_barycenter.minimum(received) < log_zero_level(received), log_zero(received))
        return sent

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


def log_zero_level(like: Tensor) -> float:
    """Logarithms below this stand for zero, even after a small weight or eps-scaling has scaled them."""
    return -math.sqrt(-log_zero(like))

"""Plans that are written out entry by entry, and what the backward pass through them takes and gives.

Let `F` be a loss's gradient in `log U`, and `H` the matrix of the two-way marginals, with the one-way ones on its
diagonal. The multipliers `x` solve `H·x = marginals(F)`. They are the gradient in the weights, and `F − U·⊕x`, which
has no marginals left, is the gradient in `−C/eps`. A penalised marginal divides its part of the diagonal by `tau`.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class PlanFormula(NamedTuple):
    """The plans `exp(⊕logs − cost/eps)`.

    Attributes:
        cost: `(batch or 1, *sizes)`.
        logs: Packed and in working precision, with `-inf` at empty bins.
        dtype: That of the plans.
        accuracy: The relative error that their masses, and the linear system of their gradient, may have.
    """

    cost: Tensor
    logs: Tensor
    eps: Tensor
    dtype: torch.dtype
    accuracy: float

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the plans."""
        return len(self.logs), *self.cost.shape[1:]


class Upstream(NamedTuple):
    """What to pull back through some plans.

    Attributes:
        gradient: In the plans or, if `is_logarithm`, in their logarithms. It has their dtype and broadcasts to them.
        scale: `(batch or 1,)`: a factor for the resulting gradient.
        tau: `(batch or 1, d, 1)`, if some marginal is penalised.
        probe: Packed numbers of size about 1. Times the marginals, they are a second right-hand side.
    """

    gradient: Tensor
    is_logarithm: bool
    scale: Tensor
    tau: Tensor | None
    probe: Tensor | None


class AdjointSystem(NamedTuple):
    """`H·x = rhs` for the plans of these `potentials`, with `H`'s diagonal divided by any `tau` and times `1 + ridge`.

    Attributes:
        tolerance: `(batch,)`: the 1-norm of the residual to aim at, within so many `products` with `H`.
    """

    potentials: Tensor
    rhs: Tensor
    tau: Tensor | None
    ridge: float
    tolerance: Tensor
    products: int


class Multipliers(NamedTuple):
    """A packed `solution` of the system, and each bin's `misfit`: its residual over its entry of the diagonal."""

    solution: Tensor
    misfit: Tensor


class Adjoint(NamedTuple):
    """A back end's answer. The caller judges whether it is accurate.

    Attributes:
        gradient: `scale·(F − U·⊕x)`, for each problem.
        gross: The 1-norm of `F`, and `net` that of `F − U·⊕x`.
        probed: The multipliers for the probe, if there was one.
    """

    gradient: Tensor
    gross: Tensor
    net: Tensor
    found: Multipliers
    probed: Multipliers | None

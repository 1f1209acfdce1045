"""The worst cases of the greedy algorithm: its iterations, and the cost of its rounded plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from .._api.arguments import read_scalar
from .._base.aliases import ArrayLike, Scalar
from .._base.checks import positive_number
from .._base.limits import check_limit
from .._base.tensors import along, unpack
from .._base.transforms import eager_only
from .._costs.dense import Dense
from .._driver.inputs import Inputs
from .._driver.prices import check_eps
from .._problem.centering import center_cost
from .._problem.cost import Structured
from .._problem.problem import Problem
from .._problem.unreachable import refuse_unreachable_bins
from .._toolbox.inputs import as_eps, read_inputs


@eager_only
def iteration_bound(
    cost: ArrayLike | Structured, marginals: Sequence[ArrayLike | None], *, eps: Scalar, tol: float
) -> Tensor:
    """The iterations within which ``solve(..., method="greedy")`` meets `tol` (Theorems 3.4 and 3.9), `batch`.

    The bound is `2·(√n + 1)²/ε² · log(‖A‖₁/η)`, where `A = exp(−C/eps)` over the bins that have mass, `η` is its least
    positive entry, `n` the most such bins on one axis, and `ε = tol/(2d)`. With forbidden tuples it holds if some plan
    avoids them. For `scale_tensor`, pass `-tensor.log()` and `eps=1`.

    Args:
        cost: As in `solve`; a structured cost must fit `tot.limits.dense_entries`.
        marginals: As in `solve`, of any mass. Only their empty bins matter.
        eps: The regularisation, positive.
        tol: The bound on `Σ_k ‖marginal_k(U) − p_k‖₁`.

    Returns:
        A real number, to be rounded down. Autograd differentiates the formula.

    Example:
        >>> import torch, torch_tot as tot
        >>> int(tot.theory.iteration_bound(torch.zeros(4, 4), [None, None], eps=1, tol=0.4))
        4990
    """
    residual = positive_number(tol, "tol") / 2
    live = _read(cost, marginals, eps)
    allowed = live.mask & live.cost.isfinite()
    finite = live.cost.masked_fill(~allowed, 0)
    highest = finite.masked_fill(~allowed, -math.inf).amax(1, keepdim=True)
    log_ratio = ((highest - finite) / live.eps[:, None]).masked_fill(~allowed, -math.inf).logsumexp(1)
    return live.shaped(2 * ((live.bins.amax(1).sqrt() + 1) * len(marginals) / residual) ** 2 * log_ratio)


@eager_only
def error_bound(
    cost: ArrayLike | Structured, marginals: Sequence[ArrayLike | None], *, eps: Scalar, tol: float
) -> Tensor:
    """How much more than the exact optimum `round_plan` of an entropic plan can cost (Theorem 3.7), `batch`.

    The bound is `eps·Σ_k log n_k + 4·tol·max|C|`, over the bins that have mass. It holds for the plan of any method
    that met `tol`, and is infinite if a tuple is forbidden.

    Args:
        cost: As in `solve`; a structured cost must fit `tot.limits.dense_entries`.
        marginals: As in `solve`, of any mass. Only their empty bins matter.
        eps: The regularisation, positive.
        tol: The bound on `Σ_k ‖marginal_k(U) − p_k‖₁` before rounding.

    Example:
        >>> import torch, torch_tot as tot
        >>> tot.theory.error_bound(1 - torch.eye(4), [None, None], eps=0.1, tol=0.01)
        tensor(0.3173)
    """
    tol = positive_number(tol, "tol")
    live = _read(cost, marginals, eps)
    return live.shaped(live.eps * live.bins.log().sum(1) + 4 * tol * live.cost.masked_fill(~live.mask, 0).abs().amax(1))


@dataclass(frozen=True)
class _Live:
    """The flattened `cost`, the `mask` of its tuples whose bins all have mass, and the count of such `bins` by axis."""

    inputs: Inputs
    cost: Tensor
    mask: Tensor
    bins: Tensor
    eps: Tensor

    def shaped(self, flat: Tensor) -> Tensor:
        return flat.to(self.inputs.dtype).reshape(self.inputs.batch)


def _read(cost: Any, marginals: Any, eps: Any) -> _Live:
    inputs = read_inputs(cost, marginals)
    entries = max(math.prod(inputs.batch), 1) * math.prod(inputs.sizes)
    check_limit("dense_entries", entries, "The bound reads a tensor of {} entries", "Use a smaller problem or batch")
    dense = inputs.bound_cost().dense()
    problem = Problem(Dense(dense), inputs.weights(normalize=True), as_eps(read_scalar(eps, "eps"), inputs.device))
    problem.detach().apply(partial(_check, inputs))
    support, dtype = problem.weights > 0, problem.weights.dtype
    masks = [along(bins, axis, len(inputs.sizes)) for axis, bins in enumerate(unpack(support, inputs.sizes))]
    mask = reduce(torch.logical_and, masks).flatten(1)
    return _Live(inputs, dense.to(dtype).flatten(1), mask, support.sum(-1).to(dtype), problem.eps)


def _check(inputs: Inputs, problem: Problem) -> list[Tensor]:
    """Refuse an eps that is not positive, NaN, -inf, and a bin with mass whose tuples are all forbidden."""
    if check_eps(problem.eps):
        raise ValueError("eps is 0, but the bounds are about the entropic problem; expected a number > 0.")
    if len(problem):
        refuse_unreachable_bins(center_cost(problem, inputs.batch).problem, inputs.describe)
    return [problem.weights[:, 0, 0].clone()]

"""`scale_tensor`: scaling is entropic transport with the cost `−log(tensor)` at `eps=1` (Theorem 2.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._api.solve import solve
from .._backends.options import Options
from .._base.aliases import ArrayLike, Grad, Method, OnFailure
from .._base.errors import report_failure
from .._base.logspace import safe_log
from .._base.recompute import recompute
from .._base.tensors import Shape, along, batch_item, pack, per_item, sum_except, unpack
from .._base.transforms import eager_only
from .._driver.report import report_misses
from .._driver.selection import Settings
from .nonnegative import read_nonnegative, shaped
from .scalable import scalable_items

# The slope in a zero entry is the product of its factors. It stops this far under overflow, to leave room for sums.
_HEADROOM = 1e4


@dataclass(frozen=True, eq=False)
class Scaling:
    """The result of `scale_tensor`. Where the tensor is not scalable, `tensor` and `log_factors` are NaN.

    Attributes:
        tensor: The input times `exp(⊕log_factors)`, `(*batch, n_1, ..., n_d)`.
        log_factors: `x_k` `(*batch, n_k)`, shifted so that every `⟨x_k, p_k⟩` is the same; `-inf` at empty bins.
        converged: Whether the tensor is scalable and the result meets `tol`, per problem.
    """

    tensor: Tensor
    log_factors: tuple[Tensor, ...]
    converged: Tensor


@eager_only
def scale_tensor(
    tensor: ArrayLike,
    marginals: Sequence[ArrayLike | None],
    *,
    method: Method = "auto",
    grad: Grad = "implicit",
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
) -> Scaling:
    """Multiply the slices of a nonnegative tensor, along every axis, so that it has these marginals.

    A tensor with zeros first goes through `is_scalable`, since a small error alone proves nothing: it also vanishes
    along factors that diverge. The results are differentiable in the tensor and the marginals. At a zero entry the
    first derivative is the one-sided one; it is finite but arbitrary if filling that entry would make the tensor
    unscalable.

    Args:
        tensor: Nonnegative, `(*batch, n_1, ..., n_d)`.
        marginals: `d >= 2` histograms `(*batch, n_k)` of one common mass. `None` is uniform, with the mass of the
            others, or 1. Masses that differ within 1e-3 (2e-2 in half precision) are brought to their mean.
        method: As in `solve`.
        grad: As in `solve`.
        tol: As in `solve`, relative to the mass.
        max_iter: As in `solve`.
        on_failure: When the tensor is not scalable or `tol` is missed: ``"raise"``, ``"warn"`` or ``"ignore"``.

    Example:
        >>> import torch, torch_tot as tot
        >>> tot.scale_tensor(torch.tensor([[5.0, 7.0], [0.0, 3.0]]), [[2, 1], [1, 2]]).tensor.round(decimals=2)
        tensor([[1., 1.],
                [0., 1.]])
    """
    options = Options(method, grad, tol, max_iter, on_failure=on_failure)
    given = read_nonnegative(tensor, marginals, "tensor")
    inputs, weights, settings = given.inputs, given.weights, Settings(options, given.inputs.dtype)
    scalable = scalable_items(given, marginals)
    recompute(partial(_report_unscalable, inputs.batch, on_failure), scalable)
    # Ones stand in for an unscalable tensor, which could only hold up its batch.
    entries = given.tensor.masked_fill(per_item(~scalable, given.tensor), 1)
    zero = entries == 0
    cost = -entries.masked_fill(zero, 1).log().masked_fill(zero, -math.inf)
    if len(cost) == 0:
        plan, logs, converged = entries + weights.sum(), weights + entries.sum(), scalable
    else:
        if torch.is_grad_enabled() and _anywhere(zero):
            plan, logs, *status = _scale_around_zeros(settings, cost, weights, entries.masked_fill(~zero, 0))
        else:
            plan, logs, *status = _scale(settings, cost, weights)
        converged = recompute(partial(_report_missed, settings, inputs.batch), scalable, *status)[0]
    empty = weights == 0
    logs = logs.masked_fill(empty, 0)
    means = (logs * weights).sum(-1, keepdim=True)
    level = (means.sum(1, keepdim=True) + per_item(given.mass.log(), means)) / len(inputs.sizes)
    logs = (logs - means + level).masked_fill(empty, -math.inf).masked_fill(per_item(~scalable, logs), math.nan)
    scaled = (plan * per_item(given.mass, plan)).masked_fill(per_item(~scalable, plan), math.nan)
    factors = tuple(shaped(factor, inputs) for factor in unpack(logs, inputs.sizes))
    return Scaling(shaped(scaled, inputs), factors, converged.reshape(inputs.batch))


class _Scaled(NamedTuple):
    """The scaled tensor of mass 1, its packed log factors in any gauge, and how the solve ended."""

    plan: Tensor
    logs: Tensor
    error: Tensor
    iterations: Tensor


def _scale(settings: Settings, cost: Tensor, weights: Tensor) -> _Scaled:
    """Scaling is transport at `eps=1` under the cost `−log(tensor)`."""
    options = settings.options
    found = solve(
        cost,
        unpack(weights, cost.shape[1:]),
        eps=1.0,
        method=options.method,  # type: ignore[arg-type]
        grad=options.grad,  # type: ignore[arg-type]
        tol=0 if options.tol == 0 else settings.tol,
        max_iter=options.max_iter,
        on_failure="ignore",
    )
    return _Scaled(found.plan(), pack(found.potentials) + safe_log(weights), found.error, found.iterations)


def _scale_around_zeros(settings: Settings, cost: Tensor, weights: Tensor, zeros: Tensor) -> _Scaled:
    """`_scale`, with the derivative in the entries `zeros`, which their logarithms have lost.

    To first order, what is put there is multiplied by the present factors, and the other entries are scaled to what it
    leaves of the marginals. All of that is zero in value.
    """
    axes = weights.shape[1]
    with torch.no_grad():
        known = unpack(_scale(settings, cost, weights).logs, cost.shape[1:])
        exponents = reduce(torch.add, [along(logs, axis, axes) for axis, logs in enumerate(known)])
    added = zeros * exponents.clamp(max=math.log(torch.finfo(settings.dtype).max / _HEADROOM)).exp()
    left = 1 - added.flatten(1).sum(1)
    rest = weights - pack([sum_except(added, [axis]) for axis in range(axes)])
    found = _scale(settings, cost, rest / per_item(left, rest))
    plan = torch.addcmul(added, found.plan, per_item(left, found.plan))
    return found._replace(plan=plan, logs=found.logs + per_item(left.log(), found.logs) / axes)


def _anywhere(mask: Tensor) -> bool:
    """`mask.any()` over everything that `vmap` maps as well."""
    found: list[bool] = []

    def read(plain: Tensor) -> list[Tensor]:
        found.append(bool(plain.any()))
        return [plain.flatten(1)[:, 0].clone()]

    recompute(read, mask)
    return found[0]


def _report_unscalable(batch: Shape, on_failure: str, scalable: Tensor) -> list[Tensor]:
    if not scalable.all():
        report_failure(
            f"tensor{batch_item(int((~scalable).nonzero()[0]), batch)} cannot be scaled to these marginals: no plan "
            "that has them is positive exactly where the tensor is. Fill its zeros or change the marginals; "
            "tot.is_scalable tests a pattern.",
            on_failure,
        )
    return [scalable.clone()]


def _report_missed(
    settings: Settings, batch: Shape, scalable: Tensor, error: Tensor, iterations: Tensor
) -> list[Tensor]:
    faster = "" if settings.options.algorithm == "auto" else ', or use method="auto" with grad="implicit"'
    what, remedy = "the relative marginal error", f"Raise max_iter or tol{faster}."
    return [scalable & report_misses(settings, error.where(scalable, 0), iterations, batch, what, lambda _: remedy)]

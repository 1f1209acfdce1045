"""`scale_tensor`: scaling is entropic transport with the cost `−log(tensor)` at `eps=1` (Theorem 2.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from .._backends.numba.loading import with_fallback
from .._backends.options import Options
from .._base.aliases import ArrayLike, Grad, Method, OnFailure
from .._base.errors import report_failure
from .._base.logspace import safe_log
from .._base.opaque import opaque, uncompiled
from .._base.tensors import Shape, along, batch_item, pack, per_item, sum_except, unpack
from .._costs.dense import Dense
from .._driver.engine import Engine, Status
from .._driver.inputs import as_eps
from .._gradients.outputs import Outputs
from .._problem.centering import CostBounds, center_cost
from .._problem.problem import Problem
from .._problem.unreachable import refuse_unreachable_bins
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


@uncompiled
@with_fallback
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
    inputs, weights, engine = given.inputs, given.weights, Engine(options, given.inputs.dtype, exact=False)
    scalable = scalable_items(given, marginals)
    opaque(partial(_report_unscalable, inputs.batch, on_failure), scalable)
    # Ones stand in for an unscalable tensor, which could only hold up its batch.
    entries = given.tensor.masked_fill(per_item(~scalable, given.tensor), 1)
    zero = entries == 0
    cost = Dense(-entries.masked_fill(zero, 1).log().masked_fill(zero, -math.inf))
    problem = Problem(cost, weights, as_eps(1, inputs.device))
    if len(problem) == 0:
        plan, logs, converged = entries + weights.sum(), weights + entries.sum(), scalable
    else:
        problem, bounds = center_cost(problem, inputs.batch)
        refuse_unreachable_bins(problem, inputs.namer())
        if torch.is_grad_enabled() and _anywhere(zero):
            plan, logs, status = _scale_around_zeros(engine, problem, bounds, entries.masked_fill(~zero, 0))
        else:
            plan, logs, status = _scale(engine, problem, bounds)
        converged = opaque(partial(_report_missed, engine, inputs.batch), scalable, *status)[0]
    empty = weights == 0
    logs = logs.masked_fill(empty, 0)
    means = (logs * weights).sum(-1, keepdim=True)
    level = (means.sum(1, keepdim=True) + per_item(given.mass.log(), means)) / len(inputs.sizes)
    logs = (logs - means + level).masked_fill(empty, -math.inf).masked_fill(per_item(~scalable, logs), math.nan)
    scaled = (plan * per_item(given.mass, plan)).masked_fill(per_item(~scalable, plan), math.nan)
    factors = tuple(shaped(factor, inputs) for factor in unpack(logs, inputs.sizes))
    return Scaling(shaped(scaled, inputs), factors, converged.reshape(inputs.batch))


def _scale(engine: Engine, problem: Problem, bounds: CostBounds) -> tuple[Tensor, Tensor, Status]:
    """The scaled tensor of mass 1, its packed log factors in any gauge, and the status."""
    outputs, status = engine.solve(problem, bounds)
    return outputs.marginal(tuple(range(len(problem.cost.sizes)))), _log_factors(outputs, bounds), status


def _log_factors(outputs: Outputs, bounds: CostBounds) -> Tensor:
    weights = outputs.problem.weights
    return outputs.potentials() + safe_log(weights) + per_item(bounds.offset, weights) / weights.shape[1]


def _scale_around_zeros(
    engine: Engine, problem: Problem, bounds: CostBounds, zeros: Tensor
) -> tuple[Tensor, Tensor, Status]:
    """`_scale`, with the derivative in the entries `zeros`, which their logarithms have lost.

    To first order, what is put there is multiplied by the present factors, and the other entries are scaled to what it
    leaves of the marginals. All of that is zero in value.
    """
    axes = len(problem.cost.sizes)
    with torch.no_grad():
        known = unpack(_log_factors(engine.solve(problem, bounds)[0], bounds), problem.cost.sizes)
        exponents = reduce(torch.add, [along(logs, axis, axes) for axis, logs in enumerate(known)])
    added = zeros * exponents.clamp(max=math.log(torch.finfo(engine.dtype).max / _HEADROOM)).exp()
    left = 1 - added.flatten(1).sum(1)
    weights = problem.weights - pack([sum_except(added, [axis]) for axis in range(axes)])
    plan, logs, status = _scale(engine, Problem(problem.cost, weights / per_item(left, weights), problem.eps), bounds)
    return torch.addcmul(added, plan, per_item(left, plan)), logs + per_item(left.log(), logs) / axes, status


def _anywhere(mask: Tensor) -> bool:
    """`mask.any()` over everything that `vmap` maps as well."""
    found: list[bool] = []

    def read(plain: Tensor) -> list[Tensor]:
        found.append(bool(plain.any()))
        return [plain.flatten(1)[:, 0].clone()]

    opaque(read, mask)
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
    engine: Engine, batch: Shape, scalable: Tensor, error: Tensor, iterations: Tensor, _: Tensor
) -> list[Tensor]:
    missed = scalable & ~(error <= engine.tol)
    if engine.options.tol != 0 and missed.any():
        item = int(missed.nonzero()[0])
        faster = "" if engine.options.algorithm == "auto" else ', or use method="auto" with grad="implicit"'
        report_failure(
            f"Did not converge{batch_item(item, batch)}: the relative marginal error is {error[item]:.2g} after "
            f"{int(iterations[item])} iterations, above tol={engine.tol:g}. Raise max_iter or tol{faster}.",
            engine.options.on_failure,
        )
    return [scalable & ~missed]

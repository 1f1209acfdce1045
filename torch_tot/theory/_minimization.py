"""The partial minimisation algorithm of appendix A."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._backends.options import Options
from .._base.aliases import ArrayLike, OnFailure
from .._base.errors import report_failure
from .._base.recompute import recompute, refuse
from .._base.tensors import as_tensor, batch_item, flatten_batch, floating_dtype, result_dtype
from .._base.transforms import eager_only
from ._descent import Objective, minimize_over
from ._subspaces import read_count, read_norm, read_subspaces

# A subspace is done once its slope is this share of `tol`, which the stopping rule cannot tell from zero.
_INNER_SHARE = 1e-3

_NO_DERIVATIVE = (
    "partial_minimization does not differentiate its iterations. Detach its results; at the minimum, "
    "function(result.point.detach()) has the least value's gradient in the function's parameters."
)


@dataclass(frozen=True, eq=False)
class Minimization:
    """The result of `partial_minimization`, whose slowest problem took `K` iterations.

    Attributes:
        point: The last iterate, `(*batch, m)`.
        values: The function at the start and after each iteration, `(*batch, K + 1)`; constant once a problem is done.
        choices: The subspace of each iteration, `(*batch, K)`; -1 once a problem is done.
        converged: Whether the gradient at `point` is within `tol`, per problem.
    """

    point: Tensor
    values: Tensor
    choices: Tensor
    converged: Tensor


@eager_only
def partial_minimization(
    function: Callable[[Tensor], Tensor],
    start: ArrayLike,
    subspaces: Sequence[ArrayLike],
    *,
    norm: float = 2,
    tol: float | None = None,
    max_iter: int = 1000,
    on_failure: OnFailure = "warn",
) -> Minimization:
    """Minimise a strictly convex function, one subspace at a time: always the one where its gradient is largest.

    Each iteration minimises over that subspace by Newton steps, with Hessians from autograd. A backward pass through
    the results raises. Since it runs autograd itself, `torch.func` transforms refuse it; pass a batch instead.

    Args:
        function: Maps points `(*batch, m)` to values `batch`, each from its own point, with two derivatives.
        start: The first points, `(*batch, m)`. Their dtype, at least float32, is the one that `function` receives.
        subspaces: `d >= 2` matrices `(m, k_j)`, whose columns span a subspace each and together the whole space.
            ``torch.eye(m).split(sizes, 1)`` gives blocks of coordinates.
        norm: The exponent, from 1 to 2, of the norm that ranks the gradient's projections.
        tol: The bound on the gradient's Euclidean norm: by default 1e-4 for float32 and 1e-9 for float64.
            0 runs exactly `max_iter` iterations and never warns.
        max_iter: The most iterations.
        on_failure: When `tol` is missed: ``"warn"``, ``"raise"`` or ``"ignore"``.

    Example:
        >>> import torch, torch_tot as tot
        >>> def bowl(x):
        ...     return (x[0] - 1) ** 2 + (x[0] + x[1]) ** 2
        >>> tot.theory.partial_minimization(bowl, torch.zeros(2), torch.eye(2).split(1, 1)).point.round(decimals=2)
        tensor([ 1., -1.])
    """
    options = Options(tol=tol, max_iter=read_count(max_iter, "max_iter", 1), on_failure=on_failure)
    if not callable(function):
        raise TypeError(f"function must be a function of one tensor, not {type(function).__name__}.")
    first = as_tensor(start, "start").to(result_dtype([floating_dtype(start)]))
    if first.ndim == 0 or first.shape[-1] == 0:
        raise ValueError(f"start has shape {tuple(first.shape)}; expected points (*batch, m).")
    objective = Objective(function, tuple(first.shape[:-1]))
    first = flatten_batch(first, objective.batch, 1)
    with torch.inference_mode(False):
        bases = read_subspaces(subspaces, first).to(first.dtype)
        found = _run(objective, first.detach().clone(), bases, read_norm(norm), options)
    # Whatever the results depend on goes in, so that a backward pass reaches the refusal.
    point, values = recompute(
        lambda *known: [tensor.clone() for tensor in known[:2]],
        found.point,
        found.values,
        objective(first),
        rule=refuse(_NO_DERIVATIVE),
    )
    fields = point, values, found.choices, found.converged
    return Minimization(*(field.reshape((*objective.batch, *field.shape[1:])) for field in fields))


def _run(objective: Objective, points: Tensor, bases: Tensor, norm: float, options: Options) -> Minimization:
    tol = options.tolerance(points.dtype)
    value, gradient = objective.slope(points)
    defined = value.isfinite() & gradient.isfinite().all(1)
    if not defined.all():
        place = batch_item(int((~defined).nonzero()[0]), objective.batch)
        raise ValueError(f"function or its gradient is NaN or infinite at start{place}; expected finite numbers.")
    values, choices = [value], [torch.empty((len(points), 0), dtype=torch.long, device=points.device)]
    while len(values) <= (options.max_iter or 0):
        active = (gradient.norm(dim=1) > tol) | (options.tol == 0)
        if not active.any():
            break
        choice = torch.linalg.vector_norm(gradient @ bases @ bases.mT, norm, dim=2).argmax(0)
        points = minimize_over(objective, points, bases[choice], active, 0 if options.tol == 0 else _INNER_SHARE * tol)
        value, gradient = objective.slope(points)
        values.append(value)
        choices.append(choice.masked_fill(~active, -1)[:, None])
    slope = gradient.norm(dim=1)
    if options.tol != 0 and (slope > tol).any():
        item = int(slope.argmax())
        report_failure(
            f"Did not converge{batch_item(item, objective.batch)}: the gradient's norm is {slope[item]:.2g} after "
            f"{len(values) - 1} iterations, above tol={tol:g}. Raise max_iter or tol, and check that a minimum exists.",
            options.on_failure,
        )
    return Minimization(points, torch.stack(values, 1), torch.cat(choices, 1), slope <= tol)

"""Plans written out in the results' precision, and the backward pass through them, in PyTorch operations."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from ..._base.logspace import drop_floor
from ..._base.products import outer, vector_matrix
from ..._base.tensors import Shape, along, in_dtype, pack, per_item, sum_except, unpack
from ..._base.work import work
from ..._problem.cost import Pairs
from ..._problem.written_out import Adjoint, Multipliers, PlanFormula, Upstream
from ..constants import ADJOINT_PRODUCTS, ADJOINT_RIDGE_ROUNDINGS, RIDGE_ROUNDINGS
from .hessian import Factored, conjugate_gradients, off_diagonal_product, one_way
from .kernels.dense import exponent_matrices

# Lighter entries of a plan are 0, as in the compiled core. `exp` is many times slower where it underflows.
_LEAST_LOG = {torch.float32: -80.0, torch.float64: -690.0}
# A factorisation needs a wide ridge, whose bias so many rounds of refinement remove.
_REFINEMENTS = 2
# Conjugate gradients usually take about the first number of steps, each of the second number of small operations.
_USUAL_STEPS, _STEP_OPERATIONS = 20, 30

Rows = Callable[[], Iterable[tuple[slice, Tensor]]]
"""Goes through the plans of two marginals, some rows at a time."""
Solver = Callable[[Tensor, Tensor], Multipliers]
"""Solves for a packed right-hand side, whose rounding error has the given 1-norm."""


def exponents_of(formula: PlanFormula) -> Tensor:
    """`⊕logs − cost/eps`. It may be NaN at an empty bin, and it is infinite where it overflows."""
    cost, logs, eps, dtype, accuracy = formula
    if cost.is_cpu and cost.dtype == dtype != logs.dtype:
        # Wherever a plan has mass, the terms are no larger than its potentials. A device would have to wait for those.
        largest, least_eps = torch.stack([logs.nan_to_num(neginf=0).abs_().amax(), eps.amin()]).tolist()
        if largest * torch.finfo(dtype).eps <= accuracy and least_eps > math.sqrt(torch.finfo(dtype).tiny):
            logs, eps = logs.to(dtype), eps.to(dtype)
    return exponent_matrices(cost, logs, eps, dtype).view(formula.shape)


def exponentiated_plans(exponents: Tensor) -> Tensor:
    """The plans, in the memory of their `exponents`."""
    least = _LEAST_LOG[exponents.dtype]
    return torch.threshold_(exponents.nan_to_num_(least).clamp_(min=least).exp_(), 2 * math.exp(least), 0.0)


def plans_vjp(formula: PlanFormula, plans: Tensor, upstream: Upstream) -> Adjoint:
    """The backward pass through the `plans` of this `formula`, which it overwrites."""
    sizes, axes = formula.shape[1:], range(plans.ndim - 1)
    flow = upstream.gradient.expand_as(plans) if upstream.is_logarithm else upstream.gradient * plans
    pairs = {pair: sum_except(drop_floor(plans) if pair == (0, 1) else plans, pair) for pair in _pairs(len(sizes))}
    marginals, gross = one_way(pairs, len(sizes)), one_norms(flow)
    diagonal = diagonal_of(marginals, upstream.tau)
    if _is_worth_factoring(plans):
        solver = partial(_refined, Factored(pairs, _ridged(diagonal, RIDGE_ROUNDINGS), sizes), pairs, diagonal, sizes)
    else:
        solver = partial(by_conjugate_gradients, lambda: [(slice(None), plans)], diagonal, sizes, formula.accuracy)
    found = solver(pack([sum_except(flow, [axis]) for axis in axes]), gross * torch.finfo(plans.dtype).eps)
    probed = None if upstream.probe is None else probed_by(solver, marginals, upstream.probe)
    first, *others = unpack(found.solution, sizes)
    moves = along(first, 0, len(sizes)) + outer(torch.add, others).view(len(plans), 1, *sizes[1:])
    gradient = torch.addcmul(flow, plans, moves, value=-1, out=plans)
    net = one_norms(gradient)
    return Adjoint(gradient.mul_(per_item(in_dtype(upstream.scale, plans.dtype), plans)), gross, net, found, probed)


def _pairs(axes: int) -> Iterable[tuple[int, int]]:
    return itertools.combinations(range(axes), 2)


def one_norms(tensor: Tensor) -> Tensor:
    """That of each item."""
    return tensor.abs().flatten(1).sum(1)


def diagonal_of(marginals: Tensor, tau: Tensor | None) -> Tensor:
    """The system's diagonal, which is positive even at bins without mass."""
    diagonal = marginals if tau is None else marginals / in_dtype(tau, marginals.dtype)
    return diagonal.clamp(min=math.exp(_LEAST_LOG[marginals.dtype]))


def probed_by(solver: Solver, marginals: Tensor, probe: Tensor) -> Multipliers:
    """The multipliers for a probe. Without its means, it has no part along the gauge."""
    probe = in_dtype(probe, marginals.dtype)
    rhs = marginals * (probe - (marginals * probe).sum(2, keepdim=True) / marginals.sum(2, keepdim=True))
    return solver(rhs, one_norms(rhs) * torch.finfo(rhs.dtype).eps)


def _ridged(diagonal: Tensor, roundings: int) -> Tensor:
    return diagonal * (1 + roundings * torch.finfo(diagonal.dtype).eps)


def _is_worth_factoring(plans: Tensor) -> bool:
    """Pairs of many marginals are small beside their plan, and an accelerator would wait for every step of a loop."""
    if plans.ndim > 3 or not plans.is_cpu:
        return True
    stepwise = _USUAL_STEPS * work(operations=_STEP_OPERATIONS, entries=plans.numel())
    return work(products=plans.numel() * min(plans.shape[1:])) < stepwise


def _refined(system: Factored, pairs: Pairs, diagonal: Tensor, sizes: Shape, rhs: Tensor, _: Tensor) -> Multipliers:
    solution, residual = torch.zeros_like(rhs), rhs
    for _round in range(1 + _REFINEMENTS):
        solution += system.solve(residual)
        residual = torch.addcmul(rhs, diagonal, solution, value=-1).sub_(off_diagonal_product(pairs, solution, sizes))
    return Multipliers(solution, residual / diagonal)


def by_conjugate_gradients(
    rows: Rows, diagonal: Tensor, sizes: Shape, accuracy: float, rhs: Tensor, rounding: Tensor
) -> Multipliers:
    """Solve for two marginals. The rows are eliminated, which halves the steps and reads each part of a plan once."""
    (row_diagonal, column_diagonal), (row_rhs, column_rhs) = unpack(diagonal, sizes), unpack(rhs, sizes)
    ridged, nothing = _ridged(column_diagonal, ADJOINT_RIDGE_ROUNDINGS), torch.zeros_like(row_rhs)
    of_rows = torch.empty_like(row_rhs)

    def through_rows(given: Tensor, of_columns: Tensor) -> Tensor:
        """Fit `of_rows` to their right-hand side, and return what they add to the columns' equations."""
        added = torch.zeros_like(of_columns)
        for part, plans in rows():
            torch.div(given[:, part] - vector_matrix(of_columns, plans.mT), row_diagonal[:, part], out=of_rows[:, part])
            added += vector_matrix(of_rows[:, part], plans)
        return added

    def product(vector: Tensor) -> Tensor:
        return torch.addcmul(through_rows(nothing, vector[:, 0]), ridged, vector[:, 0])[:, None]

    reduced = column_rhs - through_rows(row_rhs, torch.zeros_like(column_rhs))
    tolerance = torch.maximum(accuracy * one_norms(reduced), rounding)
    iterates = conjugate_gradients(product, reduced[:, None], ridged[:, None], tolerance, ADJOINT_PRODUCTS, True)
    of_columns = iterates.least_residual[:, 0]
    misfit = (column_rhs - through_rows(row_rhs, of_columns)) / column_diagonal - of_columns
    return Multipliers(pack([of_rows, of_columns]), pack([nothing, misfit]))

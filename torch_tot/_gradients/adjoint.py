"""The linear system of the implicit backward pass.

The potentials solve `h = T(h)`, where `T` is the soft c-transform of every axis at once. With `B` the two-way
marginals between different axes and `s` the one-way ones, `∂T/∂h = −B/s`. So the multipliers, which solve
`(I − ∂T/∂h)ᵀ·λ = grad_output`, are `grad_output + s·x` with `(diag(s) + B)·x = (∂T/∂h)ᵀ·grad_output`. That right-hand
side is zero at empty bins, which keeps them out of the system.

A penalised marginal reaches the plan as `(1 − relaxation)·h` plus a mean, which divides its part of `diag(s)` by that
factor. The mean's share of the multipliers is known beforehand, since no output changes with the gauge.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from .._backends.interface import Backend
from .._backends.torch.counts import direct_solve_work, sweep_work
from .._backends.torch.evaluator import Evaluator
from .._backends.torch.hessian import Factored, conjugate_gradients, off_diagonal_product, one_way
from .._base.recompute import pull_back, recording
from .._base.tensors import pack
from .._costs.separable_grid import SeparableGrid
from .._problem.problem import Problem
from .._problem.written_out import AdjointSystem

# The matrix is singular along the gauge and nearly so where the plan splits into blocks. In units of the machine
# epsilon, this is added to its scaled diagonal; a few rounds of refinement remove the bias elsewhere.
_RIDGE, _REFINEMENTS = 5e4, 3
# Conjugate gradients aim at this relative residual. For float32 results it is a tenth of their rounding.
_AIMS = {torch.float32: 1e-8, torch.float64: 1e-10}
# Past the first residual, a slower method is tried if there is one. Past the second, the solve is reported.
_TRUSTED, _ACCEPTED = 1e-7, 1e-5
_CG_PRODUCTS = 2000
# The direct solve is preferred up to the work of this many fast sweeps, since exact products are slower.
_DIRECT_SWEEPS = 5000


def solve_adjoint(
    problem: Problem, potentials: Tensor, grad_output: Tensor, backend: Backend
) -> tuple[Tensor, float | None]:
    """The multipliers, and the worst relative residual if it is too large to accept."""
    # The system is linear, and at this scale none of its intermediate numbers overflows.
    scale = grad_output.abs().amax((1, 2), keepdim=True).clamp_(min=torch.finfo(grad_output.dtype).tiny)
    weights, tau, grad_output = problem.weights, None, grad_output / scale
    if problem.rho is not None:
        through_means = grad_output.sum(2, keepdim=True).mean(1, keepdim=True) * (1 / weights.shape[1] - 1)
        grad_output = grad_output + problem.relaxation() * problem.targets(potentials) * through_means
        problem, potentials, tau = problem.constrained(), problem.reweighted(potentials), problem.tau()
    solve = partial(_solve, problem, potentials, grad_output, tau, backend)
    may_factor = direct_solve_work(problem) <= _DIRECT_SWEEPS * sweep_work(problem.cost, len(problem))
    # Where waiting is free, a grid's products are so cheap that its matrix is written out only once they have failed.
    is_grid = weights.is_cpu and isinstance(problem.cost, SeparableGrid) and problem.cost.as_matrices() is None
    multipliers, worst = solve(direct=may_factor and not is_grid)
    if may_factor and is_grid and worst > _TRUSTED:
        multipliers, worst = solve(direct=True)
    return scale * multipliers, worst if worst > max(_ACCEPTED, 100 * _ridge(weights)) else None


def _ridge(like: Tensor) -> float:
    return min(_RIDGE * torch.finfo(like.dtype).eps, 1e-5)


def _solve(
    problem: Problem, potentials: Tensor, grad_output: Tensor, tau: Tensor | None, backend: Backend, *, direct: bool
) -> tuple[Tensor, float]:
    """The multipliers under constraints, and the worst relative residual."""
    plain, ridge, aim = potentials.masked_fill(problem.weights == 0, 0), _ridge(potentials), _AIMS[backend.dtype]
    transposed = cache(partial(_transposed_jacobian, problem, potentials))
    if direct:
        pairs = Evaluator(problem).pairs(plain)
        marginals = one_way(pairs, plain.shape[1])
    else:
        marginals = problem.plan(plain).marginals()

    def coupling(vector: Tensor) -> Tensor:
        return off_diagonal_product(pairs, vector, problem.cost.sizes) if direct else -transposed()(marginals * vector)

    if grad_output.masked_fill(marginals > 0, 0).any():
        rhs = transposed()(grad_output)
    else:
        rhs = -coupling(grad_output / marginals.masked_fill(marginals == 0, 1))
    diagonal = marginals if tau is None else marginals / tau
    size = grad_output.abs().sum((1, 2))

    def residual(solution: Tensor) -> Tensor:
        return rhs - diagonal * solution - coupling(solution)

    def worst_of(solution: Tensor) -> float:
        # An upstream gradient that is not finite, such as a gradient scaler's overflow, is the caller's to notice.
        relative = (residual(solution).abs().sum((1, 2)) / size).nan_to_num_(math.inf, math.inf)
        return float(relative.where((size > 0) & rhs.isfinite().flatten(1).all(1), 0).max())

    if direct:
        system = Factored(pairs, diagonal * (1 + ridge), problem.cost.sizes)
        ridges = torch.full_like(size, ridge)[:, None, None]
        while system.failed.any() and ridges.max() < 1:
            ridges[system.failed] *= 100
            system = Factored(pairs, diagonal * (1 + ridges), problem.cost.sizes)
        solution = system.solve(rhs)
        for _ in range(_REFINEMENTS):
            solution += system.solve(residual(solution))
        return grad_output + marginals * solution, worst_of(solution)
    found = backend.solve_adjoint(problem, AdjointSystem(plain, rhs, tau, ridge, aim * size, _CG_PRODUCTS))
    if found is None or (worst := worst_of(found)) > _TRUSTED:
        ridged = diagonal * (1 + ridge)
        found = conjugate_gradients(
            lambda vector: ridged * vector + coupling(vector), rhs, ridged, aim * size, _CG_PRODUCTS, True
        ).least_residual
        worst = worst_of(found)
    return grad_output + marginals * found, worst


def _transposed_jacobian(problem: Problem, potentials: Tensor) -> Callable[[Tensor], Tensor]:
    with recording():
        point = potentials.detach().requires_grad_()
        plan = problem.plan(point)
        transforms = pack([plan.c_transform(axis) for axis in range(point.shape[1])])
    return lambda vector: pull_back([transforms], [vector], [point], retain_graph=True)[0]

"""The linear system of the implicit backward pass.

The potentials solve `h = T(h)`, where `T` is the soft c-transform of every axis at once. With `B` the two-way
marginals between different axes and `s` the one-way ones, `∂T/∂h = −B/s`. So the multipliers, which solve
`(I − ∂T/∂h)ᵀ·λ = grad_output`, are `grad_output + s·x` with `(diag(s) + B)·x = (∂T/∂h)ᵀ·grad_output`. That right-hand
side is
zero at empty bins, which keeps them out of the system.

A penalised marginal reaches the plan as `(1 − relaxation)·h` plus a mean, which divides its part of `diag(s)` by that
factor. The mean's share of the multipliers is known beforehand, since no output changes with the gauge.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._backends.torch.counts import direct_solve_work, sweep_work
from .._backends.torch.evaluator import Evaluator
from .._backends.torch.hessian import Factored, conjugate_gradients, off_diagonal_product, one_way
from .._base.opaque import pull_back, recording
from .._base.tensors import pack
from .._problem.problem import Problem

# The matrix is singular along the gauge and nearly so where the plan splits into blocks. In units of the machine
# epsilon, this is added to its scaled diagonal; a few rounds of refinement remove the bias elsewhere.
_RIDGE, _REFINEMENTS = 5e4, 3
# Conjugate gradients aim at the first relative residual, and the solve is reported past the second.
_AIM, _ACCEPTED = 1e-10, 1e-5
_CG_PRODUCTS = 2000
# The direct solve is preferred up to the work of this many fast sweeps, since exact products are slower.
_DIRECT_SWEEPS = 5000


def solve_adjoint(problem: Problem, potentials: Tensor, grad_output: Tensor) -> tuple[Tensor, float | None]:
    """The multipliers, and the worst relative residual if it is too large to accept."""
    # The system is linear, and at this scale none of its intermediate numbers overflows.
    scale = grad_output.abs().amax((1, 2), keepdim=True).clamp_(min=torch.finfo(grad_output.dtype).tiny)
    weights, tau, grad_output = problem.weights, None, grad_output / scale
    if problem.rho is not None:
        through_means = grad_output.sum(2, keepdim=True).mean(1, keepdim=True) * (1 / weights.shape[1] - 1)
        grad_output = grad_output + problem.relaxation() * problem.targets(potentials) * through_means
        problem, potentials, tau = problem.constrained(), problem.reweighted(potentials), problem.tau()
    direct = direct_solve_work(problem) <= _DIRECT_SWEEPS * sweep_work(problem.cost, len(problem))
    plain = potentials.masked_fill(weights == 0, 0)
    if direct:
        pairs = Evaluator(problem).pairs(plain)
        marginals = one_way(pairs, weights.shape[1])

        def coupling(vector: Tensor) -> Tensor:
            return off_diagonal_product(pairs, vector, problem.cost.sizes)
    else:
        marginals, transposed = Evaluator(problem).marginals(plain), _transposed_jacobian(problem, potentials)

        def coupling(vector: Tensor) -> Tensor:
            return -transposed(marginals * vector)

    if grad_output.masked_fill(marginals > 0, 0).any():
        rhs = _transposed_jacobian(problem, potentials)(grad_output)
    else:
        rhs = -coupling(grad_output / marginals.masked_fill(marginals == 0, 1))
    diagonal = marginals if tau is None else marginals / tau
    size = grad_output.abs().sum((1, 2))
    ridge = min(_RIDGE * torch.finfo(weights.dtype).eps, 1e-5)

    def residual(solution: Tensor) -> Tensor:
        return rhs - diagonal * solution - coupling(solution)

    if direct:
        system = Factored(pairs, diagonal * (1 + ridge), problem.cost.sizes)
        ridges = torch.full_like(size, ridge)[:, None, None]
        while system.failed.any() and ridges.max() < 1:
            ridges[system.failed] *= 100
            system = Factored(pairs, diagonal * (1 + ridges), problem.cost.sizes)
        solution = system.solve(rhs)
        for _ in range(_REFINEMENTS):
            solution += system.solve(residual(solution))
    else:
        ridged = diagonal * (1 + ridge)
        solution = conjugate_gradients(
            lambda vector: ridged * vector + coupling(vector), rhs, ridged, _AIM * size, _CG_PRODUCTS, True
        ).least_residual
    # An upstream gradient that is not finite, such as a gradient scaler's overflow, is the caller's to notice.
    worst = float((residual(solution).abs().sum((1, 2)) / size).nan_to_num_(0, 0, 0).max())
    return scale * (grad_output + marginals * solution), worst if worst > max(_ACCEPTED, 100 * ridge) else None


def _transposed_jacobian(problem: Problem, potentials: Tensor) -> Callable[[Tensor], Tensor]:
    with recording():
        point = potentials.detach().requires_grad_()
        plan = problem.plan(point)
        transforms = pack([plan.c_transform(axis) for axis in range(point.shape[1])])
    return lambda vector: pull_back([transforms], [vector], [point], retain_graph=True)[0]

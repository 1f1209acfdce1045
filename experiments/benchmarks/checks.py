"""Marginal errors recomputed in float64, with no code from the library or a peer.

Every function returns `Σ_k ‖marginal_k − p_k‖₁`, the worst over any batch.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from experiments.benchmarks.problems import Problem, SetProblem, squared_distances

RESOLVED = 1e-15  # Entries of a float32 plan under this share of the largest may have passed through an underflow.
FITTING_ROUNDS = 300  # Of alternating least squares, which gains a digit every few rounds on these costs.


def entropy(weights: Tensor) -> Tensor:
    """Returns the Shannon entropy along the last axis, in float64."""
    return torch.special.entr(weights.double()).sum(-1)


def log_scalings(potentials: Sequence[Tensor], marginals: Sequence[Tensor], eps: float) -> list[Tensor]:
    """Turns torch_tot's potentials into the `g` for which the plan is `exp(⊕g − C/eps)`."""
    return [f.detach().double() / eps + p.double().log() for f, p in zip(potentials, marginals)]


def plan_error(plan: Tensor, marginals: Sequence[Tensor]) -> float:
    """Sums a dense plan along its axes."""
    plan, axes = plan.double(), range(-len(marginals), 0)
    return _error([plan.sum([other for other in axes if other != axis]) for axis in axes], marginals)


def dense_error(problem: Problem, scalings: Sequence[Tensor]) -> float:
    """Builds the plan of a problem from its log scalings."""
    exponent = problem.cost() / -problem.eps
    for axis, g in enumerate(scalings):
        exponent += g.reshape(*g.shape[:-1], *(-1 if k == axis else 1 for k in range(len(scalings))))
    return plan_error(exponent.exp_(), problem.marginals)


def unbalanced_error(problem: Problem, plan: Tensor) -> float:
    """Fits two potentials to the plan's entries, and holds its marginals against the weights that they tilt.

    The error is a share of the largest mass. The constant between the potentials is the one that suits the plan best.
    """
    assert problem.rho is not None
    plan, (a, b) = plan.double(), (p.double() for p in problem.marginals)
    known = (plan > RESOLVED * plan.max()).double()
    sums = torch.where(known > 0, problem.eps * (plan / a[:, None] / b).log() + problem.cost(), 0)
    rows, columns, g = sums.sum(1), sums.sum(0), torch.zeros_like(b)
    for _ in range(FITTING_ROUNDS):
        f = (rows - known @ g) / known.sum(1)
        g = (columns - f @ known) / known.sum(0)
    first, second = a * (-f / problem.rho).exp(), b * (-g / problem.rho).exp()
    balance = (second.sum() / first.sum()).sqrt()
    return plan_error(plan, [first * balance, second / balance]) / float(max(plan.sum(), a.sum(), b.sum()))


def ring_error(problem: Problem, scalings: Sequence[Tensor]) -> float:
    """Multiplies transfer matrices round a cycle of clouds."""
    points = [x.double() for x in problem.inputs]
    kernels = [torch.exp(-squared_distances(x, y) / problem.eps) for x, y in zip(points, points[1:] + points[:1])]
    steps = [g.exp()[:, None] * kernel for g, kernel in zip(scalings, kernels)]
    before = [torch.eye(len(points[0]), dtype=torch.float64)]
    for step in steps[:-1]:
        before.append(before[-1] @ step)
    after, found = before[0], []
    for step, product in zip(reversed(steps), reversed(before)):
        after = step @ after
        found.append((after * product.T).sum(1))
    return _error(found[::-1], problem.marginals)


# A set distance returns no potentials, but without debiasing they are its gradients in the histograms, each up to a
# constant. The three checks below therefore scale each plan to mass 1. Members must already be in matched order.


def sum_error(problem: SetProblem, gradients: Sequence[Tensor]) -> float:
    """Builds the plan of each pair of members from the gradients of `combine="sum"`."""
    marginals = [problem.first, problem.second]
    f, g = log_scalings(gradients, marginals, problem.eps)
    exponent = f[..., :, None] + g[..., None, :] - problem.ground.double() / problem.eps
    return plan_error(exponent.flatten(-2).softmax(-1).view_as(exponent), marginals)


def grid_error(marginals: Sequence[Tensor], gradients: Sequence[Tensor], side: int, eps: float) -> float:
    """Applies the kernel of a square grid, one axis at a time, to the gradients of `combine="sum"`."""
    axis = torch.arange(side, dtype=torch.float64)
    kernel = torch.exp(-(axis[:, None] - axis).square() / eps)
    u, v = (g.softmax(-1).unflatten(-1, (side, side)) for g in log_scalings(gradients, marginals, eps))
    found = [(own * (kernel @ other @ kernel)).flatten(-2) for own, other in ((u, v), (v, u))]
    return _error([s / s.sum(-1, keepdim=True) for s in found], marginals)


def max_error(problem: SetProblem, gradients: Sequence[Tensor]) -> float:
    """Sums over the level sets of the ground cost, from the gradients of `combine="max"` on one pair of sets."""
    marginals = [problem.first, problem.second]
    u, v = (g.softmax(-1) for g in log_scalings(gradients, marginals, problem.eps))
    levels = problem.ground.unique()
    heights = torch.exp(-levels.double() / problem.eps)
    steps = heights - torch.cat([heights[1:], heights.new_zeros(1)])
    within = (problem.ground <= levels[:, None, None]).double()
    rows, columns = torch.einsum("sij,ki,kj->ski", within, u, v), torch.einsum("sij,ki,kj->skj", within, u, v)
    masses = rows.sum(-1)
    shares = (steps.log() + masses.log().sum(1)).softmax(0)
    # A level with no mass for some pair has no share, and would otherwise give 0/0.
    weights = torch.where(masses > 0, shares[:, None] / masses, 0)
    found = [torch.einsum("sk,ski->ki", weights, side) for side in (rows, columns)]
    return _error([s.flatten() for s in found], [p.flatten() for p in marginals])


def _error(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> float:
    return float(torch.stack([(s - p.double()).abs().sum(-1) for s, p in zip(found, wanted)]).sum(0).max())

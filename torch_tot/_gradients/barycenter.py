"""The gradient of a barycentre, by differentiating the conditions of its minimum. Empty bins stay empty.

The conditions are the gradient of one saddle function, so the adjoint system is the linearised one. Its solution is how
the state would change if each bin's demand were raised by the upstream gradient.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.torch.barycenter.linear import MOST_UNKNOWNS, Linearization, unknowns_of
from .._backends.torch.barycenter.sweeps import Momentum
from .._base.errors import report_failure
from .._base.opaque import pull_back, recording
from .._problem.barycenter import POTENTIALS, SCALING, SKEW, BarycenterProblem, void

# Detail of the scaling that the kernel passes less than this share of `tol` was not resolved by the forward pass. A
# ridge of that size keeps its gradient bounded.
_RIDGE = 0.1
# In roundings: the ridge that fixes the free constants, and the least residual that can be asked for.
_ROUNDINGS = 1e3
# Factoring is tried first up to this many operations in all: about the time of a few hundred iterations.
_QUICK_FACTORING = 2e9
_MOST_ITERATIONS = 5000
# A bin counts as empty if its mass is under this many `tol`, and its scaling is under this share of its neighbours'
# or far from meeting its condition. The slope of such a residue is huge, and holds over no useful range.
_RESIDUE_MASS, _RESIDUE_SHARE = 100.0, 1e-3


class BarycenterGradients(NamedTuple):
    """In the tensors of a `BarycenterProblem`."""

    histograms: Tensor
    weights: Tensor
    logits: Sequence[Tensor]


def gradients(
    problem: BarycenterProblem, state: Tensor, grad_output: Tensor, tol: float, on_failure: str, *, with_logits: bool
) -> BarycenterGradients:
    """The gradients of `⟨grad_output, barycentre⟩`, up to a constant for each histogram and for the weights."""
    linear, grad_output = Linearization(problem, state), grad_output.unsqueeze(1)
    mass = linear.scaling * linear.demand
    change = _solve(linear, grad_output, tol, on_failure)
    means = linear.means(change)
    excess = grad_output - change[:, SCALING] / linear.scaling - means.demand
    # This also gives the one-sided derivative at a member's empty bins.
    potentials = linear.outward(excess + means.members)
    shares = problem.weights.unsqueeze(-1)
    received = linear.inward.logs.masked_fill(linear.inward.logs < void(state), 0)
    found = BarycenterGradients(shares * potentials, (mass * excess * received).sum(-1), [])
    if not with_logits:
        return found
    marginals = (linear.log_members + linear.outward.logs).exp()
    inward, outward = [linear.log_members], [linear.sent]
    inward_seeds, outward_seeds = (
        [shares * mass * (excess + means.members)],
        [-shares * marginals * change[:, POTENTIALS]],
    )
    if problem.debias:
        for logs, seeds, sign in ((inward, inward_seeds, 1), (outward, outward_seeds, -1)):
            logs.append(linear.scaling.log() - sign * state[:, SKEW])
            seeds.append(linear.smoothed * (change[:, SCALING] + sign * linear.scaling * change[:, SKEW]) / 2)
    with recording():
        live = replace(problem, logits=[own.detach().requires_grad_() for own in problem.logits], is_symmetric=False)
        sums = live.inward.convolve(torch.cat(inward, 1)), live.outward.convolve(torch.cat(outward, 1))
        logits = pull_back(sums, [torch.cat(inward_seeds, 1), torch.cat(outward_seeds, 1)], live.logits)
    return found._replace(logits=logits)


def _solve(linear: Linearization, grad_output: Tensor, tol: float, on_failure: str) -> Tensor:
    rounding = _ROUNDINGS * torch.finfo(grad_output.dtype).eps
    unknowns, tol = unknowns_of(linear.problem, _is_occupied(linear, tol)), max(tol, rounding)
    sides, ridges = torch.zeros_like(linear.state), torch.full_like(linear.state, rounding)
    sides[:, POTENTIALS], sides[:, SCALING] = (
        linear.outward(grad_output.expand_as(linear.sent)),
        -linear.demand * grad_output,
    )
    sides[:, SCALING] /= linear.row_sums
    ridges[:, SCALING] = _RIDGE * tol / linear.row_sums
    sizes, units = unknowns.sum((1, 2)), torch.ones_like(sides)
    if linear.problem.debias:
        # Otherwise the rounding of heavy bins would swamp the light ones.
        units[:, SCALING] = linear.smoothed / linear.row_sums
    if (sizes.cpu().double() ** 3).sum() <= _QUICK_FACTORING:
        change, residual = torch.zeros_like(sides), torch.full_like(sides[:, 0, 0], torch.inf)
    else:
        change, residual = _iterate(linear, sides * unknowns, ridges, unknowns, tol)
    for item in ((residual > tol) & (sizes <= MOST_UNKNOWNS)).nonzero()[:, 0].tolist():
        one, own = slice(item, item + 1), unknowns[item].flatten().nonzero()[:, 0]
        matrix = (linear if len(sizes) == 1 else Linearization(linear.problem.select(one), linear.state[one])).matrix(
            own
        )
        matrix.diagonal().add_(ridges[item].flatten()[own])
        unit = units[item].flatten()[own]
        solved = torch.linalg.solve_ex(matrix * unit / unit[:, None], sides[item].flatten()[own] / unit).result
        change[item].view(-1)[own] = solved * unit
        residual[item] = 0 if change[item].isfinite().all() else torch.inf
    if not (residual <= tol).all() and grad_output.isfinite().all():
        report_failure(
            f"The barycentre's gradient is inexact: its linear system has a relative residual of {residual.max():.2g}, "
            f"above {tol:g}. Raise tol, or bring eps nearer to the cost between neighbouring bins.",
            on_failure,
        )
    return change


def _is_occupied(linear: Linearization, tol: float) -> Tensor | bool:
    """The bins that a projected step would not empty, less those that hold only what the forward pass left behind."""
    if not linear.problem.debias:
        return True
    scaling, smoothed = linear.scaling, linear.smoothed
    is_faint = scaling * linear.row_sums < _RESIDUE_SHARE * smoothed
    is_unsettled = (smoothed - linear.demand).abs() > smoothed / 2
    is_residue = (scaling * smoothed < _RESIDUE_MASS * tol) & (is_faint | is_unsettled)
    return (scaling > linear.residuals[:, SCALING]) & ~is_residue


def _iterate(
    linear: Linearization, sides: Tensor, ridges: Tensor, unknowns: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """The linearisation of the forward sweeps, with the same momentum. Returns a solution and its relative residual."""
    problem, trial = linear.problem, torch.zeros_like(sides)
    members = problem.weights.unsqueeze(-1) * problem.histograms
    metric = torch.cat([members, 2 * linear.row_sums, 2 * linear.row_sums * linear.scaling**2], 1)
    momentum, size = Momentum(trial), _norm(sides, metric).clamp_(min=torch.finfo(sides.dtype).tiny)
    for _ in range(_MOST_ITERATIONS):
        means, swept = linear.means(trial), trial.clone()
        missed = sides[:, -2:] - linear.own_conditions(trial, means) - ridges[:, -2:] * trial[:, -2:]
        swept[:, -2:] += missed * unknowns[:, -2:] / 2
        swept[:, POTENTIALS] = (sides[:, POTENTIALS] - linear.returned(swept[:, SCALING], means)) * unknowns[
            :, POTENTIALS
        ]
        residual = _norm(swept - trial, metric) / size
        if not (residual > tol).any():
            break
        trial = momentum.next_trial(trial, swept, metric, residual)
    return swept, residual


def _norm(change: Tensor, metric: Tensor) -> Tensor:
    return (metric * change**2).sum((1, 2)).sqrt()

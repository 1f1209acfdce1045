"""The gradient of a barycentre, by differentiating the conditions of its minimum. Empty bins stay empty.

The conditions are the gradient of one saddle function, so the adjoint system is the linearised one. Its solution is how
the state would change if each bin's demand were raised by the output's gradient.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.torch.barycenter.adjoint import AdjointSolver, AdjointSweep
from .._backends.torch.barycenter.deconvolution import Deconvolution, deconvolution_of
from .._backends.torch.barycenter.linear import MOST_UNKNOWNS, Linearization, unknowns_of
from .._backends.torch.barycenter.momentum import state_metric
from .._backends.torch.single import report_rounded_adjoint
from .._base.errors import report_failure
from .._base.recompute import pull_back, recording
from .._problem.barycenter import POTENTIALS, SCALING, SKEW, BarycenterIterate, BarycenterProblem, log_zero_level

# The loosest residual of the adjoint that leaves the gradient right to about 1%. The potentials' slow modes magnify
# theirs, while one in the scaling's conditions reaches the gradient as it is.
_POTENTIALS_RESIDUAL, _SCALING_RESIDUAL = 2e-6, 1e-3
# A barycentre that has not settled lacks the detail that the kernel passes less than about the first figure. Its sweeps
# stop once their step is the second figure times that, of the scaling's change, which leaves such detail out here too.
_UNSETTLED_RESIDUAL, _RESOLUTION = 1e-4, 0.125
# The ridge on the scaling, which keeps a factored system's solution bounded, is this share of the state's error. If the
# barycentre has settled, that error counts as the second figure at most.
_RIDGE, _SETTLED_ERROR = 0.1, 1e-9
# In roundings: the ridge that fixes the free constants, and the least residual that can be asked for.
_ROUNDINGS = 1e3
# A system that is small enough to factor gets the first number of sweeps, and any other the second.
_SWEEPS_BEFORE_FACTORING, _MOST_SWEEPS = 1500, 5000
# Sweeps with a deconvolution come first. They need a few hundred, unless the kernel is not positive definite.
_DECONVOLVED_SWEEPS = 600
# A bin counts as empty if its mass is under this many errors, and its scaling is under this share of its neighbours'
# or far from meeting its condition. The slope of such a residue is huge, and holds over no useful range.
_RESIDUE_MASS, _RESIDUE_SHARE = 100.0, 1e-3


class BarycenterGradients(NamedTuple):
    """In the tensors of a `BarycenterProblem`."""

    histograms: Tensor
    weights: Tensor
    logits: Sequence[Tensor]


def gradients(
    problem: BarycenterProblem,
    found: BarycenterIterate,
    grad_output: Tensor,
    tol: float,
    on_failure: str,
    *,
    has_settled: bool,
    with_logits: bool,
    iterate: AdjointSolver,
) -> BarycenterGradients:
    """The gradients of `⟨grad_output, barycentre⟩`, up to a constant for each histogram and for the weights."""
    state, least = found.state, _ROUNDINGS * torch.finfo(found.state.dtype).eps
    if state.dtype == torch.float32:
        report_rounded_adjoint(state[:, POTENTIALS], problem.histograms, on_failure, needs_eps=with_logits)
    loosest = _POTENTIALS_RESIDUAL if has_settled else _UNSETTLED_RESIDUAL
    tol = max(min(tol, loosest) * problem.contrast, least)
    errors = (found.error * problem.contrast).clamp_(min=least)[:, None, None]
    linear, grad_output = Linearization(problem, state, state.dtype), grad_output.unsqueeze(1)
    mass = linear.scaling * linear.geometric_mean
    grad_output = grad_output - (grad_output * mass).sum(-1, keepdim=True) / mass.sum(-1, keepdim=True)
    change = AdjointSystem(linear, grad_output, tol, errors, has_settled).solve(iterate, on_failure)
    means = linear.means(change)
    excess = grad_output - change[:, SCALING] / linear.scaling - means.geometric_mean
    # This also gives the one-sided derivative at a member's empty bins.
    potentials = linear.outward(excess + means.members)
    received = linear.received.masked_fill(linear.received < log_zero_level(state), 0)
    logits = _logit_gradients(linear, change, mass * (excess + means.members)) if with_logits else []
    return BarycenterGradients(problem.weights.unsqueeze(-1) * potentials, (mass * excess * received).sum(-1), logits)


def _logit_gradients(linear: Linearization, change: Tensor, grad_received: Tensor) -> list[Tensor]:
    """Through each convolution in the conditions, at fixed scalings."""
    problem, skew, weights = linear.problem, linear.state[:, SKEW], linear.problem.weights.unsqueeze(-1)
    marginals = (problem.log_histograms + linear.residuals[:, POTENTIALS]).exp()
    inward, outward = problem.log_scalings(linear.state), linear.sent
    grads = [weights * grad_received, -weights * marginals * change[:, POTENTIALS]]
    if problem.debias:
        outward = torch.cat([outward, linear.scaling.log() + skew], 1)
        own = [linear.smoothed * (change[:, SCALING] + sign * linear.scaling * change[:, SKEW]) / 2 for sign in (1, -1)]
        grads = [torch.cat(pair, 1) for pair in zip(grads, own)]
    with recording():
        live = replace(problem, logits=[own.detach().requires_grad_() for own in problem.logits], is_symmetric=False)
        return pull_back([live.inward.convolve(inward), live.outward.convolve(outward)], grads, live.logits)


class AdjointSystem:
    """The linearised conditions in the occupied bins, with a ridge, to be solved to a relative residual of `tol`."""

    def __init__(
        self, linear: Linearization, grad_output: Tensor, tol: float, errors: Tensor, has_settled: bool
    ) -> None:
        self._linear, self._tol, self._has_settled = linear, tol, has_settled
        self._unknowns = unknowns_of(linear.problem, _is_occupied(linear, errors))
        self._rhs = torch.zeros_like(linear.state)
        self._rhs[:, POTENTIALS] = linear.outward(grad_output.expand_as(linear.sent))
        self._rhs[:, SCALING] = -linear.geometric_mean * grad_output / linear.row_sums
        self._ridges = torch.full_like(linear.state, _ROUNDINGS * torch.finfo(linear.state.dtype).eps)
        self._ridges[:, SCALING] = _RIDGE * errors.clamp(max=_SETTLED_ERROR if has_settled else tol) / linear.row_sums

    def solve(self, iterate: AdjointSolver, on_failure: str) -> Tensor:
        """Sweep, and then factor the items that are left, if they are small enough."""
        sizes = self._unknowns.sum((1, 2)).tolist()
        budget = _SWEEPS_BEFORE_FACTORING if max(sizes) <= MOST_UNKNOWNS else _MOST_SWEEPS
        inverse = deconvolution_of(self._linear.problem, ~self._unknowns[:, SCALING]) if self._has_settled else None
        found = None if inverse is None else iterate(self._sweep(inverse), self._tol, _DECONVOLVED_SWEEPS)
        if found is None or not (found.residuals <= self._tol).all():
            found = iterate(self._sweep(None), self._tol, budget)
        change, missed = found.change, []
        for item, residual in enumerate(found.residuals.tolist()):
            if not residual <= self._tol and sizes[item] <= MOST_UNKNOWNS:
                change[item] = self._factor(item)
                residual = 0 if change[item].isfinite().all() else torch.inf
            if not residual <= self._tol:
                missed.append(residual)
        # A gradient that is not finite, such as a gradient scaler's overflow, is the caller's to notice.
        if missed and self._rhs.isfinite().all():
            report_failure(
                f"The barycentre's gradient is inexact: its linear system has a relative residual of "
                f"{max(missed):.2g}, above {self._tol:.2g}. Bring eps nearer to the cost between neighbouring bins.",
                on_failure,
            )
        return change

    def _sweep(self, inverse: Deconvolution | None) -> AdjointSweep:
        """The linearisation of a forward sweep, which takes half a step in the scaling and the skew."""
        linear, steps = self._linear, self._unknowns.to(self._rhs.dtype)
        steps[:, linear.own] /= 2
        kept = (1 - steps * self._ridges) * self._unknowns
        kept[:, POTENTIALS] = 0
        metric = state_metric(linear.problem, linear.problem.weights, linear.scaling, linear.row_sums)
        allowance = _SCALING_RESIDUAL / max(self._tol, _POTENTIALS_RESIDUAL)
        resolution = 0.0 if self._has_settled else _RESOLUTION
        offsets, precision = steps * self._rhs, torch.finfo(steps.dtype)
        first_step = (metric * offsets * offsets).sum((1, 2)).sqrt().clamp_(min=precision.tiny)
        if inverse is not None:
            offsets[:, SCALING] = steps[:, SCALING] * inverse(self._rhs[:, SCALING])
            # No step can be smaller than the rounding of the change, as the inverse magnifies it.
            resolution = _ROUNDINGS * precision.eps / (linear.problem.least_gain * self._tol)
        return AdjointSweep(linear, offsets, kept, steps, metric, allowance, resolution, first_step, inverse)

    def _factor(self, item: int) -> Tensor:
        one, unknowns = slice(item, item + 1), self._unknowns[item].flatten().nonzero()[:, 0]
        linear = Linearization(self._linear.problem.select(one), self._linear.state[one], self._rhs.dtype)
        matrix, units, change = linear.matrix(unknowns), torch.ones_like(linear.state), torch.zeros_like(linear.state)
        matrix.diagonal().add_(self._ridges[item].flatten()[unknowns])
        # Otherwise the rounding of heavy bins would swamp the light ones.
        units[:, SCALING] = linear.smoothed / linear.row_sums
        units = units.flatten()[unknowns]
        solved = torch.linalg.solve_ex(matrix * units / units[:, None], self._rhs[item].flatten()[unknowns] / units)
        change.view(-1)[unknowns] = solved.result * units
        return change[0]


def _is_occupied(linear: Linearization, errors: Tensor) -> Tensor | bool:
    """The bins that a projected step would not empty, less those that hold only what the forward pass left behind."""
    if not linear.problem.debias:
        return True
    scaling, smoothed = linear.scaling, linear.smoothed
    is_faint = scaling * linear.row_sums < _RESIDUE_SHARE * smoothed
    is_unsettled = (smoothed - linear.geometric_mean).abs() > smoothed / 2
    is_residue = (scaling * smoothed < _RESIDUE_MASS * errors) & (is_faint | is_unsettled)
    return (scaling > linear.residuals[:, SCALING]) & ~is_residue

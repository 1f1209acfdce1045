"""The plan and its sums, and their first derivatives, from the back end and in the results' precision.

The formulas of `outputs.py` are the reference. They serve whatever is declined here, and any item whose backward pass
turns out not to be accurate, as where its plan has nearly separate blocks.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.interface import Backend
from .._backends.torch.plans import exponents_of, one_norms
from .._base.tensors import along, in_dtype, pack, per_item, sum_except, to_device, unpack
from .._problem.masses import LIGHTEST
from .._problem.problem import Problem
from .._problem.written_out import Adjoint, PlanFormula, Upstream

OUTPUTS = "marginal", "log_marginal", "transport_cost"

# Masses and multipliers aim at this share of `tol`, kept within bounds that suit each precision.
_TOL_SHARE, _AIMS = 0.1, {torch.float32: (3e-6, 1e-4), torch.float64: (1e-11, 1e-4)}
# A gradient in the weights is the multipliers themselves, which a residual moves further than it moves the plan.
_LOOSEST_AIM_IN_WEIGHTS = 1e-5
# A gradient is accepted if its error, relative to its own size, is at most this many times the aim.
_ACCEPTED_AIMS = 100
# Multipliers this many times as large as their right-hand side have found blocks that exchange almost no mass.
_STEEPEST_RESPONSE = 300.0
# No bin's multiplier may be further than this from fitting, relative to the multipliers' size, for its own gradient.
_LARGEST_MISFIT = 1e-3
# A plan has no mass where its logarithm, relative to the product of the weights, is past this.
_LARGEST_LOG_RATIO = 1e3


class OutputGradients(NamedTuple):
    """The gradients in the cost's tensors, the packed weights and each problem's eps, and for whom they hold."""

    cost: list[Tensor]
    weights: Tensor | None
    eps: Tensor | None
    is_accurate: Tensor


class Needs(NamedTuple):
    """Which gradients are wanted besides that in the cost."""

    weights: bool
    eps: bool


class FirstOrder:
    """The outputs of a problem of mass 1 at these `potentials`, given its `dense` cost."""

    def __init__(self, problem: Problem, dense: Tensor, potentials: Tensor, backend: Backend) -> None:
        self._problem, self._potentials, self._backend = problem, potentials, backend
        logs = problem.weights.log().add_(problem.reweighted(potentials))
        self._formula = PlanFormula(dense, logs, problem.eps, backend.dtype, aim_of(backend))

    def read(self, output: str, axes: tuple[int, ...]) -> Tensor | None:
        """One of `OUTPUTS`; `None` if the results' precision cannot hold it."""
        if output == "log_marginal" and self._is_whole(axes):
            return self._log_plans()
        plans = self._backend.plans(self._formula)
        if output == "transport_cost":
            # A forbidden tuple gives NaN, and pays nothing.
            return (plans * self._formula.cost).flatten(1).nansum(1)
        marginal = sum_except(plans, axes)
        if output == "marginal":
            return marginal
        return marginal.log() if marginal.amin() >= LIGHTEST[marginal.dtype] else None

    def vjp(self, output: str, axes: tuple[int, ...], grad_output: Tensor, needs: Needs) -> OutputGradients | None:
        """The gradients of `Σ grad_output·output`; `None` if some bin is too light for them."""
        problem, formula, is_cost = self._problem, self._formula, output == "transport_cost"
        targets = problem.targets(self._potentials)
        if (needs.weights or output == "log_marginal") and not resolves_bins(problem, targets, formula.dtype, needs):
            return None
        ratios = log_ratios(formula._replace(logs=self._potentials)) if is_cost or needs.eps else None
        if is_cost:
            # Potentials add nothing to the plan's part, and without them no large terms cancel in it.
            assert ratios is not None
            gradient, scale = ratios, in_dtype(grad_output, problem.eps.dtype)
        elif (spread := self._in_plans(output, axes, in_dtype(grad_output, formula.dtype))) is not None:
            gradient, scale = spread, -1 / problem.eps
        else:
            return None
        formula = formula._replace(accuracy=aim_of(self._backend, needs))
        is_logarithm = output == "log_marginal" and self._is_whole(axes)
        tau = None if problem.rho is None else problem.tau()
        probe = probe_for(problem.weights) if needs.weights else None
        adjoint = self._backend.plans_vjp(formula, Upstream(gradient, is_logarithm, scale, tau, probe))
        in_cost, in_weights, in_eps = adjoint.gradient, None, None
        if needs.weights:
            in_weights = in_dtype(adjoint.found.solution, targets.dtype)
        if needs.eps:
            assert ratios is not None
            in_eps = (in_cost * ratios).flatten(1).sum(1)
        if is_cost:
            in_cost.addcmul_(self._backend.plans(formula), per_item(in_dtype(scale, in_cost.dtype), in_cost))
            if in_weights is not None:
                in_weights = (self._potentials - in_weights) * per_item(scale * problem.eps, in_weights)
        return OutputGradients([in_cost], in_weights, in_eps, are_accurate(adjoint, targets, formula.accuracy))

    def _is_whole(self, axes: tuple[int, ...]) -> bool:
        return len(axes) == len(self._problem.cost.sizes)

    def _in_plans(self, output: str, axes: tuple[int, ...], grad_output: Tensor) -> Tensor | None:
        """The gradient in the plans or, for the logarithm of a whole plan, in that."""
        if output == "log_marginal" and self._is_whole(axes):
            return grad_output if (is_dead := self._dead_tuples()) is None else grad_output.masked_fill(is_dead, 0)
        if output == "log_marginal":
            if (logs := self.read(output, axes)) is None:
                return None
            grad_output = grad_output * logs.neg_().exp_()
        sizes = [size if axis in axes else 1 for axis, size in enumerate(self._problem.cost.sizes)]
        return grad_output.reshape(len(grad_output), *sizes)

    def _log_plans(self) -> Tensor:
        logs = exponents_of(self._formula)
        if logs.amin() > -math.inf:
            return logs
        lowest, is_dead = torch.finfo(logs.dtype).min, self._dead_tuples()
        logs.nan_to_num_(lowest, neginf=lowest)
        return logs if is_dead is None else logs.masked_fill_(is_dead, -math.inf)

    def _dead_tuples(self) -> Tensor | None:
        """Those that are forbidden or pass through an empty bin; `None` if there are none."""
        problem, cost = self._problem, self._formula.cost
        if not problem.has_empty_bins() and cost.amax() < math.inf:
            return None
        empty = unpack(problem.weights == 0, problem.cost.sizes)
        masks = [along(bins, axis, len(empty)) for axis, bins in enumerate(empty)]
        return functools.reduce(torch.logical_or, masks, cost == math.inf)


def aim_of(backend: Backend, needs: Needs | None = None) -> float:
    """The relative error to aim at."""
    least, most = _AIMS[backend.dtype]
    most = _LOOSEST_AIM_IN_WEIGHTS if needs is not None and needs.weights else most
    return min(max(_TOL_SHARE * backend.options.tolerance(backend.dtype), least), most)


def log_ratios(formula: PlanFormula) -> Tensor:
    """`⊕potentials − C/eps`, finite everywhere, for a `formula` whose logs are the potentials."""
    return exponents_of(formula).nan_to_num_(0).clamp_(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)


def resolves_bins(problem: Problem, targets: Tensor, dtype: torch.dtype, needs: Needs) -> bool:
    """Whether plans in `dtype` show the mass of every bin. Empty bins count if the weights need a gradient."""
    counted = pack([torch.ones_like(own) for own in unpack(targets, problem.cost.sizes)]) if needs.weights else None
    return bool(
        targets.masked_fill((problem.weights if counted is None else counted) == 0, 1).amin() >= LIGHTEST[dtype]
    )


def probe_for(weights: Tensor) -> Tensor:
    """Fixed random numbers, which push on every set of bins.

    A plan's own gradient hardly pushes on blocks that exchange almost no mass, yet the multipliers there are part of
    the gradient in the weights. The probe shows whether there are such blocks.
    """
    return to_device(np.random.default_rng(0).standard_normal((1, *weights.shape[1:])), weights)


def are_accurate(adjoint: Adjoint, targets: Tensor, aim: float) -> Tensor:
    """For each problem, whether its gradients hold. A NaN anywhere fails."""
    found, probed, targets = adjoint.found, adjoint.probed, in_dtype(targets, adjoint.net.dtype)
    response, residual = one_norms(found.solution * targets), one_norms(found.misfit * targets)
    rounding = torch.finfo(targets.dtype).eps * (adjoint.gross + response)
    holds = residual + rounding <= _ACCEPTED_AIMS * aim * adjoint.net
    holds &= (response <= _STEEPEST_RESPONSE * adjoint.gross) & (adjoint.net < math.inf)
    if probed is not None:
        allowed = _LARGEST_MISFIT * (found.solution.abs() + per_item(response, targets))
        fits = (found.misfit.abs() <= allowed) & (probed.misfit.abs() <= _LARGEST_MISFIT)
        holds &= (fits & (probed.solution.abs() <= _STEEPEST_RESPONSE)).flatten(1).all(1)
    return holds

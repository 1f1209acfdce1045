"""Damped Newton steps along a central path, which finish a small problem where sweeps are slow.

A kernel that is several bins wide hardly sees the scaling's fine detail, so sweeps take long to settle which bins are
empty. As in an interior point method, the condition `d·(K d − G) = 0` is relaxed to equal a *barrier*, which falls
toward 0. In the logarithm of `d` every condition is then smooth, and the objective need not be convex.

The damping makes a step an implicit Euler step of the sweeps' own flow, which it follows through long, flat drifts. So
a step is judged by how well the linearisation predicted it, not by whether the residual fell.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._problem.barycenter import LEAST_SCALING, SCALING, BarycenterIterate, BarycenterProblem, Sweeper
from .linear import Linearization, unknowns_of

_MOST_STEPS = 200
# A step counts as one iteration, plus the square of its unknowns over this, so that `max_iter` bounds the time.
_UNKNOWNS_OF_A_SWEEP = 300
# They follow each step, to measure it and to empty the bins that the barrier holds up.
_SWEEPS = 4
# The barrier starts by holding up about the error's mass, within these bounds, and falls by this factor in a full step.
_FIRST_MASS, _BARRIER_FACTOR = (1e-3, 1e-1), 10.0
# The damping starts at the error, or at most 1, and falls by this factor after a full step.
_DAMPING_FACTOR = 5.0
# The least damping, in roundings. It keeps the constants that the potentials are free to exchange from drifting.
_LEAST_DAMPING = 100.0
# A step is halved up to so many times, until the correction for its curvature is at most this share of it.
_HALVINGS, _CORRECTION = 8, 0.5


class _PathPoint(NamedTuple):
    """A state with its barrier. It `is_central` if the step that led to it was full and hardly damped."""

    state: Tensor
    log_barrier: Tensor
    damping: float
    is_central: bool


def finish(
    problem: BarycenterProblem, best: BarycenterIterate, sweep: Sweeper, tol: float, budget: int
) -> BarycenterIterate:
    """Improve one item within `budget` iterations."""
    if best.error <= tol:
        return best
    point, spent = _first_point(problem, best), best.iterations.clone()
    unknowns = unknowns_of(problem).flatten().nonzero()[:, 0]
    charge = 1 + len(unknowns) ** 2 // _UNKNOWNS_OF_A_SWEEP**2
    for _ in range(min(_MOST_STEPS, budget // (_SWEEPS + charge))):
        point = _step(problem, point, unknowns)
        found = sweep(problem, point.state, tol, _SWEEPS)
        spent += charge + found.iterations
        best = found if found.error < best.error else best
        if best.error <= tol:
            break
    return best._replace(iterations=spent)


def _first_point(problem: BarycenterProblem, found: BarycenterIterate) -> _PathPoint:
    """The state, with its empty bins raised to about where the barrier holds them."""
    state = found.state.clone()
    barrier = found.error.clamp(*_FIRST_MASS) * max(problem.contrast, torch.finfo(state.dtype).eps) / state.shape[-1]
    if problem.debias:
        smoothed = Linearization(problem, state, state.dtype).smoothed
        state[:, SCALING].clamp_(min=barrier / (smoothed + barrier.sqrt()))
    return _PathPoint(state, barrier.log(), min(float(found.error), 1.0), is_central=False)


def _step(problem: BarycenterProblem, point: _PathPoint, unknowns: Tensor) -> _PathPoint:
    """One step, which also lowers the barrier if the point is central."""
    here, state = _RelaxedConditions(problem, point.state, point.log_barrier), point.state
    fall = math.log(_BARRIER_FACTOR) * point.is_central
    residual, matrix = here.residuals.flatten()[unknowns], here.jacobian(unknowns)
    rhs = residual + fall * here.held.flatten()[unknowns]
    damping = max(point.damping, _LEAST_DAMPING * torch.finfo(state.dtype).eps)
    matrix.diagonal().add_(damping)
    solve = partial(torch.linalg.lu_solve, *torch.linalg.lu_factor_ex(matrix)[:2])
    step = -solve(rhs[:, None])[:, 0]

    lengths = 0.5 ** torch.arange(_HALVINGS + 1, dtype=state.dtype, device=state.device)[:, None]
    steps, log_barriers = lengths * step, point.log_barrier - fall * lengths[:, 0]
    reached = _RelaxedConditions(problem, _moved(state, unknowns, steps), log_barriers).residuals
    predicted = residual - lengths * (residual + damping * step)
    corrections = solve((predicted - reached.flatten(1)[:, unknowns]).mT).mT
    is_good = (corrections.norm(dim=1) <= _CORRECTION * steps.norm(dim=1)).tolist()
    if True not in is_good:
        return point._replace(damping=damping * 2**_HALVINGS, is_central=False)
    halvings = is_good.index(True)
    return _PathPoint(
        state=_moved(state, unknowns, (steps + corrections)[halvings, None]),
        log_barrier=log_barriers[halvings, None],
        damping=damping * 2 ** (halvings - 1) if halvings else damping / _DAMPING_FACTOR,
        is_central=not halvings and bool(damping * step.norm() <= rhs.norm() / 2),
    )


def _moved(state: Tensor, unknowns: Tensor, steps: Tensor) -> Tensor:
    """One state for each of the `steps`, which change the scaling's logarithm."""
    changes = steps.new_zeros(len(steps), *state.shape[1:])
    changes.flatten(1)[:, unknowns] = steps
    moved = state + changes
    moved[:, SCALING] = (state[:, SCALING] * changes[:, SCALING].exp()).clamp_(min=LEAST_SCALING[state.dtype])
    return moved


class _RelaxedConditions(Linearization):
    """With `log(d·K d) − log(d·G + barrier) = 0` as the scaling's condition, for one item at a batch of states.

    Attributes:
        held: Laid out like a state, the barrier's share of the second term.
    """

    def __init__(self, problem: BarycenterProblem, state: Tensor, log_barrier: Tensor) -> None:
        super().__init__(problem, state, state.dtype)
        log_scaling, log_barrier = self.scaling.log(), log_barrier[:, None, None]
        log_mass = (log_scaling + problem.mean(self.received)).logaddexp(log_barrier)
        self.residuals[:, SCALING] = log_scaling + self.smoothed.log() - log_mass
        self.held = torch.zeros_like(state)
        self.held[:, SCALING] = (log_barrier - log_mass).exp()
        self.smoothed_slope, self.mean_slope = torch.ones_like(log_mass), 1 - self.held[:, SCALING]

    def jacobian(self, unknowns: Tensor) -> Tensor:
        """Between the flat entries `unknowns`, with the scaling in logarithms."""
        units = torch.ones_like(self.state)
        units[:, SCALING] = self.scaling
        matrix = self.matrix(unknowns) * units.flatten()[unknowns]
        matrix.diagonal().add_(self.held.flatten()[unknowns])
        return matrix

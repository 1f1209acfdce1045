"""Finding a barycentre: sweeps with eps-scaling, and Newton's steps for the small problems that they leave."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.torch.barycenter.linear import MOST_UNKNOWNS, unknowns_of
from ..._backends.torch.barycenter.newton import finish
from ..._backends.torch.schedule import EpsSchedule
from ..._base.errors import report_failure
from ..._problem.barycenter import (
    POTENTIALS,
    SCALING,
    SKEW,
    BarycenterIterate,
    BarycenterProblem,
    Sweeper,
    log_zero_level,
)

# Sweeps with momentum manage a range of the cost so many times wider than transport's do from a cold start.
_WIDER = 8.0
# The first stage is rough, since detail that a wide kernel leaves in the scaling has to be undone. The later ones are
# not, since mass that they misplace takes ever longer to move.
_FIRST_TOL, _LATER_TOL, _STAGE_SWEEPS = 1e-2, 1e-3, 300
# About the time of Newton's steps on a small problem, in compiled sweeps.
_SWEEPS_BEFORE_NEWTON = 1000
# A stage that Newton's steps finish starts with this many sweeps.
_SWEEPS_BEFORE_STAGE_NEWTON = 50
# The backward pass needs the first error, and may spend so many iterations on it whatever `max_iter` was.
_NEEDED_ERROR, _REFINING_SWEEPS = 1e-4, 5000
# Nearly separate blocks magnify that error in the gradient, so a few more sweeps try for this one.
_WANTED_ERROR, _POLISHING_SWEEPS = 1e-5, 300
# A barycentre has settled once no more than this mass is left to move, which is about its error over the least gain.
_SETTLED_MASS = 5e-3
# Scaling `tol` to a small cost stops here, a thousand roundings in float64.
_LEAST_TOL = 2e-13

# Solves one stage, from its problem, a state, whether it is the first, and a budget of iterations.
_StageSolver = Callable[[BarycenterProblem, Tensor, bool, int], BarycenterIterate]


def find(problem: BarycenterProblem, sweep: Sweeper, tol: float, budget: int) -> BarycenterIterate:
    """Solve each item to `tol` within `budget` iterations."""

    def sweep_stage(stage: BarycenterProblem, state: Tensor, is_first: bool, most: int) -> BarycenterIterate:
        return sweep(stage, state, _FIRST_TOL if is_first else _LATER_TOL, min(_STAGE_SWEEPS, most))

    state, spent = _scale_eps(problem, sweep_stage, budget // 2)
    found = _converge(problem, state, sweep, tol, budget - spent)
    return found._replace(iterations=found.iterations + spent)


class Refined(NamedTuple):
    """The iterate to differentiate at. Unless it `has_settled`, it lacks detail that a wide kernel passes faintly."""

    iterate: BarycenterIterate
    has_settled: bool


def refine(problem: BarycenterProblem, state: Tensor, sweep: Sweeper, tol: float, on_failure: str) -> Refined:
    """A state that was found to a loose `tol` is first solved further."""
    budget = _REFINING_SWEEPS if tol > _NEEDED_ERROR else 1
    found = _converge(problem, state.contiguous(), sweep, min(tol, _NEEDED_ERROR), budget)
    if not (error := float(found.error.max())) <= _NEEDED_ERROR and tol > _NEEDED_ERROR:
        report_failure(
            f"The barycentre's gradient is inexact: it needs an error of {_NEEDED_ERROR:g}, but {error:.2g} is left. "
            "Bring eps nearer to the cost between neighbouring bins.",
            on_failure,
        )
    settled = _SETTLED_MASS * problem.least_gain if problem.debias else math.inf
    if error > _WANTED_ERROR and _WANTED_ERROR * problem.contrast <= settled:
        polished = _converge(problem, found.state, sweep, _WANTED_ERROR, _POLISHING_SWEEPS)
        found = polished if polished.error.max() < error else found
    return Refined(found, float(found.error.max()) * problem.contrast <= settled)


def _converge(problem: BarycenterProblem, state: Tensor, sweep: Sweeper, tol: float, budget: int) -> BarycenterIterate:
    """Solve at the problem's own `eps`, from this state."""
    # Sweeps measure in units of eps, in which a debiased objective is flat if all the cost is smaller than eps.
    unit = min(max(problem.contrast, _LEAST_TOL / tol), 1) if problem.debias and tol else 1
    found = sweep(problem, state, tol * unit, min(budget, _SWEEPS_BEFORE_NEWTON) if tol else budget)
    if tol and budget > 1 and not float(found.error.max()) <= tol * unit:
        _persist(problem, found, sweep, tol * unit, budget)
    return found._replace(error=(found.error / unit).maximum(_rounding(problem, found.state)))


def _rounding(problem: BarycenterProblem, state: Tensor) -> Tensor:
    """The marginal error that potentials of this size cannot show."""
    sizes = (problem.histograms * state[:, POTENTIALS].abs()).sum(-1).masked_fill_(problem.shares == 0, 0)
    return torch.finfo(state.dtype).eps * sizes.amax(-1)


def _persist(problem: BarycenterProblem, found: BarycenterIterate, sweep: Sweeper, tol: float, budget: int) -> None:
    """Spend the rest of the budget on the items that missed `tol`."""
    is_small = unknowns_of(problem).sum((1, 2)) <= MOST_UNKNOWNS
    for item in ((found.error > tol) & is_small).nonzero()[:, 0].tolist():
        one = slice(item, item + 1)
        alone, best = problem.select(one), found.select(one)
        best = finish(alone, best, sweep, tol, budget - int(best.iterations))
        _update(found, one, best if best.error <= tol else _follow_path(alone, best, sweep, tol, budget))
    missed = found.error > tol
    if missed.any() and (left := budget - int(found.iterations[missed].max())):
        more = sweep(problem.select(missed), found.state[missed], tol, left)
        _update(found, missed, more._replace(iterations=more.iterations + found.iterations[missed]))


def _follow_path(
    problem: BarycenterProblem, best: BarycenterIterate, sweep: Sweeper, tol: float, budget: int
) -> BarycenterIterate:
    """Start one item again, and solve every stage to `tol`.

    At a small `eps` the plans fall into nearly separate blocks. Mass that a rough stage left in the wrong one gets out
    only after a drift of the potentials that is too long for Newton's steps too.
    """

    def solve_stage(stage: BarycenterProblem, state: Tensor, _: bool, most: int) -> BarycenterIterate:
        found = sweep(stage, state, tol, min(_SWEEPS_BEFORE_STAGE_NEWTON, most))
        return finish(stage, found, sweep, tol, most - int(found.iterations))

    left = budget - int(best.iterations)
    state, spent = _scale_eps(problem, solve_stage, left * 3 // 4)
    if not spent:
        return best
    found = solve_stage(problem, state, False, left - spent)
    return (found if found.error < best.error else best)._replace(iterations=best.iterations + spent + found.iterations)


def _scale_eps(problem: BarycenterProblem, solve_stage: _StageSolver, budget: int) -> tuple[Tensor, int]:
    """A start for the problem's own `eps`, and the iterations that it took."""
    schedule = EpsSchedule(np.ones(1), np.array([sum(map(_finite_range, problem.logits)) / _WIDER]))
    state, spent = problem.start(), 0
    while 0 < schedule.left <= budget - spent:
        stage = replace(problem, logits=[logits / schedule.eps[0] for logits in problem.logits])
        found = solve_stage(stage, state, not spent, (budget - spent) // schedule.left)
        state, spent = found.state, spent + int(found.iterations.max())
        # The constants that the members are free to exchange would grow with each stage.
        means = (problem.histograms * state[:, POTENTIALS]).sum(-1, keepdim=True)
        state[:, POTENTIALS].sub_(means - problem.mean(means))
        state[:, SKEW].sub_(state[:, SKEW].mean(-1, keepdim=True))
        state, scaling = schedule.advance(state), state[:, SCALING]
        state[:, SCALING] = scaling
    return state, spent


def _finite_range(logits: Tensor) -> float:
    """The range of the entries that are not forbidden."""
    low, high = map(float, logits.aminmax())
    return high - (
        low if low > log_zero_level(logits) else float(logits.masked_fill(logits < log_zero_level(logits), high).min())
    )


def _update(found: BarycenterIterate, items: Tensor | slice, better: BarycenterIterate) -> None:
    for field, values in zip(found, better):
        field[items] = values

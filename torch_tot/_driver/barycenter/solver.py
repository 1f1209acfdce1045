"""Finding a barycentre: sweeps down a ladder of `eps`, and Newton's steps for the small problems that they leave."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._backends.torch.barycenter.linear import MOST_UNKNOWNS, unknowns_of
from ..._backends.torch.barycenter.newton import finish
from ..._problem.barycenter import POTENTIALS, SKEW, BarycenterIterate, BarycenterProblem, Sweeper, void

# The ladder starts where the cost's range is at most this many times eps, and eps falls by the factor at each stage.
_FIRST_RANGE, _FACTOR = 600.0, 3.0
# Costs further apart than these stages reach are as good as forbidden.
_MOST_STAGES = 25
# The first stage is rough, since detail that a wide kernel leaves in the scaling has to be undone. The later ones are
# not, since mass that they misplace takes ever longer to move.
_FIRST_TOL, _LATER_TOL, _STAGE_SWEEPS = 1e-2, 1e-3, 300
# About the time of Newton's steps on a small problem, in compiled sweeps.
_SWEEPS_BEFORE_NEWTON = 1000


def find(problem: BarycenterProblem, sweep: Sweeper, tol: float, budget: int) -> BarycenterIterate:
    """Solve each item to `tol` within `budget` iterations."""
    stages = math.ceil(math.log(max(sum(map(_spread, problem.logits)) / _FIRST_RANGE, 1), _FACTOR))
    state, spent = _descend(problem, sweep, min(stages, _MOST_STAGES, budget // 2), budget)
    found = sweep(problem, state, tol, min(budget - spent, _SWEEPS_BEFORE_NEWTON) if tol else budget - spent)
    if spent:
        found.iterations.add_(spent)
    if tol and not float(found.error.max()) <= tol:
        _persist(problem, found, sweep, tol, budget)
    # On a narrow range the potentials are too small for their rounding to matter.
    return found._replace(error=found.error.maximum(_rounding(problem, found.state))) if stages else found


def _rounding(problem: BarycenterProblem, state: Tensor) -> Tensor:
    """The marginal error that potentials of this size cannot show."""
    sizes = (problem.histograms * state[:, POTENTIALS].abs()).sum(-1).masked_fill_(problem.shares == 0, 0)
    return torch.finfo(state.dtype).eps * sizes.amax(-1)


def _persist(problem: BarycenterProblem, found: BarycenterIterate, sweep: Sweeper, tol: float, budget: int) -> None:
    """Spend the rest of the budget on the items that missed `tol`."""
    is_small = unknowns_of(problem).sum((1, 2)) <= MOST_UNKNOWNS
    for item in ((found.error > tol) & is_small).nonzero()[:, 0].tolist():
        one, left = slice(item, item + 1), budget - int(found.iterations[item])
        _update(
            found,
            one,
            finish(problem.select(one), BarycenterIterate(*(field[one] for field in found)), sweep, tol, left),
        )
    missed = found.error > tol
    if missed.any() and (left := budget - int(found.iterations[missed].max())):
        more = sweep(problem.select(missed), found.state[missed], tol, left)
        _update(found, missed, more._replace(iterations=more.iterations + found.iterations[missed]))


def _descend(problem: BarycenterProblem, sweep: Sweeper, stages: int, budget: int) -> tuple[Tensor, int]:
    """A start for the problem's own `eps`, and the iterations that it took: at most half the budget."""
    state, spent = problem.start(), 0
    for stage in range(stages, 0, -1):
        blurred = replace(problem, logits=[logits / _FACTOR**stage for logits in problem.logits])
        found = sweep(blurred, state, _LATER_TOL if spent else _FIRST_TOL, min(_STAGE_SWEEPS, budget // (2 * stages)))
        state, spent = found.state, spent + int(found.iterations.max())
        # The constants that the members are free to exchange would grow with each stage.
        means = (problem.histograms * state[:, POTENTIALS]).sum(-1, keepdim=True)
        state[:, POTENTIALS].sub_(means - problem.mean(means)).mul_(_FACTOR)
        state[:, SKEW].sub_(state[:, SKEW].mean(-1, keepdim=True)).mul_(_FACTOR)
    return state, spent


def _spread(logits: Tensor) -> float:
    """The range of the entries that are not forbidden."""
    low, high = map(float, logits.aminmax())
    return high - (low if low > void(logits) else float(logits.masked_fill(logits < void(logits), high).min()))


def _update(found: BarycenterIterate, items: Tensor | slice, better: BarycenterIterate) -> None:
    for field, values in zip(found, better):
        field[items] = values

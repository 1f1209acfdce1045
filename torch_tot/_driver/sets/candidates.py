"""Problems that compete for a place in a matching, each solved only as far as the choice needs.

The dual objective of any potentials is a lower bound on a problem's value. So the candidates are solved roughly, or
not at all, and only those that look best are finished, until the best are all finished.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._backends.constants import ROUGH_TOL
from ..._backends.torch.counts import sweep_work
from ..._base.tensors import to_host
from ..._problem.centering import CostBounds
from ..._problem.duals import Duals
from ..._problem.extension import extend_to_empty_bins
from ..._problem.masses import split_masses
from ..._problem.problem import Problem
from ..._problem.unreachable import unreachable_bins
from ..selection import Settings, select
from ..weights import Namer

# Bins of the candidates that are held at once.
BINS_AT_ONCE = 2**19
# Where a sweep of all candidates takes less work than this, one solve is quicker than a rough and a fine one.
_WORTH_TWO_SOLVES = 2**18
# Finishing adds about this many times eps·error to a value. Rivals within that are finished too, which saves rounds.
_ROOM = 2.0
# What a bound gives up of its terms' sizes, so that their rounding cannot lift it above the value.
_ROUNDING = 1e-12


class Candidates:
    """A flat batch of problems.

    Attributes:
        bounds: A lower bound on each value: exact once it is finished, and infinite where there is no plan.
        room: A guess at how much finishing would add to each.
        errors: The marginal error of each that has a plan, and 0 for the others.
        is_finished: Which are solved to the full tolerance, or known to have no plan.
    """

    def __init__(self, settings: Settings, problem: Problem, bounds: CostBounds, name: Namer) -> None:
        problem, self._masses, may_forbid = problem.detach(), None, bounds.may_forbid()
        if problem.rho is not None:
            problem, bounds, self._masses = split_masses(problem, bounds, name)
        bounds = bounds.for_each(len(problem))
        self._settings, self._problem, self._cost_bounds = settings, problem, bounds
        self._removed = bounds.removed(problem.weights)
        self._found: Duals | None = None
        self._values, self.errors = bounds.cost_min.clone(), torch.zeros_like(self._removed)
        self.is_finished = np.zeros(len(problem), np.bool_)
        if may_forbid:
            is_dead = (unreachable_bins(problem) & (problem.weights > 0)).flatten(1).any(1)
            self._values.masked_fill_(is_dead, math.inf)
            self.is_finished |= is_dead.numpy(force=True)
        options = settings.options
        if settings.exact:
            self._refresh()
        elif (
            options.tol != 0 and settings.tol < ROUGH_TOL and sweep_work(problem.cost, len(problem)) > _WORTH_TWO_SOLVES
        ):
            self._solve(replace(settings, options=options.for_a_bound(ROUGH_TOL)), np.flatnonzero(~self.is_finished))
        else:
            self.finish(np.arange(len(problem)))

    def finish(self, wanted: np.ndarray) -> None:
        """Solve the problems at these indices to the full tolerance."""
        index = wanted[~self.is_finished[wanted]]
        self._solve(self._settings, index)
        self.is_finished[index] = True

    def found(self, index: np.ndarray) -> Duals | None:
        """What was found for some finished problems; `None` unless each of them has a plan."""
        if self._found is None or not np.isfinite(self.bounds[index]).all():
            return None
        rows = torch.from_numpy(index).to(self._values.device)
        return type(self._found)(*(field[rows] for field in self._found))

    def share_bounds(self, solved: np.ndarray, groups: np.ndarray) -> None:
        """At eps=0, the potentials of some `solved` problems bound all in their group, which pay the same cost.

        The `groups` are runs of equal numbers, in increasing order.
        """
        assert self._found is not None
        solved = solved[np.isfinite(self.bounds[solved])]
        weights, values = self._problem.weights.flatten(1).numpy(force=True), self._values.numpy(force=True).copy()
        rows = torch.from_numpy(solved).to(self._values.device)
        potentials = (
            extend_to_empty_bins(self._problem.take(rows), self._found.potentials[rows]).flatten(1).numpy(force=True)
        )
        for group in np.unique(groups[solved]):
            run, own = (slice(*np.searchsorted(numbers, [group, group + 1])) for numbers in (groups, groups[solved]))
            with np.errstate(all="ignore"):
                cuts = weights[run] @ potentials[own].T - _ROUNDING * (weights[run] @ np.abs(potentials[own]).T)
            np.fmax(values[run], np.fmax.reduce(cuts, 1), out=values[run], where=~self.is_finished[run])
        self._values = torch.from_numpy(values).to(self._values.device)
        self._refresh()

    def _solve(self, settings: Settings, index: np.ndarray) -> None:
        if len(index):
            is_all, rows = len(index) == len(self._problem), torch.from_numpy(index).to(self._values.device)
            problem, bounds = (
                (self._problem, self._cost_bounds)
                if is_all
                else (self._problem.take(rows), self._cost_bounds.take(rows))
            )
            # Under a `max_iter`, a warm start would give the winners more iterations than were allowed.
            is_warm = not settings.exact and settings.options.max_iter is None
            start = self._found.potentials[rows] if is_warm and self._found is not None else None
            backend = select(settings, problem.cost, problem.weights.device)
            found = backend.solve(problem, bounds, start, settings is self._settings)
            self._store(rows, found, is_all)
        self._refresh()

    def _store(self, rows: Tensor, found: Duals, is_all: bool) -> None:
        self._found = found if is_all else placed(self._found, len(self._problem), rows, found)
        self._values[rows] = found.value.masked_fill(found.infeasible, math.inf)
        self.errors[rows] = found.error.masked_fill(found.infeasible, 0)

    def _refresh(self) -> None:
        values = self._values + self._removed
        ends = [values, values.addcmul(self._problem.eps, self.errors, value=_ROOM)]
        if self._masses is not None:
            ends = [torch.where(values < math.inf, self._masses.value(end), values) for end in ends]
        self.bounds, hoped = to_host(torch.stack(ends))
        self.is_finished |= self.bounds == math.inf
        self.room = np.subtract(hoped, self.bounds, out=np.zeros_like(hoped), where=~self.is_finished)


def placed(whole: Duals | None, count: int, rows: Tensor, part: Duals) -> Duals:
    """What was found for `count` problems, with `part` written at these rows. `None` stands for zeros."""
    if whole is None:
        whole = type(part)(*(field.new_zeros(count, *field.shape[1:]) for field in part))
    for own, field in zip(whole, part):
        own[rows] = field
    return whole

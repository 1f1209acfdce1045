"""Problems that compete for a place in a matching, each solved only as far as the choice needs.

The dual objective of any potentials is a lower bound on a problem's value. So the candidates are solved roughly, or
not at all, and only those that look best are finished, until the best are all finished.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backends.constants import ROUGH_TOL
from ..._backends.torch.counts import sweep_work
from ..._base.logspace import safe_log
from ..._base.tensors import pack, to_host, unpack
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
_RISE = 2.0
# What a bound gives up of its terms' sizes, so that their rounding cannot lift it above the value.
_ROUNDING = 1e-12


class Tangents(NamedTuple):
    """Lower bounds from solved problems on those that pay the same cost.

    Attributes:
        slopes: `(problems, 2, longest)`, in the cost's units.
        levels: `(problems, 2)`. With other weights on one axis, the value is at least its level plus `⟨slopes, them⟩`.
            At `eps=0` there are none: both axes may change, and the value is at least the sum of the two products.
    """

    slopes: np.ndarray
    levels: np.ndarray | None

    def at(self, problems: np.ndarray, axis: int, weights: np.ndarray) -> np.ndarray:
        """`(problems, histograms)`: one axis's share of the bounds for these `weights`, with any level."""
        slopes = self.slopes[problems, axis, : weights.shape[1]]
        with np.errstate(all="ignore"):
            products = (slopes - _ROUNDING * np.abs(slopes)) @ weights.T
        return products if self.levels is None else products + self.levels[problems, axis, None]


class Candidates:
    """A flat batch of problems. They start from rough solves, or if exact or lazy from the least that the cost allows.

    Attributes:
        bounds: A lower bound on each value: exact once it is finished, and infinite where there is no plan.
        expected_rise: A guess at how much finishing would add to each.
        errors: The marginal error of each that has a plan, and 0 for the others.
        is_finished: Which are solved to the full tolerance, or known to have no plan.
    """

    def __init__(
        self, settings: Settings, problem: Problem, bounds: CostBounds, name: Namer, *, is_lazy: bool = False
    ) -> None:
        problem, self._masses, may_forbid = problem.detach(), None, bounds.may_forbid
        if problem.rho is not None:
            problem, bounds, self._masses = split_masses(problem, bounds, name)
        bounds = bounds.for_each(len(problem))
        self._settings, self._problem, self._cost_bounds = settings, problem, bounds
        self._removed, self._eps = bounds.removed(problem.weights), to_host(problem.eps)
        self._found: Duals | None = None
        self._values, self.errors = bounds.cost_min.copy(), np.zeros(len(problem))
        self.is_finished = np.zeros(len(problem), np.bool_)
        if may_forbid:
            is_dead = (unreachable_bins(problem) & (problem.weights > 0)).flatten(1).any(1).numpy(force=True)
            self._values[is_dead], self.is_finished[is_dead] = math.inf, True
        if settings.exact or is_lazy:
            self._refresh()
        else:
            self.bound_roughly()

    def finish(self, wanted: np.ndarray) -> None:
        """Solve the problems at these indices to the full tolerance."""
        index = wanted[~self.is_finished[wanted]]
        self._solve(self._settings, index)
        self.is_finished[index] = True

    def found(self, index: np.ndarray) -> Duals | None:
        """What was found for some finished problems; `None` unless each of them has a plan."""
        if self._found is None or not np.isfinite(self.bounds[index]).all():
            return None
        return self._found.take(index)

    def bound_roughly(self) -> None:
        """Solve all that are not finished to a loose tolerance, or finish them if that saves nothing."""
        settings, index = self._settings, np.flatnonzero(~self.is_finished)
        if settings.exact:
            return
        is_large = sweep_work(self._problem.cost, len(self._problem)) > _WORTH_TWO_SOLVES
        if is_large and settings.options.tol != 0 and settings.tol < ROUGH_TOL:
            known = None if self._found is None else self._values.copy()
            self._solve(replace(settings, options=settings.options.for_a_bound(ROUGH_TOL)), index)
            if known is not None:
                self.raise_bounds(known)
        else:
            self.finish(index)

    def tangents(self, solved: np.ndarray) -> Tangents:
        """Those of some finished problems, which have plans and no `rho`."""
        assert self._found is not None
        problem, potentials = self._problem.take(solved), self._found.potentials[solved]
        if self._settings.exact:
            return Tangents(to_host(extend_to_empty_bins(problem, potentials)), None)
        potentials = potentials.masked_fill(problem.weights == 0, 0)
        logs = unpack(potentials + safe_log(problem.weights), problem.cost.sizes)
        fitted = -pack(problem.cost.log_kernel(logs, problem.eps).all_logsumexp((0, 1)))
        levels = (potentials * problem.weights).sum(2).flip(1)
        return Tangents(to_host(fitted * problem.eps[:, None, None]), to_host(levels * problem.eps[:, None]))

    def raise_bounds(self, cuts: np.ndarray) -> None:
        """Take other lower bounds on the centred values, one for each problem, where they are higher."""
        self._values = np.where(self.is_finished, self._values, np.fmax(self._values, cuts))
        self._refresh()

    def _solve(self, settings: Settings, index: np.ndarray) -> None:
        if len(index):
            rows = slice(None) if len(index) == len(self._problem) else index
            problem, bounds = self._problem.take(rows), self._cost_bounds.take(rows)
            # Under a `max_iter`, a warm start would give the winners more iterations than were allowed.
            is_warm = not settings.exact and settings.options.max_iter is None
            start = self._found.potentials[rows] if is_warm and self._found is not None else None
            backend = select(settings, problem.cost, problem.weights.device)
            self._store(rows, backend.solve(problem, bounds, start, settings is self._settings))
        self._refresh()

    def _store(self, rows: np.ndarray | slice, found: Duals) -> None:
        if isinstance(rows, slice):
            self._found = found
        elif self._found is None:
            self._found = found.placed(rows, len(self._problem))
        else:
            self._found.put(rows, found)
        self._values[rows] = np.where(found.infeasible, math.inf, found.value)
        self.errors[rows] = np.where(found.infeasible, 0.0, found.error)

    def _refresh(self) -> None:
        values = self._values + (0 if self._removed is None else self._removed)
        ends, masses = [values, values + _RISE * self._eps * self.errors], self._masses
        if masses is not None:
            ends = [np.where(values < math.inf, masses.value(end, masses.log_mass(end)), values) for end in ends]
        self.bounds, hoped = ends
        self.is_finished |= self.bounds == math.inf
        self.expected_rise = np.where(self.is_finished, 0.0, hoped - self.bounds)

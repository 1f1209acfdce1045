"""`eps=0`: choosing the exact solver, and attaching the subgradients to what it found.

The fastest solver that applies goes first: a closed form, the network simplex, HiGHS. Each hands on the problems whose
optimum its arithmetic cannot prove.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._backends.numba.loading import as_array, is_available, load, threads
from .._backends.scipy.certified import FINEST
from .._backends.scipy.linear_program import ExactDuals, solve_exactly
from .._base.limits import check_limit, limits
from .._base.tensors import Shape
from .._costs.grid import Grid
from .._gradients.subgradients import dense_parts
from .._problem.cost import Structured
from .._problem.problem import Problem

# A weight is off by this many spacings of its dtype, once it has been rounded and divided by a rounded sum.
_ROUNDINGS = 4
_INSTEAD = "Use tot.approximate(cost, marginals, delta=...) for a certified answer, or eps > 0"


def check_exact_size(cost: Tensor | Structured | None, sizes: Shape, count: int) -> None:
    """Refuse `count` exact problems that would take too long or not fit. `cost` is the user's own, if any."""
    entries = math.prod(sizes)
    check_limit("work_entries", count * sum(sizes), "The exact plans would have {} entries", "Use a smaller batch")
    if len(sizes) == 2 and not (isinstance(cost, Grid) and max(cost.shape) == sizes[0] and cost.power >= 1):
        _check_matrix(sizes)
    if entries > limits.lp_entries and not _is_for_the_core(sizes):
        check_limit("lp_entries", entries, "The exact linear program would have {} unknowns", _INSTEAD)


def _check_matrix(sizes: Shape) -> None:
    what = "On this cost, exact transport needs a matrix of {} entries"
    check_limit("work_entries", math.prod(sizes), what, "Use fewer bins or eps > 0")


def _is_for_the_core(sizes: Shape) -> bool:
    return len(sizes) == 2 and is_available()


@dataclass(frozen=True)
class Exact:
    """Exact transport to `tol`, of weights that came in `weights_dtype`."""

    tol: float
    weights_dtype: torch.dtype | None
    _handed_on: list[int] = field(default_factory=list, compare=False)

    def backend(self, problem: Problem) -> str:
        """The name of what solves this problem: "scipy" also once `find` has had to hand it any item."""
        return "compiled" if _is_for_the_core(problem.cost.sizes) and not self._handed_on else "scipy"

    def find(self, problem: Problem) -> ExactDuals:
        """Solve on plain tensors."""
        given = problem.weights
        spacing = max(torch.finfo(dtype).eps for dtype in (given.dtype, self.weights_dtype or given.dtype))
        route = _Route(self.tol, max(_ROUNDINGS * spacing, FINEST), self._handed_on)
        if given.is_cpu and given.dtype == torch.float64:
            return route.fastest(problem)
        weights = given.cpu().double()
        cost = problem.cost.with_tensors([tensor.cpu() for tensor in problem.cost.tensors])
        found = route.fastest(Problem(cost, weights / weights.sum(-1, keepdim=True), problem.eps.cpu()))
        return ExactDuals(*(t.to(given.dtype if t.is_floating_point() else t.dtype).to(given.device) for t in found))


@dataclass(frozen=True)
class _Route:
    """The solvers, for float64 weights on the CPU that may be off by the share `rounding`. Notes what HiGHS gets."""

    tol: float
    rounding: float
    handed_on: list[int]

    def fastest(self, problem: Problem) -> ExactDuals:
        """Solve by the first that applies."""
        if not _is_for_the_core(problem.cost.sizes):
            return _in_parts(self._by_highs, problem)
        core = load("exact.api")
        profiles = problem.cost.grid_profiles() or []
        long_axes = [profile for profile in profiles if len(profile) > 1]
        # An axis of one cell adds its only cost to every pair.
        is_line = len(long_axes) == 1 and not any(profile.any() for profile in profiles if len(profile) == 1)
        axis = core.convex_axis(as_array(long_axes[0])) if is_line else None
        if axis is None:
            return self._on_matrices(problem)
        solve = core.solve_circles if axis.is_circle else core.solve_lines
        return _completed(solve(axis, self._batch(problem), threads()), problem, self._on_matrices)

    def _on_matrices(self, problem: Problem) -> ExactDuals:
        _check_matrix(problem.cost.sizes)
        return _in_parts(self._by_simplex, problem)

    def _by_simplex(self, problem: Problem) -> ExactDuals:
        held = problem.cost.as_matrices()
        costs = as_array(problem.cost.dense() if held is None else held)
        optima = load("exact.api").solve_matrices(costs, self._batch(problem), threads(), limits.work_entries)
        return _completed(optima, problem, self._by_highs)

    def _by_highs(self, problem: Problem) -> ExactDuals:
        check_limit(
            "lp_entries",
            max(map(math.prod, problem.weights.count_nonzero(-1).tolist())),
            "These costs are too far apart in size for float64, and exact arithmetic would need {} unknowns",
            "Forbid tuples with +inf in place of huge costs, use eps > 0",
        )
        self.handed_on.append(len(problem))
        costs = problem.cost.dense().detach().expand(len(problem), *problem.cost.sizes)
        solve = partial(solve_exactly, tol=self.tol, rounding=self.rounding)
        return _joined(list(map(solve, costs, problem.weights.detach())))

    def _batch(self, problem: Problem) -> Any:
        weights, sizes = as_array(problem.weights), problem.cost.sizes
        return load("exact.api").Batch(weights, len(weights), *sizes, self.tol, self.rounding, int(limits.lp_entries))


_Solver = Callable[[Problem], ExactDuals]


def _in_parts(solve: _Solver, problem: Problem) -> ExactDuals:
    parts = dense_parts(problem.cost, len(problem))
    return solve(problem) if len(parts) == 1 else _joined([solve(problem.take(part)) for part in parts])


def _joined(duals: list[ExactDuals]) -> ExactDuals:
    return ExactDuals(*map(torch.cat, zip(*duals)))


def _completed(optima: Any, problem: Problem, slower: _Solver) -> ExactDuals:
    """The core's results, with those that it could not prove found by a `slower` solver."""
    outcome = ExactDuals(*(torch.from_numpy(getattr(optima, name)) for name in ExactDuals._fields))
    if not optima.is_proven.all():
        unproven = torch.from_numpy((~optima.is_proven).nonzero()[0])
        for whole, part in zip(outcome, slower(problem.take(unproven))):
            whole[unproven] = part
    return outcome

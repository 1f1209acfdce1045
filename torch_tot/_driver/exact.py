"""`eps=0`: choosing the exact solver.

The fastest solver that applies goes first: a closed form, an assignment, the network simplex, HiGHS. Each hands on the
problems whose optimum its arithmetic cannot prove.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .._backends.numba.loading import as_array, is_available, load, threads
from .._backends.scipy.certified import FINEST
from .._backends.scipy.linear_program import ExactDuals, solve_exactly
from .._base.limits import check_limit, limits
from .._base.tensors import Shape, pack, slices, split_cells, unpack
from .._costs.clouds import PointCloud
from .._costs.dense import Dense
from .._problem.cost import Cost
from .._problem.extension import LEFT_OUT
from .._problem.problem import Problem
from .occupied import on_occupied_bins

# A weight is off by this many spacings of its dtype, once it has been rounded and divided by a rounded sum.
_ROUNDINGS = 4
# A cost of up to this many entries is written out in full sooner than its empty bins are left out and put back.
_FEW_ENTRIES = 2**20
# The entries of costs that are written out at once, where each item has its own: enough to keep the threads busy.
_BUILT_AT_ONCE = 2**24
# Between points of up to so many dimensions, the core finds a distance again as quickly as it would read one.
_QUICK_DIMENSIONS = 4


def check_exact_size(sizes: Shape, count: int) -> None:
    """Refuse `count` exact problems whose plans would not fit. All other limits count the bins that have mass."""
    check_limit("work_entries", count * sum(sizes), "The exact plans would have {} entries", "Use a smaller batch")


def _is_for_the_core(sizes: Shape) -> bool:
    return len(sizes) == 2 and is_available()


@dataclass(frozen=True)
class Exact:
    """Exact transport to `tol`, of weights that came in `weights_dtype`.

    Attributes:
        is_whole: Whether the problems are the user's own, and not parts of them. It only words advice.
    """

    tol: float
    weights_dtype: torch.dtype | None
    is_whole: bool = False
    _handed_on: list[int] = field(default_factory=list, compare=False)

    def backend(self, problem: Problem) -> str:
        """The name of what solves this problem: "scipy" also once `find` has had to hand it any item."""
        return "compiled" if _is_for_the_core(problem.cost.sizes) and not self._handed_on else "scipy"

    def find(self, problem: Problem) -> ExactDuals:
        """Solve on plain tensors."""
        given = problem.weights
        spacing = max(torch.finfo(dtype).eps for dtype in (given.dtype, self.weights_dtype or given.dtype))
        route = _Route(self.tol, max(_ROUNDINGS * spacing, FINEST), self.is_whole, self._handed_on)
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
    is_whole: bool
    handed_on: list[int]

    def fastest(self, problem: Problem) -> ExactDuals:
        """Solve by the first that applies."""
        optima = self._in_closed_form(problem) if _is_for_the_core(problem.cost.sizes) else None
        return self._on_tuples(problem) if optima is None else _completed(optima, problem, self._on_tuples)

    def _in_closed_form(self, problem: Problem) -> Any:
        """The core's answer on a line or a circle where monotone plans are optimal; `None` for any other cost."""
        core, cost = load("exact.api"), problem.cost
        if isinstance(cost, PointCloud) and cost.tensors[0].shape[2] == 1 and cost.power >= 1:
            x, y = (as_array(points)[..., 0] for points in cost.tensors)
            return core.solve_samples(x, y, cost.power, self._batch(problem), threads())
        profiles = cost.grid_profiles() or []
        long_axes = [profile for profile in profiles if len(profile) > 1]
        # An axis of one cell adds its only cost to every pair.
        is_line = len(long_axes) == 1 and not any(profile.any() for profile in profiles if len(profile) == 1)
        if not is_line or (axis := core.convex_axis(as_array(long_axes[0]))) is None:
            return None
        return (core.solve_circles if axis.is_circle else core.solve_lines)(axis, self._batch(problem), threads())

    def _on_tuples(self, problem: Problem) -> ExactDuals:
        """By the solvers that read the cost of every tuple of occupied bins."""
        cost, counts = problem.cost, np.count_nonzero(as_array(problem.weights), axis=2)
        occupied, entries = _most_tuples(counts), math.prod(cost.sizes)
        if len(cost.sizes) == 2:
            what = "On this cost, exact transport needs a matrix of {} entries"
            check_limit("work_entries", occupied, what, "Use fewer bins with mass or eps > 0")
        if occupied > limits.lp_entries and not _is_for_the_core(cost.sizes):
            remedy = _instead(problem, is_whole=self.is_whole)
            check_limit("lp_entries", occupied, "The exact linear program would have {} unknowns", remedy)
        is_large = entries > limits.work_entries or entries > max(_FEW_ENTRIES, 2 * occupied)
        if is_large and occupied < entries and not _is_written_out(cost):
            return _in_parts(self._without_empty_bins, problem, math.prod(counts.max(0).tolist()))
        return self._in_full(problem, is_padded=False)

    def _without_empty_bins(self, problem: Problem) -> ExactDuals:
        smaller, bins = on_occupied_bins(problem)
        found, sizes = self._in_full(smaller, is_padded=True), problem.cost.sizes
        cells = torch.zeros_like(found.cells)
        for own, places, size in zip(bins, split_cells(found.cells, smaller.cost.sizes), sizes):
            cells = cells * size + own.gather(1, places)
        known = unpack(found.potentials.masked_fill(smaller.weights == 0, 0), smaller.cost.sizes)
        spread = [
            f.new_zeros(len(f), size).scatter_add_(1, own, f).masked_fill_(weights == 0, LEFT_OUT)
            for f, own, weights, size in zip(known, bins, unpack(problem.weights, sizes), sizes)
        ]
        padding = 0, sum(sizes) - cells.shape[1]
        cells, masses = (torch.nn.functional.pad(part, padding) for part in (cells, found.masses))
        return found._replace(potentials=pack(spread), cells=cells, masses=masses)

    def _in_full(self, problem: Problem, *, is_padded: bool) -> ExactDuals:
        """With all of its bins. The empty ones of a problem that `is_padded` come last and need no potentials."""
        cost = problem.cost
        if not _is_for_the_core(cost.sizes):
            return _written_out(self._by_highs, problem)
        solve = partial(self._by_assignment, is_padded=is_padded)
        is_quick = isinstance(cost, PointCloud) and cost.tensors[0].shape[2] <= _QUICK_DIMENSIONS
        return solve(problem) if is_quick else _written_out(solve, problem)

    def _by_assignment(self, problem: Problem, *, is_padded: bool) -> ExactDuals:
        core, cost, slower = load("exact.api"), problem.cost, partial(_written_out, self._by_simplex)
        weights = as_array(problem.weights)
        counts = (weights == weights[:, :, :1]).sum(2, dtype=np.int64)
        is_whole = counts == (np.count_nonzero(weights, axis=2) if is_padded else cost.sizes)
        is_uniform = is_whole.all(1) & (counts[:, 0] == counts[:, 1])
        if not is_uniform.any():
            return slower(problem)
        if isinstance(cost, PointCloud):
            rows = core.distance_rows(*map(as_array, cost.tensors), cost.power)
        else:
            rows = core.matrix_rows(as_array(cost.dense()))
        optima = core.solve_permutations(rows, counts[:, 0] * is_uniform, self._batch(problem), threads())
        return _completed(optima, problem, slower)

    def _by_simplex(self, problem: Problem) -> ExactDuals:
        costs, batch = as_array(problem.cost.dense()), self._batch(problem)
        optima = load("exact.api").solve_matrices(costs, batch, threads(), limits.work_entries)
        return _completed(optima, problem, self._by_highs)

    def _by_highs(self, problem: Problem) -> ExactDuals:
        check_limit(
            "lp_entries",
            _most_tuples(np.count_nonzero(as_array(problem.weights), axis=2)),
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


def _most_tuples(counts: np.ndarray) -> int:
    """Of any one item, given how many bins each has on each axis."""
    return math.prod(counts[np.log(counts.clip(min=1)).sum(1).argmax()].tolist())


def _instead(problem: Problem, *, is_whole: bool) -> str:
    """What serves a linear program that is too large."""
    cost, remedy = problem.cost, "fewer bins with mass or eps > 0"
    fits = len(problem) * math.prod(cost.sizes) <= limits.dense_entries
    if is_whole and fits and all(tensor.isfinite().all() for tensor in cost.tensors):
        return f"Use tot.approximate(cost, marginals, delta=...) for a certified answer, {remedy}"
    return f"Use {remedy}"


def _is_written_out(cost: Cost) -> bool:
    return isinstance(cost, Dense) or cost.as_matrices() is not None


def _written_out(solve: _Solver, problem: Problem) -> ExactDuals:
    """Solve on the cost as a `Dense` tensor, for a part of the batch at a time if each item needs its own."""

    def solve_part(part: Problem) -> ExactDuals:
        held = part.cost.as_matrices()
        return solve(replace(part, cost=Dense(part.cost.dense() if held is None else held)))

    if _is_written_out(problem.cost) or all(len(tensor) == 1 for tensor in problem.cost.tensors):
        return solve_part(problem)
    return _in_parts(solve_part, problem, math.prod(problem.cost.sizes))


def _in_parts(solve: _Solver, problem: Problem, entries: int) -> ExactDuals:
    """For a solver that builds so many `entries` for each item."""
    parts = slices(len(problem), _BUILT_AT_ONCE // entries)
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

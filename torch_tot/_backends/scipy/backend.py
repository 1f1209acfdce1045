"""`eps=0` on any number of marginals: the linear program over the bins that have mass, by HiGHS."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._base.limits import check_limit, limits
from ..._base.tensors import Shape, pack, slices, split_cells, unpack
from ..._costs.clouds import PointCloud
from ..._costs.dense import Dense
from ..._problem.centering import CostBounds
from ..._problem.cost import Cost
from ..._problem.duals import Duals, joined
from ..._problem.extension import LEFT_OUT
from ..._problem.problem import Problem
from ..interface import Backend
from .certified import FINEST
from .linear_program import solve_exactly
from .occupied import on_occupied_bins

# A weight is off by this many spacings of its dtype, once it has been rounded and divided by a rounded sum.
_WEIGHT_SPACINGS = 4
# A cost of up to this many entries is written out in full sooner than its empty bins are left out and put back.
_FEW_ENTRIES = 2**20
# The entries of costs that are written out at once, where each item has its own: enough to keep the threads busy.
_BUILT_AT_ONCE = 2**24

Solver = Callable[[Problem], Duals]


def check_exact_size(sizes: Shape, count: int) -> None:
    """Refuse `count` exact problems whose plans would not fit. All other limits count the bins that have mass."""
    check_limit("work_entries", count * sum(sizes), "The exact plans would have {} entries", "Use a smaller batch")


@dataclass
class ScipyBackend(Backend):
    """Exact transport. Past `solve`, its methods take float64 weights on the CPU.

    Attributes:
        weights_dtype: The coarsest dtype that the weights have been rounded to.
        is_whole: Whether the problems are the user's own, and not parts of them. It only words advice.
    """

    weights_dtype: torch.dtype
    is_whole: bool

    name = "scipy"

    @property
    def rounding(self) -> float:
        """The share of itself by which a weight may be off."""
        return max(_WEIGHT_SPACINGS * torch.finfo(self.weights_dtype).eps, FINEST)

    def solve(self, problem: Problem, bounds: CostBounds, start: Tensor | None, extends: bool | np.ndarray) -> Duals:
        return joined([self._on_the_host(part) for part in self.parts(problem, bounds)])

    def parts(self, problem: Problem, bounds: CostBounds) -> Iterator[Problem]:
        """The batch in consecutive parts, in which each problem between clouds has its own points."""
        cost = problem.cost
        if not isinstance(cost, PointCloud):
            yield problem
            return
        for part in slices(len(problem), len(problem) if cost.index is None else cost.gathered_at_once()):
            own = problem.take(part).gathered()
            yield replace(own, cost=own.cost.with_tensors([points.to(own.eps.dtype) for points in own.cost.tensors]))

    def _on_the_host(self, problem: Problem) -> Duals:
        given = problem.weights
        if given.is_cpu and given.dtype == torch.float64:
            return self.optima(problem)
        weights = given.cpu().double()
        cost = problem.cost.with_tensors([tensor.cpu() for tensor in problem.cost.tensors])
        found = self.optima(Problem(cost, weights / weights.sum(-1, keepdim=True), problem.eps.cpu()))
        assert found.cells is not None and found.masses is not None
        potentials, masses = (tensor.to(given.dtype).to(given.device) for tensor in (found.potentials, found.masses))
        return found._replace(potentials=potentials, cells=found.cells.to(given.device), masses=masses)

    def optima(self, problem: Problem) -> Duals:
        """By the solvers that read the cost of every tuple of occupied bins."""
        cost, counts = problem.cost, _occupied_bins(problem)
        occupied, entries = _most_tuples(counts), math.prod(cost.sizes)
        if len(cost.sizes) == 2:
            what = "On this cost, exact transport needs a matrix of {} entries"
            check_limit("work_entries", occupied, what, "Use fewer bins with mass or eps > 0")
        self.check_unknowns(problem, occupied)
        is_large = entries > limits.work_entries or entries > max(_FEW_ENTRIES, 2 * occupied)
        if is_large and occupied < entries and not _is_written_out(cost):
            return _in_parts(self._without_empty_bins, problem, math.prod(counts.max(0).tolist()))
        return self.in_full(problem, is_padded=False)

    def check_unknowns(self, problem: Problem, unknowns: int) -> None:
        """Refuse a problem that is too large for the first solver."""
        if unknowns > limits.lp_entries:
            what = "The exact linear program would have {} unknowns"
            check_limit("lp_entries", unknowns, what, _instead(problem, is_whole=self.is_whole))

    def _without_empty_bins(self, problem: Problem) -> Duals:
        smaller, bins = on_occupied_bins(problem)
        found, sizes = self.in_full(smaller, is_padded=True), problem.cost.sizes
        assert found.cells is not None and found.masses is not None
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

    def in_full(self, problem: Problem, *, is_padded: bool) -> Duals:
        """With all of its bins. The empty ones of a problem that `is_padded` come last and need no potentials."""
        return written_out(self.by_highs, problem)

    def by_highs(self, problem: Problem) -> Duals:
        """One problem at a time, on a cost that is written out."""
        check_limit(
            "lp_entries",
            _most_tuples(_occupied_bins(problem)),
            "These costs are too far apart in size for float64, and exact arithmetic would need {} unknowns",
            "Forbid tuples with +inf in place of huge costs, use eps > 0",
        )
        self.name = "scipy"
        costs = problem.cost.dense().detach().expand(len(problem), *problem.cost.sizes)
        solve = partial(solve_exactly, tol=self.options.tolerance(self.dtype), rounding=self.rounding)
        return joined(list(map(solve, costs, problem.weights.detach())))


def _occupied_bins(problem: Problem) -> np.ndarray:
    return np.count_nonzero(problem.weights.numpy(force=True), axis=2)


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


def written_out(solve: Solver, problem: Problem) -> Duals:
    """Solve on the cost as a `Dense` tensor, for a part of the batch at a time if each item needs its own."""

    def solve_part(part: Problem) -> Duals:
        held = part.cost.as_matrices()
        return solve(replace(part, cost=Dense(part.cost.dense() if held is None else held)))

    if _is_written_out(problem.cost) or all(len(tensor) == 1 for tensor in problem.cost.tensors):
        return solve_part(problem)
    return _in_parts(solve_part, problem, math.prod(problem.cost.sizes))


def _in_parts(solve: Solver, problem: Problem, entries: int) -> Duals:
    """For a solver that builds so many `entries` for each item."""
    parts = slices(len(problem), _BUILT_AT_ONCE // entries)
    return solve(problem) if len(parts) == 1 else joined([solve(problem.take(part)) for part in parts])

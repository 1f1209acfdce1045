"""The compiled core as a solver: what it can serve, and its calls on tensors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import working_dtype
from ..._costs.clouds import PointCloud
from ..._costs.markov.transitions import CloudRows, Means, Peaks
from ..._problem.barycenter import BarycenterIterate, BarycenterProblem
from ..._problem.big_m import range_without_big_m
from ..._problem.centering import CostBounds
from ..._problem.cost import Cost
from ..._problem.duals import Duals
from ..._problem.problem import Problem
from ..._problem.written_out import Adjoint, PlanFormula, Upstream
from ..constants import SINGLE_FLATNESS, SINGLE_TOL
from ..interface import Backend, Matched, Matchings
from ..options import Options
from ..torch.barycenter.adjoint import AdjointIterate, AdjointSweep
from . import clouds, many, written_out
from .barycenter_sweeps import solve_adjoint_compiled, sweep_compiled
from .cloud_rows import read_rows
from .loading import as_array, as_indices, contiguous, for_each, is_available, load, threads


def unsupported(cost: Cost | None, options: Options, device: torch.device) -> str | None:
    """Why the core does not serve this call, if it does not. Without a `cost`, the problem is a barycentre."""
    if options.grad == "unroll":
        return 'grad="unroll" differentiates PyTorch operations'
    if options.method != "auto":
        return f'it has method="auto" alone, not method="{options.method}"'
    if options.callback is not None:
        return "it calls no callback"
    if cost is not None and not cost.is_whole:
        return "it solves in one process, not over a group"
    if device.type != "cpu" or working_dtype(device) != torch.float64:
        return f"it runs on the CPU, but the inputs are on {device}"
    if cost is None or isinstance(cost, PointCloud) or cost.as_matrices() is not None or cost.grid_profiles():
        return None
    if not many.serves(cost):
        return "it lacks this kind of cost"
    return many.obstacle(cost) if is_available() else None


def items_of(problem: Problem, bounds: CostBounds, count: int) -> Any:
    """The core's `Items` for `count` items, each of which has its own problem and bounds or shares the only one."""
    numbers = np.empty((5, count))
    eps, low, cost_range, effective_range, finite_max = numbers
    for row, field in zip(
        numbers, (problem.eps, bounds.cost_min, bounds.cost_range, bounds.cost_range, bounds.finite_max)
    ):
        row[:] = field.numpy(force=True)
    rho, surveyed = np.empty((count, len(problem.cost.sizes))), bounds.cost_range.shape[0]
    rho[:] = math.inf if problem.rho is None else problem.rho.numpy(force=True)
    if all(tensor.shape[0] in (1, surveyed) for tensor in problem.cost.tensors):
        found = range_without_big_m(problem.cost, eps[:surveyed], cost_range[:surveyed])
        if found is not None:
            effective_range[:] = found
    return load().Items(eps, rho, low, cost_range, effective_range, finite_max, count)


class NumbaBackend(Backend):
    """One call solves a whole batch, each problem on its occupied bins and to its own end."""

    name = "compiled"
    extends = True

    def solve(self, problem: Problem, bounds: CostBounds, start: Tensor | None, extends: bool | np.ndarray) -> Duals:
        count, items = len(problem), items_of(problem, bounds, len(problem))
        given, stop = None if start is None else as_array(start), self.stop(len(problem.cost.sizes))
        if many.serves(problem.cost):
            return _duals_of(many.solve(problem, items, stop, self.precision(items), given, bool(np.any(extends))))
        weights, (numbers, firsts, seconds) = as_array(problem.weights), _consecutive_pairs(count)
        early = None if start is not None else _solve_tiny(problem, weights, items, stop)
        rest = slice(None) if early is None else np.flatnonzero(early.iterations == 0)
        listed = load().Listed(firsts[rest], seconds[rest], numbers[rest], len(numbers[rest]))
        if not listed.total:
            return _duals_of(early)
        spec, tensors = self._ground(problem, items, weights.reshape(2 * count, -1), count)
        places, wanted = np.zeros(2 * count, np.int64), np.empty((count, 2), np.bool_)
        wanted[:] = extends
        for end in (0, 1):
            if len(tensors[-end]) > 1:
                places[end::2] = numbers % len(tensors[-end])
        if isinstance(problem.cost, PointCloud):
            places = problem.cost.cloud_index(count).ravel()
        api, histograms = load(), self._histograms(problem, weights, places, wanted.ravel())
        found = api.solve(spec, histograms, items, stop, threads(), listed, api.NO_TABLES, given).listed
        for whole, part in zip(early or (), found):
            whole[rest] = part
        return _duals_of(early or found)

    def match(self, matchings: Matchings) -> Matched | None:
        """`None` if some item has no matching, or needs more than the core's matcher knows."""
        api, problem, bounds, sides = load(), matchings.problem, matchings.bounds, (matchings.first, matchings.second)
        split, sizes = len(matchings.first.weights), problem.cost.sizes
        weights = np.zeros((split + len(matchings.second.weights), max(sizes)))
        weights[:split, : sizes[0]], weights[split:, : sizes[1]] = (as_array(side.weights) for side in sides)
        masses = None if problem.rho is None else weights.sum(1)
        if bounds.shifts.numel() or (masses is not None and not _is_ordinary(problem, bounds, masses)):
            return None
        extends = np.empty(len(weights), np.bool_)
        extends[:split], extends[split:] = matchings.first.extends, matchings.second.extends
        places = np.concatenate([side.cost_index for side in sides])
        histograms = self._histograms(
            problem, weights if masses is None else weights / masses[:, None], places, extends
        )
        tables = _tables(matchings, masses)
        items, pairs = items_of(problem, bounds, tables.total), tables.order.size * tables.second.size
        listed = _self_terms(tables, len(weights) if matchings.with_self_terms else 0)
        spec, _ = self._ground(problem, items, weights, pairs + listed.total)
        found = api.solve(spec, histograms, items, self.stop(2), threads(), listed, tables)
        if not tables.is_possible.all():
            return None
        fields = map(np.concatenate, zip(found.matched, found.listed)) if listed.total else found.matched
        return Matched(tables.order, _duals_of(fields), matchings.with_self_terms)

    def cloud_means(self, rows: CloudRows, values: Tensor) -> Means | None:
        found = read_rows(rows, values, self.dtype) if values.shape[2] else None
        return None if found is None else Means(*found)

    def cloud_peaks(self, rows: CloudRows) -> Peaks | None:
        found = read_rows(rows, rows.logs.new_empty(*rows.logs.shape, 0), self.dtype)
        return None if found is None else Peaks(found[0], found[1][..., 0])

    def barycenter_sweeps(
        self, problem: BarycenterProblem, trial: Tensor, tol: float, budget: int
    ) -> BarycenterIterate:
        return sweep_compiled(problem, trial, tol, budget)

    def barycenter_adjoint(self, sweep: AdjointSweep, tol: float, budget: int) -> AdjointIterate:
        return solve_adjoint_compiled(sweep, tol, budget)

    def cost_vjp(self, problem: Problem, potentials: Tensor, grad_output: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ grad_output·value` in the cost's tensors; `None` if the core has no short way to it."""
        cost, matrices = problem.cost, problem.cost.as_matrices()
        if matrices is None and not isinstance(cost, PointCloud) and not many.serves(cost):
            return None
        if isinstance(cost, PointCloud):
            return clouds.gradients(problem, cost, potentials, grad_output, self.dtype)
        with np.errstate(divide="ignore"):
            logs = np.log(as_array(problem.weights)) + as_array(potentials)
        if many.serves(cost):
            return many.gradients(problem, logs, grad_output, self.dtype)
        eps, precision = for_each(problem.eps, len(logs)), np.float32 if self.dtype == torch.float32 else np.float64
        assert matrices is not None
        # NumPy asks for huge pages, whose first use takes a fraction of the time.
        out: np.ndarray = np.empty(matrices.shape, precision)
        load().weighted_plans(as_array(matrices), logs, eps, as_array(grad_output), out, threads())
        return [torch.from_numpy(out)]

    def plans(self, formula: PlanFormula) -> Tensor:
        return written_out.plans(formula)

    def plans_vjp(self, formula: PlanFormula, upstream: Upstream) -> Adjoint:
        # The backward pass of a large plan is matrix products, which PyTorch's BLAS does best.
        if formula.cost.ndim == 3 and math.prod(formula.shape[1:]) <= written_out.LANE_ENTRIES:
            return written_out.plans_vjp(formula, upstream)
        return super().plans_vjp(formula, upstream)

    def stop(self, axes: int) -> Any:
        """When to stop a problem of so many marginals."""
        stop = self.options.stop(self.dtype, axes)
        return load().Termination(stop.tol, min(stop.max_iter, 2**62), stop.fixed, stop.rough)

    def precision(self, items: Any) -> type:
        """That of the sweeps."""
        allows_single = self.dtype == torch.float32 and self.options.tolerance(self.dtype) >= SINGLE_TOL
        return (
            np.float32 if allows_single and (items.eps <= SINGLE_FLATNESS * items.effective_range).all() else np.float64
        )

    def _ground(self, problem: Problem, items: Any, weights: np.ndarray, problems: int) -> tuple[Any, Sequence[Tensor]]:
        """The core's ground for so many problems between these `weights`, and the tensors that its places index."""
        cost, matrices = problem.cost, problem.cost.as_matrices()
        if isinstance(cost, PointCloud):
            return clouds.kernel_of(cost, items, self.precision(items)), cost.tensors
        if matrices is not None:
            costs, precision, shared = as_array(matrices), self.precision(items), None
            if len(costs) == len(problem.eps) == 1 and load().is_worth_sharing(cost.sizes, weights, problems):
                shared = load().exponentiate(costs[0], float(items.eps[0]), float(items.effective_range[0]), precision)
            return load().matrices(costs, precision, shared), [matrices]
        profiles = [as_array(profile) for profile in cost.grid_profiles() or []]
        return load().grid(profiles, self.precision(items), items.eps.min()), cost.tensors

    def _histograms(self, problem: Problem, weights: np.ndarray, places: np.ndarray, extends: np.ndarray) -> Any:
        return load().Histograms(weights.ravel(), as_indices(places), extends, weights.shape[-1], *problem.cost.sizes)


def _solve_tiny(problem: Problem, weights: np.ndarray, items: Any, stop: Any) -> Any:
    """The duals of a huge batch of tiny matrices, with 0 iterations where unfinished; `None` for any other batch."""
    matrices = problem.cost.as_matrices()
    if matrices is None or problem.rho is not None or stop.is_fixed:
        return None
    if not load().are_tiny(len(problem), *problem.cost.sizes):
        return None
    return load().solve_tiny(as_array(matrices), weights, items, stop, threads())


def _consecutive_pairs(count: int) -> tuple[np.ndarray, ...]:
    """`k`, `2k` and `2k + 1`."""
    numbers = np.arange(count, dtype=np.int64)
    return numbers, 2 * numbers, 2 * numbers + 1


def _tables(matchings: Matchings, masses: np.ndarray | None) -> Any:
    api, first, second = load(), matchings.first, matchings.second
    later_rows = np.where(second.rows < 0, -1, second.rows + len(first.weights))
    return api.new_tables(
        first=api.SetSide(as_indices(first.rows), contiguous(first.prices), first.rows.shape[1]),
        second=api.SetSide(as_indices(later_rows), contiguous(second.prices), later_rows.shape[1]),
        terms=np.concatenate([first.terms, second.terms]),
        offsets=for_each(matchings.bounds.offset, len(later_rows)),
        masses=masses,
        extras=matchings.extras,
        shares_bins=matchings.shares_bins,
    )


def _self_terms(tables: Any, count: int) -> Any:
    """The first so many members against themselves, each under the setting of an item that has it."""
    members, items = np.arange(count, dtype=np.int64), np.zeros(count + 1, np.int64)
    for sets in (tables.first, tables.second) if count else ():
        items[sets.members] = np.arange(tables.total)[:, None]  # Padding writes to the spare last entry.
    return load().Listed(members, members, items, count)


def _is_ordinary(problem: Problem, bounds: CostBounds, masses: np.ndarray) -> bool:
    """Whether no member is empty, no bin can be cut off, and no marginal is a constraint that might not be met."""
    return (
        problem.rho is not None and masses.min() > 0 and not bounds.may_forbid() and bool(problem.rho.max() < math.inf)
    )


def _duals_of(arrays: Any) -> Duals:
    return Duals(*map(torch.from_numpy, arrays))

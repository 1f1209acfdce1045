"""The compiled core as a solver: what it can serve, and its calls on tensors."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import NUMPY_DTYPES, working_dtype
from ..._costs.clouds import PointCloud
from ..._costs.markov.transitions import CloudRows, Means, Peaks
from ..._problem.barycenter import BarycenterIterate, BarycenterProblem
from ..._problem.big_m import range_without_big_m
from ..._problem.centering import CostBounds
from ..._problem.cost import Cost
from ..._problem.duals import Duals
from ..._problem.problem import Problem
from ..._problem.written_out import Adjoint, AdjointSystem, PlanFormula, Upstream
from ..constants import ISOLATING_RANGE, SINGLE_FLATNESS, SINGLE_LIGHTEST
from ..interface import Backend, Matched, Matchings, Orders, Propagation, Slots
from ..options import Options
from ..torch.barycenter.adjoint import AdjointIterate, AdjointSweep
from . import clouds, grids, many, written_out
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
    return many.unsupported_size(cost) if is_available() else None


def items_of(problem: Problem, bounds: CostBounds, count: int) -> Any:
    """The core's `Items` for `count` items, each of which has its own problem and bounds or shares the only one."""
    eps, cost_min, cost_range, effective_range, finite_max = np.empty((5, count))
    eps[:], cost_min[:], finite_max[:] = problem.eps.numpy(force=True), bounds.cost_min, bounds.finite_max
    cost_range[:] = effective_range[:] = bounds.cost_range
    rho, measured = np.empty((count, len(problem.cost.sizes))), len(bounds.cost_range)
    rho[:] = math.inf if problem.rho is None else problem.rho.numpy(force=True)
    if (found := range_without_big_m(problem.cost, eps[:measured], bounds.cost_range)) is not None:
        effective_range[:] = found
    return load().Items(eps, rho, cost_min, cost_range, effective_range, finite_max, count)


class NumbaBackend(Backend):
    """One call solves a whole batch, each problem on its occupied bins and to its own end."""

    name = "compiled"
    extends = sweeps_points = True
    needs_unit_mass = False

    def solve(self, problem: Problem, bounds: CostBounds, start: Tensor | None, extends: bool | np.ndarray) -> Duals:
        api, cost, weights = load(), problem.cost, as_array(problem.weights)
        count, given = len(weights), None if start is None else as_array(start)
        items, wanted = items_of(problem, bounds, count), np.empty(weights.shape[:2], np.bool_)
        wanted[:] = extends
        precision = self._precision(items, weights, wanted)
        if many.serves(cost):
            return _duals_of(many.solve(problem, items, self._stop, precision, given, bool(wanted.any())))
        early = None if start is not None else _solve_tiny(problem, weights, items, self._stop)
        numbers = (
            np.arange(count, dtype=np.int64) if early is None else as_indices(np.flatnonzero(early.iterations == 0))
        )
        if not len(numbers):
            return _duals_of(early)
        spec = _kernel_spec(problem, items, precision, weights.reshape(2 * count, -1), count)
        histograms = api.Histograms(weights, _cost_index(cost, count), wanted, weights.shape[2], *cost.sizes)
        listed = api.Listed(2 * numbers, 2 * numbers + 1, numbers, len(numbers))
        found = api.solve(spec, histograms, items, self._stop, threads(), listed, api.NO_TABLES, given)
        for whole, part in zip(early or (), found):
            whole[numbers] = part
        return _duals_of(early or found)

    def match(self, matchings: Matchings) -> Matched | None:
        """`None` if some item has no matching, or needs more than the core's matcher knows."""
        api, problem, bounds, weights = load(), matchings.problem, matchings.bounds, as_array(matchings.weights)
        masses = None if problem.rho is None else weights.sum(1)
        if bounds.shifts is not None or (masses is not None and not _is_ordinary(problem, bounds, masses)):
            return None
        weights, tables = weights if masses is None else weights / masses[:, None], _tables(matchings, masses)
        cost_index, items = as_indices(matchings.cost_index), items_of(problem, bounds, tables.total)
        histograms = api.Histograms(weights, cost_index, matchings.extends, weights.shape[1], *problem.cost.sizes)
        listed = _self_terms(tables, len(weights) if matchings.with_self_terms else 0)
        precision, pairs = self._precision(items, weights, matchings.extends), tables.order.size * tables.second.size
        spec = _kernel_spec(problem, items, precision, weights, pairs + listed.total)
        found = api.solve(spec, histograms, items, self._stop, threads(), listed, tables)
        return Matched(tables.order, _duals_of(found), matchings.with_self_terms) if tables.is_possible.all() else None

    def assign(self, tables: np.ndarray, first: Slots, second: Slots) -> Orders:
        return Orders(*load().assign(contiguous(tables), _set_side(first), _set_side(second), threads()))

    def propagation(self, edges: Problem, per_item: int, potentials: Tensor, fitted: Tensor) -> Propagation | None:
        api, cost, power = load(), edges.cost, edges.cost.power if isinstance(edges.cost, PointCloud) else None
        if power is None and cost.as_matrices() is None:
            return None
        arrays = as_array(edges.weights), as_array(potentials), fitted.numpy(), _cost_index(cost, len(edges))
        eps = for_each(edges.eps, len(edges))[::per_item].copy()
        solved = api.Edges(*arrays, eps, per_item, max(cost.sizes), *cost.sizes)
        tree = api.MarginalPropagation(list(map(as_array, cost.tensors)), power, solved)
        return lambda route, marginals: tree.carry(route, marginals.numpy(), threads())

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
        eps, precision = for_each(problem.eps, len(logs)), NUMPY_DTYPES[self.dtype]
        assert matrices is not None
        # NumPy asks for huge pages, whose first use takes a fraction of the time.
        out: np.ndarray = np.empty(matrices.shape, precision)
        load().weighted_plans(as_array(matrices), logs, eps, as_array(grad_output), out, threads())
        return [torch.from_numpy(out)]

    def solve_adjoint(self, problem: Problem, system: AdjointSystem) -> Tensor | None:
        return grids.solve_adjoint(problem, system) if problem.cost.grid_profiles() else None

    def plans(self, formula: PlanFormula) -> Tensor:
        return written_out.plans(formula)

    def plans_vjp(self, formula: PlanFormula, upstream: Upstream) -> Adjoint:
        # The backward pass of a large plan is matrix products, which PyTorch's BLAS does best.
        if formula.cost.ndim == 3 and math.prod(formula.shape[1:]) <= written_out.LANE_ENTRIES:
            return written_out.plans_vjp(formula, upstream)
        return super().plans_vjp(formula, upstream)

    @cached_property
    def _stop(self) -> Any:
        options = self.options
        tol, max_iter = options.tolerance(self.dtype), min(options.iteration_limit(), 2**62)
        return load().Termination(tol, max_iter, options.tol == 0, options.is_rough)

    def _precision(self, items: Any, weights: np.ndarray, are_learned: np.ndarray) -> type:
        """That of the sweeps between some histograms, along the last axis of `weights`."""
        if not self.options.allows_single(self.dtype):
            return np.float64
        if (items.eps / SINGLE_FLATNESS > items.effective_range).any():
            return np.float64
        may_isolate = are_learned.any() and (items.effective_range / ISOLATING_RANGE > items.eps).any()
        return np.float64 if may_isolate and ((weights < SINGLE_LIGHTEST) & (weights > 0)).any() else np.float32


def _kernel_spec(problem: Problem, items: Any, precision: type, weights: np.ndarray, problems: int) -> Any:
    """The core's kernel for so many problems of two marginals, between histograms like the rows of `weights`."""
    api, cost, matrices = load(), problem.cost, problem.cost.as_matrices()
    if isinstance(cost, PointCloud):
        return clouds.kernel_of(cost, items, precision)
    if matrices is None:
        return api.grid([as_array(profile) for profile in cost.grid_profiles() or []], precision, items.eps.min())
    costs, shared = as_array(matrices), None
    if len(costs) == problem.eps.shape[0] == 1 and api.is_worth_sharing(cost.sizes, weights, problems):
        shared = api.exponentiate(costs[0], float(items.eps[0]), float(items.effective_range[0]), precision)
    return api.matrices(costs, precision, shared)


def _cost_index(cost: Cost, count: int) -> np.ndarray:
    """`(count, 2)`: for each end of each problem, where its cost or its points are in the cost's tensors."""
    if isinstance(cost, PointCloud):
        return cost.cloud_index(count)
    return (np.arange(2 * count, dtype=np.int64) // 2 % cost.tensors[0].shape[0]).reshape(count, 2)


def _solve_tiny(problem: Problem, weights: np.ndarray, items: Any, stop: Any) -> Any:
    """The duals of a huge batch of tiny matrices, with 0 iterations where unfinished; `None` for any other batch."""
    matrices = problem.cost.as_matrices()
    if matrices is None or problem.rho is not None or stop.is_fixed:
        return None
    if not load().are_tiny(len(problem), *problem.cost.sizes):
        return None
    return load().solve_tiny(as_array(matrices), weights, items, stop, threads())


def _set_side(slots: Slots) -> Any:
    return load().SetSide(as_indices(slots.members), contiguous(slots.prices), slots.members.shape[1])


def _tables(matchings: Matchings, masses: np.ndarray | None) -> Any:
    return load().new_tables(
        first=_set_side(matchings.first),
        second=_set_side(matchings.second),
        terms=matchings.member_costs,
        offsets=matchings.bounds.offset + np.zeros(len(matchings.first.members)),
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
    return problem.rho is not None and masses.min() > 0 and not bounds.may_forbid and bool(problem.rho.max() < math.inf)


def _duals_of(arrays: Any) -> Duals:
    return Duals(torch.from_numpy(arrays.potentials), arrays.value, arrays.error, arrays.iterations, arrays.infeasible)

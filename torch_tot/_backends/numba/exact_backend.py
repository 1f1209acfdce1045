"""`eps=0` between two marginals, in the compiled core.

The fastest solver that applies goes first: a closed form, an assignment, the network simplex, HiGHS. Each hands on the
problems whose optimum its arithmetic cannot prove.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.limits import limits
from ..._base.tensors import slices
from ..._costs.clouds import STORED_ENTRIES, PointCloud
from ..._costs.dense import Dense
from ..._costs.distances import FEW_DIMENSIONS
from ..._problem.centering import CostBounds
from ..._problem.cost import Cost
from ..._problem.duals import Duals
from ..._problem.problem import Problem
from ..scipy.backend import ScipyBackend, Solver, written_out
from . import clouds
from .loading import as_array, load, threads


class NumbaExactBackend(ScipyBackend):
    """It takes the name "scipy" once it has had to hand a problem on to HiGHS."""

    name = "compiled"

    def parts(self, problem: Problem, bounds: CostBounds) -> Iterator[Problem]:
        """Clouds of many dimensions become matrices."""
        cost = problem.cost
        is_embedding = isinstance(cost, PointCloud) and cost.dim > FEW_DIMENSIONS and problem.weights.is_cpu
        if not (is_embedding and isinstance(cost, PointCloud) and cost.take(slice(1)).is_storable()):
            yield from super().parts(problem, bounds)
            return
        # Between clouds that lie apart, the plan hangs on digits far below the costs' size.
        if self.options.allows_single(self.dtype) and not bounds.cost_min.any():
            problem = replace(problem, cost=cost.in_single_if_enough(bounds.cost_range, bounds.cost_range))
        for part in slices(len(problem), STORED_ENTRIES // math.prod(cost.sizes) if cost.count > 1 else len(problem)):
            own = problem.take(part)
            assert isinstance(own.cost, PointCloud)
            yield replace(own, cost=Dense(clouds.matrices(own.cost)))

    def optima(self, problem: Problem) -> Duals:
        found = self._in_closed_form(problem)
        return super().optima(problem) if found is None else _completed(found, problem, super().optima)

    def check_unknowns(self, problem: Problem, unknowns: int) -> None:
        """The core takes any matrix that fits."""

    def in_full(self, problem: Problem, *, is_padded: bool) -> Duals:
        solve = partial(self._by_assignment, is_padded=is_padded)
        # In few dimensions, the core finds a distance again as quickly as it would read one.
        is_quick = isinstance(problem.cost, PointCloud) and problem.cost.dim <= FEW_DIMENSIONS
        return solve(problem) if is_quick else written_out(solve, problem)

    def cells_vjp(self, cost: Cost, needs: Sequence[bool], cells: Tensor, masses: Tensor) -> list[Tensor]:
        if not (isinstance(cost, PointCloud) and cells.is_cpu and masses.dtype == torch.float64):
            return super().cells_vjp(cost, needs, cells, masses)
        dtype = torch.promote_types(*(points.dtype for points in cost.tensors))
        ends = [as_array(points.to(dtype)) for points in cost.tensors]
        found = load("exact.api").points_vjp(
            ends, cost.cloud_index(len(cells)), needs, cost.power, as_array(cells), as_array(masses)
        )
        return [torch.from_numpy(own).to(t.dtype) for own, t, need in zip(found, cost.tensors, needs) if need]

    def _in_closed_form(self, problem: Problem) -> Any:
        """The core's answer on a line or a circle where monotone plans are optimal; `None` for any other cost."""
        core, cost = load("exact.api"), problem.cost
        if isinstance(cost, PointCloud) and cost.dim == 1 and cost.power >= 1:
            x, y = (as_array(points)[..., 0] for points in cost.tensors)
            return core.solve_samples(x, y, cost.power, self._batch(problem), threads())
        profiles = cost.grid_profiles() or []
        long_axes = [profile for profile in profiles if len(profile) > 1]
        # An axis of one cell adds its only cost to every pair.
        is_line = len(long_axes) == 1 and not any(profile.any() for profile in profiles if len(profile) == 1)
        if not is_line or (axis := core.convex_axis(as_array(long_axes[0]))) is None:
            return None
        return (core.solve_circles if axis.is_circle else core.solve_lines)(axis, self._batch(problem), threads())

    def _by_assignment(self, problem: Problem, *, is_padded: bool) -> Duals:
        core, cost, slower = load("exact.api"), problem.cost, partial(written_out, self._by_simplex)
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

    def _by_simplex(self, problem: Problem) -> Duals:
        costs, batch = as_array(problem.cost.dense()), self._batch(problem)
        optima = load("exact.api").solve_matrices(costs, batch, threads(), limits.work_entries)
        return _completed(optima, problem, self.by_highs)

    def _batch(self, problem: Problem) -> Any:
        weights, sizes, tol = as_array(problem.weights), problem.cost.sizes, self.options.tolerance(self.dtype)
        return load("exact.api").Batch(weights, len(weights), *sizes, tol, self.rounding, int(limits.lp_entries))


def _completed(optima: Any, problem: Problem, slower: Solver) -> Duals:
    """The core's results, with those that it could not prove found by a `slower` solver."""
    potentials, cells, masses = map(torch.from_numpy, (optima.potentials, optima.cells, optima.masses))
    found = Duals(potentials, optima.value, optima.error, optima.iterations, optima.infeasible, cells, masses)
    if len(unproven := np.flatnonzero(~optima.is_proven)):
        found.put(unproven, slower(problem.take(unproven)))
    return found

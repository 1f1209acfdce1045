"""The compiled core as a solver: what it can serve, and its calls on tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._costs.clouds import FEW_DIMENSIONS, Clouds
from .._problem.outcome import Outcome
from .._problem.problem import Problem
from .._problem.survey import Survey
from .._solvers.masks import unmasked_spread
from . import many
from .compiled import as_array, contiguous, for_each, import_failure, is_available, load, threads
from .options import Options

# Float32 sweeps serve float32 results from this tolerance, while eps is at most this many times the cost's range.
# Beyond that their rounding would show in the value.
_SINGLE_TOL, _FLAT = 4e-5, 4.0


def obstacle(problem: Problem, options: Options, *, must_be_faster: bool) -> str | None:
    """Why the core does not solve this problem, if it does not."""
    if options.grad == "unroll":
        return 'grad="unroll" differentiates PyTorch operations'
    if options.method != "auto":
        return f'it has method="auto" alone, not method="{options.method}"'
    if options.callback is not None:
        return "it calls no callback"
    if not problem.weights.is_cpu or problem.weights.dtype != torch.float64:
        return f"it runs on the CPU, but the inputs are on {problem.weights.device}"
    if many.serves(problem.cost):
        if import_failure() is None and (reason := many.obstacle(problem.cost)):
            return reason
    elif (
        not isinstance(problem.cost, Clouds)
        and problem.cost.as_matrices() is None
        and problem.cost.grid_profiles() is None
    ):
        return "it lacks this kind of cost"
    return None if must_be_faster and is_available() else import_failure()


def items_of(problem: Problem, survey: Survey, count: int) -> Any:
    """The core's `Items` for `count` items, each of which has its own problem and survey or shares the only one."""
    low, spread, ceiling = (for_each(field, count) for field in (survey.low, survey.spread, survey.ceiling))
    eps, is_aligned = as_array(problem.eps), all(len(t) in (1, len(survey.spread)) for t in problem.cost.tensors)
    unmasked = unmasked_spread(problem.cost, eps, spread[: len(survey.spread)]) if is_aligned else None
    return load().Items(
        eps=for_each(problem.eps, count),
        rho=np.full((count, len(problem.cost.sizes)), math.inf)
        if problem.rho is None
        else for_each(problem.rho, count),
        low=low,
        spread=spread,
        unmasked=spread if unmasked is None else np.resize(unmasked, count),
        ceiling=ceiling,
        total=count,
    )


class Slots(NamedTuple):
    """One side of a batch of pairs of sets.

    Attributes:
        weights: Its members, `(count, n)`. Each has one of the `terms`, which its pairs pay, and one of the `places`.
        rows: `(items, size)`: the member in each slot, or -1. `prices` has the same shape.
    """

    weights: Tensor
    rows: np.ndarray
    prices: np.ndarray
    terms: np.ndarray
    places: np.ndarray


class Table(NamedTuple):
    """Matchings to find. `problem` has the costs at the members' places, and `survey` is for each item or for all."""

    problem: Problem
    survey: Survey
    first: Slots
    second: Slots
    extras: np.ndarray | None
    shares_bins: bool


class Matched(NamedTuple):
    """For each first slot its partner or -1, and the outcome of the matched pairs."""

    partners: np.ndarray
    outcome: Outcome


@dataclass(frozen=True)
class Core:
    """The core under one call's options, for results in `dtype`. It takes plain tensors."""

    options: Options
    dtype: torch.dtype

    def solve(self, problem: Problem, survey: Survey, start: Tensor | None, completes: bool) -> Outcome:
        """Solve a surveyed batch. Empty bins get their potentials only if it `completes`."""
        count, items = len(problem), items_of(problem, survey, len(problem))
        given, goal = None if start is None else as_array(start), self.goal(len(problem.cost.sizes))
        if many.serves(problem.cost):
            return _outcome(many.solve(problem, items, goal, self.precision(items), given, completes))
        ground, tensors = self._ground(problem, items, may_store=True)
        places = np.stack([np.arange(count) % len(tensors[end]) for end in (0, -1)], 1).ravel()
        histograms = self._histograms(problem, as_array(problem.weights), places, np.full(2 * count, completes))
        return _outcome(load().solve(ground, histograms, items, goal, threads(), given))

    def match(self, table: Table) -> Matched | None:
        """The best matchings in one call; `None` if some item has none, or needs more than the core's matcher knows."""
        problem, survey, sides = table.problem, table.survey, (table.first, table.second)
        api, (count, _), split = load(), table.first.rows.shape, len(table.first.weights)
        weights = np.zeros((split + len(table.second.weights), max(problem.cost.sizes)))
        for side, block in zip(sides, (weights[:split], weights[split:])):
            block[:, : side.weights.shape[1]] = side.weights.numpy(force=True)
        masses = None if problem.rho is None else weights.sum(1)
        if survey.shifts.numel() or (masses is not None and not _is_ordinary(problem, survey, masses)):
            return None
        items = items_of(problem, survey, count)
        places = np.concatenate([side.places for side in sides])
        completes = np.repeat([side.weights.requires_grad for side in sides], [len(side.weights) for side in sides])
        histograms = self._histograms(
            problem, weights if masses is None else weights / masses[:, None], places, completes
        )
        later_rows = np.where(table.second.rows < 0, -1, table.second.rows + split)
        tables = api.new_tables(
            first=api.Sets(contiguous(table.first.rows), contiguous(table.first.prices), table.first.rows.shape[1]),
            second=api.Sets(contiguous(later_rows), contiguous(table.second.prices), later_rows.shape[1]),
            terms=np.concatenate([side.terms for side in sides]),
            offsets=for_each(survey.offset, count),
            masses=masses,
            extras=table.extras,
            shares_bins=table.shares_bins,
        )
        ground, _ = self._ground(problem, items, may_store=False)
        found = api.match_sets(ground, histograms, items, self.goal(2), threads(), tables)
        return Matched(tables.partners, _outcome(found)) if tables.is_possible.all() else None

    def gradients(self, problem: Problem, potentials: Tensor, upstream: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ upstream·value` in the cost's tensors; `None` if the core has no short way to it."""
        cost, matrices = problem.cost, problem.cost.as_matrices()
        has_points = isinstance(cost, Clouds) and cost.tensors[0].shape[2] <= FEW_DIMENSIONS
        if (matrices is None and not has_points and not many.serves(cost)) or not is_available():
            return None
        with np.errstate(divide="ignore"):
            logs = np.log(as_array(problem.weights)) + as_array(potentials)
        if many.serves(cost):
            return many.gradients(problem, logs, upstream, self.dtype)
        eps, precision = for_each(problem.eps, len(logs)), np.float32 if self.dtype == torch.float32 else np.float64
        if matrices is not None:
            # NumPy asks for huge pages, whose first use takes a fraction of the time.
            out: np.ndarray = np.empty(matrices.shape, precision)
            load().weighted_plans(as_array(matrices), logs, eps, as_array(upstream), out, threads())
            return [torch.from_numpy(out)]
        assert isinstance(cost, Clouds)
        clouds, own = list(map(as_array, cost.tensors)), [logs[:, axis, :size] for axis, size in enumerate(cost.sizes)]
        pulls = load().pulls(clouds, own, cost.power, eps, precision, threads())
        return [torch.from_numpy(pull).mul_(upstream[:, None, None]) for pull in pulls]

    def goal(self, axes: int) -> Any:
        """When to stop a problem of so many marginals."""
        stopping = self.options.stopping(self.dtype, axes)
        return load().Goal(stopping.tol, min(stopping.max_iter, 2**62), stopping.fixed)

    def precision(self, items: Any) -> type:
        """That of the sweeps."""
        allows_single = self.dtype == torch.float32 and self.options.tolerance(self.dtype) >= _SINGLE_TOL
        return np.float32 if allows_single and (items.eps <= _FLAT * items.unmasked).all() else np.float64

    def _ground(self, problem: Problem, items: Any, *, may_store: bool) -> tuple[Any, Sequence[Tensor]]:
        """The core's ground, and the tensors that its places index."""
        cost, matrices = problem.cost, problem.cost.as_matrices()
        if isinstance(cost, Clouds):
            if not (may_store and cost.is_storable() and cost.tensors[0].shape[2] > FEW_DIMENSIONS):
                ground = load().clouds if cost.has_storable_kernel() else load().tiled_clouds
                return ground(*map(as_array, cost.tensors), cost.power, self.precision(items)), cost.tensors
            matrices = cost.dense()
        if matrices is not None:
            return load().matrices(as_array(matrices), self.precision(items)), [matrices]
        profiles = [as_array(profile) for profile in cost.grid_profiles() or []]
        return load().grid(profiles, self.precision(items), items.eps.min()), cost.tensors

    def _histograms(self, problem: Problem, weights: np.ndarray, places: np.ndarray, completes: np.ndarray) -> Any:
        return load().Histograms(weights.ravel(), places, completes, weights.shape[-1], *problem.cost.sizes)


def _is_ordinary(problem: Problem, survey: Survey, masses: np.ndarray) -> bool:
    """Whether no member is empty, no bin can be cut off, and no marginal is a constraint that might not be met."""
    return (
        problem.rho is not None and masses.min() > 0 and not survey.may_forbid() and bool(problem.rho.max() < math.inf)
    )


def _outcome(arrays: Any) -> Outcome:
    return Outcome(*map(torch.from_numpy, arrays))

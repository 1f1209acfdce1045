"""The compiled core as a solver: what it can serve, and its calls on tensors."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._problem.outcome import Outcome
from .._problem.problem import Problem
from .._problem.survey import Survey
from .._solvers.masks import unmasked_spread
from .compiled import as_array, for_each, import_failure, is_available, load, threads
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
    if problem.cost.as_matrices() is None and problem.cost.grid_profiles() is None:
        return f"it takes two marginals on a matrix or a Grid, but this cost joins {len(problem.cost.sizes)}"
    return None if must_be_faster and is_available() else import_failure()


def items_of(problem: Problem, survey: Survey, count: int) -> Any:
    """The core's `Items` for `count` items, each of which has its own problem and survey or shares the only one."""
    low, spread, ceiling = (for_each(field, count) for field in (survey.low, survey.spread, survey.ceiling))
    unmasked = unmasked_spread(problem, survey.spread)
    return load().Items(
        eps=for_each(problem.eps, count),
        rho=np.full((count, len(problem.cost.sizes)), math.inf)
        if problem.rho is None
        else for_each(problem.rho, count),
        low=low,
        spread=spread,
        unmasked=spread if unmasked is None else for_each(unmasked, count),
        ceiling=ceiling,
        total=count,
    )


class Slots(NamedTuple):
    """One side of a batch of pairs of sets, `(items, size)`: each slot's histogram or -1, and its price when alone."""

    members: np.ndarray
    prices: np.ndarray


class Matched(NamedTuple):
    """For each first slot its partner or -1, whether each item has a matching, and the matched pairs' outcome."""

    partners: np.ndarray
    is_possible: np.ndarray
    outcome: Outcome | None


@dataclass(frozen=True)
class Core:
    """The core under one call's options, for results in `dtype`. It takes plain tensors."""

    options: Options
    dtype: torch.dtype

    def solve(self, problem: Problem, survey: Survey, start: Tensor | None) -> Outcome:
        """Solve a surveyed batch."""
        count, items = len(problem), items_of(problem, survey, len(problem))
        places = np.stack([np.arange(count) % len(problem.cost.tensors[end]) for end in (0, -1)], 1)
        histograms = self._histograms(problem, problem.weights, places.ravel(), np.ones(2 * count, np.bool_))
        given = None if start is None else as_array(start)
        return _outcome(load().solve(self._ground(problem, items), histograms, items, self.goal(2), threads(), given))

    def gradients(self, problem: Problem, potentials: Tensor, upstream: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ upstream·value` in a matrix; `None` for another cost."""
        matrices = problem.cost.as_matrices()
        if matrices is None or not is_available():
            return None
        out = torch.empty(matrices.shape, dtype=self.dtype)
        with np.errstate(divide="ignore"):
            logs = np.log(as_array(problem.weights)) + as_array(potentials)
        eps = for_each(problem.eps, len(logs))
        load().weighted_plans(as_array(matrices), logs, eps, as_array(upstream), out.numpy(), threads())
        return [out]

    def goal(self, axes: int) -> Any:
        """When to stop a problem of so many marginals."""
        stopping = self.options.stopping(self.dtype, axes)
        return load().Goal(stopping.tol, min(stopping.max_iter, 2**62), stopping.fixed)

    def precision(self, items: Any) -> type:
        """That of the sweeps."""
        allows_single = self.dtype == torch.float32 and self.options.tolerance(self.dtype) >= _SINGLE_TOL
        return np.float32 if allows_single and (items.eps <= _FLAT * items.unmasked).all() else np.float64

    def _ground(self, problem: Problem, items: Any) -> Any:
        if (matrices := problem.cost.as_matrices()) is not None:
            return load().matrices(as_array(matrices), self.precision(items))
        return load().grid([as_array(profile) for profile in problem.cost.grid_profiles() or []])

    def _histograms(self, problem: Problem, weights: Tensor, places: np.ndarray, completes: np.ndarray) -> Any:
        return load().Histograms(as_array(weights).ravel(), places, completes, weights.shape[-1], *problem.cost.sizes)


def _outcome(arrays: Any) -> Outcome:
    return Outcome(*map(torch.from_numpy, arrays))

"""The way to the compiled core: what it can serve, and tensors as the arrays that it takes.

Importing the core imports Numba, so that waits for its first use.
"""

import functools
import os
import warnings
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._problem.cost import Cost
from .._problem.outcome import Outcome
from .._problem.problem import Problem
from .._problem.survey import Survey
from .options import Options

# Float32 sweeps serve float32 results from this tolerance, while eps is at most this many times the cost's range.
# Beyond that their rounding would show in the value.
_SINGLE_TOL, _FLAT = 4e-5, 4.0

_FIRST_PROCESS = os.getpid()


@functools.cache
def _imported() -> ModuleType | Exception:
    try:
        from .._compiled import api
    except Exception as error:  # A Numba that does not fit its NumPy or LLVM fails in many ways.
        return error
    return api


@functools.cache
def _warn_once(reason: str) -> None:
    warnings.warn(f"{reason}, so torch_tot solves in PyTorch operations, which is much slower.", RuntimeWarning, 2)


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
    if isinstance(failure := _imported(), Exception):
        reason = f"Numba failed to import ({type(failure).__name__}: {failure})"
        if must_be_faster:
            _warn_once(reason)
        return reason
    return None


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
        call = self._arguments(problem.cost, problem.weights, problem.eps, survey)
        return _outcome(_api().solve(*call, None if start is None else start.detach().numpy()))

    def match(
        self, ground: Problem, survey: Survey, members: Tensor, sides: list[Slots], terms: np.ndarray, extras: Any
    ) -> Matched:
        """The best matchings of sets of `members`. `ground` and `survey` have one item, or one a pair of sets."""
        api, count = _api(), len(sides[0].members)
        first, second = (api.Sets(_dense(side.members), _dense(side.prices), side.members.shape[1]) for side in sides)
        tables = api.new_tables(first, second, terms, None if extras is None else _dense(extras))
        found = api.match_sets(*self._arguments(ground.cost, members, ground.eps, survey, count), tables)
        return Matched(tables.partners, tables.is_possible, _outcome(found))

    def gradients(self, problem: Problem, potentials: Tensor, upstream: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ upstream·value` in a matrix; `None` for another cost."""
        matrices = problem.cost.as_matrices()
        if matrices is None or isinstance(_imported(), Exception):
            return None
        out = torch.empty(matrices.shape, dtype=self.dtype)
        with np.errstate(divide="ignore"):
            logs = np.log(_array(problem.weights)) + _array(potentials)
        eps = _for_each(problem.eps, len(logs))
        _api().weighted_plans(_array(matrices), logs, eps, _array(upstream), out.numpy(), _threads())
        return [out]

    def _arguments(self, cost: Cost, weights: Tensor, eps: Tensor, survey: Survey, count: int | None = None) -> tuple:
        api, count = _api(), count or len(weights)
        costs = np.arange(count) if len(cost.tensors[0]) > 1 else np.zeros(count, np.int64)
        low, spread, ceiling = (_for_each(field, count) for field in (survey.low, survey.spread, survey.ceiling))
        items = api.Items(_for_each(eps, count), costs, low, spread, ceiling, count)
        stopping = self.options.stopping(self.dtype, 2)
        if (matrices := cost.as_matrices()) is not None:
            single = stopping.single and stopping.tol >= _SINGLE_TOL and (items.eps <= _FLAT * spread).all()
            ground = api.matrices(_array(matrices), np.float32 if single else np.float64)
        else:
            ground = api.grid([_array(profile) for profile in cost.grid_profiles() or []])
        histograms = api.Histograms(_array(weights).reshape(-1), weights.shape[-1], *cost.sizes)
        return (
            ground,
            histograms,
            items,
            api.Goal(stopping.tol, min(stopping.max_iter, 2**62), stopping.fixed),
            _threads(),
        )


def _api() -> Any:
    return _imported()


def _threads() -> Any:
    """OpenMP's workers do not survive a fork."""
    return _api().Threads(torch.get_num_threads(), borrow=os.getpid() == _FIRST_PROCESS)


def _dense(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, which the compiled code's types take for granted."""
    return array if array.flags.carray else np.array(array, order="C")


def _array(tensor: Tensor) -> np.ndarray:
    return _dense(tensor.numpy(force=True))


def _for_each(tensor: Tensor, count: int) -> np.ndarray:
    array = _array(tensor)
    return array if len(array) == count else array.repeat(count)


def _outcome(arrays: Any) -> Outcome:
    return Outcome(*map(torch.from_numpy, arrays))

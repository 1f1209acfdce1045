"""The loop that every iterative method shares: stopping, per-problem status and the callback.

What is known of each problem is kept on the host, so deciding costs no operation on the device.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import to_host
from .._kernels.evaluator import Summary
from .._problem.problem import Problem
from .scales import Scales

# The roundings that each axis adds to the plan's exponents. Past a few axes they average out rather than add up.
_ROUNDINGS, _ROUNDED_AXES = 2, 5


@dataclass(frozen=True)
class Progress:
    """What a callback receives. In a batch, `error` and `eps` are the largest among the unfinished problems."""

    iteration: int
    error: float
    eps: float


@dataclass(frozen=True)
class Stopping:
    """Stop each problem at `tol`, or at `max_iter`. With `fixed`, only at `max_iter`.

    With `single`, the results will be rounded to float32, so the solver may use that precision where it suffices.
    """

    tol: float
    max_iter: int
    fixed: bool = False
    callback: Callable[[Progress], object] | None = None
    single: bool = False


class StepRule(ABC):
    """One iterative method, on the problems that have not finished."""

    problem: Problem
    """The problems, at the eps that the potentials belong to."""
    potentials: Tensor
    may_stop_at_start = False
    margin = 0.0
    """The share of `tol` to leave for the error of the rule's own measurements."""

    @abstractmethod
    def step(self, remaining: int) -> None:
        """Take one iteration. When none remain after it, the potentials must belong to the eps that was asked for."""

    @abstractmethod
    def measure(self, summary: Summary) -> np.ndarray:
        """The summary of the one-way marginals of the present plan."""

    @abstractmethod
    def keep(self, index: np.ndarray) -> None:
        """Go on with these problems only."""

    def worth_measuring(self, unfinished: np.ndarray) -> bool:
        """Whether problems may have converged."""
        return True

    def has_given_up(self) -> np.ndarray:
        """The problems that it knows it cannot bring to `tol`."""
        return np.zeros(len(self.problem), np.bool_)

    def worth_dropping(self, left: int) -> bool:
        """Whether to `keep` only the `left` unfinished problems. Otherwise the finished ones ride along."""
        return 3 * left <= 2 * len(self.problem)


class Ended(NamedTuple):
    """An `Outcome` whose numbers are still on the host."""

    potentials: Tensor
    value: np.ndarray
    error: np.ndarray
    iterations: np.ndarray
    infeasible: np.ndarray


class _Measured(NamedTuple):
    """Per problem: the dual objective in units of eps, the error, and whether more iterations cannot help."""

    dual: np.ndarray
    error: np.ndarray
    is_infeasible: np.ndarray
    is_stuck: np.ndarray


def iterate(rule: StepRule, scales: Scales, stopping: Stopping) -> Ended:
    """Run `rule` until every problem has converged, is shown to be hopeless, or has run out of iterations."""
    count, eps = len(rule.problem), scales.eps
    index, unfinished = np.arange(count), np.ones(count, np.bool_)
    (dual, error), iterations, infeasible = np.empty((2, count)), np.empty(count, np.int64), np.empty(count, np.bool_)
    potentials = torch.empty_like(rule.potentials)
    for iteration in range(0 if rule.may_stop_at_start else 1, stopping.max_iter + 1):
        remaining = stopping.max_iter - iteration
        if iteration:
            rule.step(remaining)
        may_stop = remaining == 0 or (not stopping.fixed and rule.worth_measuring(unfinished))
        if not may_stop and stopping.callback is None:
            continue
        now = _measure(rule, scales, stopping.tol)
        if stopping.callback is not None:
            present = np.broadcast_to(to_host(rule.problem.eps), index.shape)
            stopping.callback(Progress(iteration, float(now.error[unfinished].max()), float(present[unfinished].max())))
        done = unfinished & ((now.error <= stopping.tol * (1 - rule.margin)) | now.is_stuck | (remaining == 0))
        if not may_stop or not done.any():
            continue
        places, unfinished = index[done], unfinished & ~done
        dual[places], error[places], iterations[places] = now.dual[done], now.error[done], iteration
        infeasible[places] = now.is_infeasible[done]
        if len(places) == count:
            potentials = rule.potentials
        else:
            potentials[places] = rule.potentials[np.flatnonzero(done)]
        left = np.flatnonzero(unfinished)
        if not len(left):
            return Ended(potentials, dual * eps, error, iterations, infeasible)
        if rule.worth_dropping(len(left)):
            rule.keep(left)
            index, unfinished, scales = index[left], unfinished[left], scales.take(left)
    raise AssertionError("the last iteration finishes every problem")


def largest_divergence(problem: Problem) -> np.ndarray:
    """A bound on the KL terms of any plan, in units of eps. Between constraints, the log of its entries is one."""
    if problem.rho is None:
        return np.log(problem.cost.sizes).sum(keepdims=True)
    surprises = -problem.weights.masked_fill(problem.weights == 0, 1).amin(2).log()
    return to_host((surprises * (1 + problem.rho.nan_to_num(posinf=0) / problem.eps[:, None])).sum(1))


def _measure(rule: StepRule, scales: Scales, tol: float) -> _Measured:
    problem, potentials = rule.problem, rule.potentials
    weights, axes = problem.targets(potentials), potentials.shape[1]

    def summary(marginals: Tensor) -> list[Tensor]:
        sizes = (torch.linalg.vector_norm(terms, 1, 2) for terms in (marginals - weights, potentials * weights))
        return [problem.dual(potentials)[:, None], marginals[:, :1].sum(2), *sizes]

    numbers = rule.measure(summary)
    with np.errstate(all="ignore"):
        dual, error = numbers[:, 0] - np.log(numbers[:, 1]), numbers[:, 2 : 2 + axes].sum(1)
        # Exponents as large as the potentials are rounded on the way to the plan, so no smaller error can be claimed.
        roundings = _ROUNDINGS * min(axes, _ROUNDED_AXES) * torch.finfo(weights.dtype).eps
        rounding = roundings * (np.linalg.norm(numbers[:, 2 + axes :], axis=1) + 1)
        is_infeasible = np.zeros(len(dual), np.bool_)
        if scales.ceiling.min() < math.inf:
            # Any feasible plan costs at most the ceiling.
            is_infeasible = dual > scales.ceiling / scales.eps + largest_divergence(problem) + 1 + 1e3 * rounding
    is_stuck = error <= np.where(rounding > tol, rounding, rounding / 8)
    is_stuck |= rule.has_given_up()
    return _Measured(
        dual, np.nan_to_num(error + rounding, nan=math.inf, posinf=math.inf), is_infeasible, is_stuck | is_infeasible
    )

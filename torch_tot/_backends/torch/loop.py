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

from ..._base.watching import this_thread
from ..._costs.sharded import Sharded
from ..._problem.duals import Duals
from ..._problem.problem import Problem
from ..constants import GRADIENT_TOL, MOST_EXTRA_ITERATIONS, PROOF_MARGIN, STUCK_SHARE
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
class Termination:
    """Stop each problem at `tol`, or at `max_iter`. With `fixed`, only at `max_iter`.

    With `single`, the results will be rounded to float32, so the solver may use that precision where it suffices.
    Unless the solve is `rough`, and so only bounds a value, it goes on until its gradients are accurate too.
    """

    tol: float
    max_iter: int
    fixed: bool = False
    callback: Callable[[Progress], object] | None = None
    single: bool = False
    rough: bool = False

    @property
    def aimed_error(self) -> float:
        """The marginal error that the iteration steers for."""
        return self.tol if self.rough else min(self.tol, GRADIENT_TOL)


class StepRule(ABC):
    """One iterative method, on the problems that have not finished."""

    problem: Problem
    """The problems, at the eps that the potentials belong to."""
    potentials: Tensor
    may_stop_at_start = False
    margin = 0.0
    """The share of `tol` to leave for the error of the rule's own measurements."""
    stage_eps: np.ndarray | None = None
    """The eps of `problem` on the host, if it may not be the one that was asked for."""

    @property
    def resolution(self) -> float:
        """The relative rounding error of its last sweep."""
        return torch.finfo(self.potentials.dtype).eps

    def steer(self, remaining: int) -> None:  # noqa: B027
        """Prepare an iteration. If none remain after it, it must be at the eps that was asked for."""

    @abstractmethod
    def step(self, measures: bool) -> None:
        """Take one iteration, knowing whether `measure` will follow."""

    @abstractmethod
    def measure(self) -> np.ndarray:
        """The `Standing.summary` of the present plan; NaN for a problem whose step came to nothing."""

    @abstractmethod
    def keep(self, index: np.ndarray) -> None:
        """Go on with these problems only."""

    def worth_measuring(self, unfinished: np.ndarray) -> bool:
        """Whether problems may have converged after the coming step."""
        return True

    def has_given_up(self) -> np.ndarray:
        """The problems that it knows it cannot bring to `tol`."""
        return np.zeros(len(self.problem), np.bool_)

    def worth_dropping(self, left: int) -> bool:
        """Whether to `keep` only the `left` unfinished problems. Otherwise the finished ones ride along."""
        return 3 * left <= 2 * len(self.problem)


class Standing:
    """What is read off some potentials: the `targets` of the marginals, their product `paid`, and the `dual`."""

    def __init__(self, problem: Problem, potentials: Tensor) -> None:
        reweight = None if problem.rho is None else problem.reweight(potentials)
        self.targets = problem.weights if reweight is None else problem.weights * reweight.logs.exp()
        self.paid = potentials * self.targets
        self.dual = (self.paid if reweight is None else reweight.levels).sum((1, 2))[:, None]

    def summary(self, marginals: Tensor) -> list[Tensor]:
        """The dual objective and the mass. Then for each axis its error, and its potential's size and deviation."""
        centred = self.paid.addcmul(self.targets, self.paid.sum(2, keepdim=True), value=-1)
        sizes = (torch.linalg.vector_norm(terms, 1, 2) for terms in (marginals - self.targets, self.paid, centred))
        return [self.dual, marginals[:, :1].sum(2), *sizes]


class _Measured(NamedTuple):
    """Per problem: the dual objective in units of eps, the error, and whether more iterations cannot help.

    It `has_gradients` if its plan and its potentials are close enough to the best ones to serve as such.
    """

    dual: np.ndarray
    error: np.ndarray
    is_infeasible: np.ndarray
    is_stuck: np.ndarray
    has_gradients: np.ndarray


@dataclass(slots=True)
class _LoopGauge:
    """What a progress bar shows. The `error` is the largest among the unfinished problems."""

    total: int
    tol: float
    finished: int = 0
    error: float = math.nan
    stages_left: int = 0


def iterate(rule: StepRule, scales: Scales, stop: Termination) -> Duals:
    """Run `rule` until every problem has converged, is shown to be hopeless, or has run out of iterations."""
    count, eps = len(rule.problem), scales.eps
    index, unfinished = np.arange(count), np.ones(count, np.bool_)
    (dual, error), iterations, infeasible = np.empty((2, count)), np.empty(count, np.int64), np.empty(count, np.bool_)
    potentials, first_met = torch.empty_like(rule.potentials), np.full(count, math.inf)
    gauge, watcher = _LoopGauge(count, stop.tol), this_thread.watcher
    if watcher is not None:
        watcher.follow(gauge)
    for iteration in range(0 if rule.may_stop_at_start else 1, stop.max_iter + 1):
        remaining = stop.max_iter - iteration
        if iteration:
            rule.steer(remaining)
        may_stop = remaining == 0 or (not stop.fixed and rule.worth_measuring(unfinished))
        measures = may_stop or stop.callback is not None
        if iteration:
            rule.step(measures)
        if not measures:
            continue
        now = _measure(rule, scales, stop.tol)
        if watcher is not None:
            gauge.error = float(now.error[unfinished].max())
        if stop.callback is not None:
            present = np.broadcast_to(scales.eps if rule.stage_eps is None else rule.stage_eps, index.shape)
            stop.callback(Progress(iteration, float(now.error[unfinished].max()), float(present[unfinished].max())))
            if isinstance(cost := rule.problem.cost, Sharded):
                cost.ranks.roll_call()  # The callback may have failed on another rank.
        meets_tol = now.error <= stop.tol * (1 - rule.margin)
        first_met[index[meets_tol]] = np.minimum(first_met[index[meets_tol]], iteration)
        # One more iteration might leave the error past `tol` again, with none to spare.
        is_out_of_time = (iteration - first_met[index] >= MOST_EXTRA_ITERATIONS) | (remaining == 1)
        is_finished = meets_tol & (now.has_gradients | stop.rough | is_out_of_time)
        done = unfinished & (is_finished | now.is_stuck | (remaining == 0))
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
        gauge.finished = count - len(left)
        if not len(left):
            return Duals(potentials, dual * eps, error, iterations, infeasible)
        if rule.worth_dropping(len(left)):
            rule.keep(left)
            index, unfinished, scales = index[left], unfinished[left], scales.take(left)
    raise AssertionError("the last iteration finishes every problem")


def _measure(rule: StepRule, scales: Scales, tol: float) -> _Measured:
    numbers, axes = rule.measure(), rule.potentials.shape[1]
    errors, sizes, deviations = np.hsplit(numbers[:, 2:], 3)
    with np.errstate(all="ignore"):
        dual, error = numbers[:, 0] - np.log(numbers[:, 1]), errors.sum(1)
        # Exponents as large as the potentials are rounded on the way to the plan, so no smaller error can be claimed.
        roundings = _ROUNDINGS * min(axes, _ROUNDED_AXES)
        rounding = roundings * torch.finfo(rule.potentials.dtype).eps * (np.linalg.norm(sizes, axis=1) + 1)
        is_infeasible = dual > scales.highest_dual(scales.finite_max, scales.eps) + PROOF_MARGIN * rounding
        noise = rounding + 2 * roundings * rule.resolution
        has_gradients = (errors <= GRADIENT_TOL * np.minimum(deviations, 1) + noise[:, None]).all(1)
    is_stuck = error <= np.where(rounding > tol, rounding, STUCK_SHARE * rounding)
    is_stuck |= is_infeasible | (rule.has_given_up() & ~np.isnan(numbers[:, 0]))
    error = np.nan_to_num(error + rounding, nan=math.inf, posinf=math.inf)
    return _Measured(dual, error, is_infeasible, is_stuck, has_gradients)

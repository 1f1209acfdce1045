"""`method="auto"` and `method="newton"`: propose potentials, sweep from them, and keep the result if the dual rose.

Proposals come from Anderson mixing while that is the faster way, then from Newton steps. Every iterate is the result
of a sweep, so its plan has mass 1 and its dual objective needs no sum over the plan.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_device
from ..._base.work import work
from ..._problem.big_m import range_without_big_m
from ..._problem.problem import Problem
from ..constants import HARD_RANGE, SINGLE_FLATNESS, STAGE_ITERATIONS, WARM_ITERATIONS
from .anderson import Anderson
from .counts import sweep_work
from .evaluator import Evaluator
from .kernels.support import Support
from .loop import Standing, StepRule, Termination
from .newton import Newton, step_work
from .pace import StagePace
from .scales import Scales, eps_scale
from .schedule import EpsSchedule

# A problem is given up if a stage stalls and `tol` is proven to be out of reach. Its later stages take only so many.
_STALLED_ITERATIONS = 4
# With no more iterations left than eps-scaling may have stages, a sweep that was not accurate is repeated at once.
_LAST_ITERATIONS = 16
# Newton magnifies the kernel's rounding, so a stage that takes more of its steps than this goes on in full precision.
_ROUGH_NEWTON_STEPS = 6
# The operations of an iteration's bookkeeping, and their passes over the bins. Sweeps repeat until they weigh as much.
_BOOKKEEPING_OPERATIONS, _BOOKKEEPING_PASSES, _MOST_REPEATS = 60, 16, 5
# In the time of one launch, an accelerator is assumed to pass over so many times the entries that a processor does.
_ACCELERATOR_WIDTH = 32
# Dropping finished problems rebuilds the kernel, which pays if each iteration saves the work of so many operations.
_DROP_OPERATIONS = 200
# The kernels may spend this share of `tol` on rounding.
_ROUNDING_SHARE = 0.05
# While the cost's range is at most this many times eps, one sweep may be all that it takes.
_SMOOTH = 4.0
# Problems are measured this often even if none looks finished, to find the hopeless ones.
_PATIENCE = 16
# A step measures if its estimate is expected within this factor of the goal, at the last rate or at first at this one.
_HOPE, _FIRST_RATE = 8.0, 0.1


class _Last(NamedTuple):
    """Per problem, what is known of the last iterate.

    Attributes:
        dual: Its dual objective, in units of eps.
        estimate: Its marginal error, as its sweep's change suggests.
        noise: A fall in the dual that rounding can explain.
        rate: The factor by which the estimate last fell.
    """

    dual: np.ndarray
    estimate: np.ndarray
    noise: np.ndarray
    rate: np.ndarray


class AcceleratedSinkhorn(StepRule):
    """Safeguarded acceleration with eps-scaling. A step waits for the device once."""

    margin = _ROUNDING_SHARE
    stage_eps: np.ndarray
    _last: _Last

    def __init__(
        self, problem: Problem, scales: Scales, start: Tensor | None, stop: Termination, *, newton: bool
    ) -> None:
        self._tol, self._aim, self._always_newton = stop.tol, stop.aimed_error, newton
        self._scales, self._support = scales, Support(problem.weights, np.log(scales.lightest))
        # Newton magnifies the kernel's rounding in its steps, and a large eps magnifies it in the value.
        precise = newton or not stop.single or bool((scales.eps / SINGLE_FLATNESS > scales.cost_range).any())
        self._may_end_at_once = start is not None or bool((scales.cost_range / _SMOOTH <= scales.eps).all())
        self._accuracy = 0.0 if precise else _ROUNDING_SHARE * self._aim
        self._proposer: Anderson | Newton = Newton(problem.weights) if newton else Anderson(problem.weights)
        is_symmetric = _are_symmetric(problem)
        self._symmetric = to_device(is_symmetric / 2, problem.weights)[:, None, None] if is_symmetric.any() else None
        self._schedule: EpsSchedule | None = None
        # Where a sweep started whose kernel was not accurate. The next iteration repeats it on a safer one.
        self._to_repeat: Tensor | None = None
        self._is_stalled = np.zeros(len(problem), np.bool_)
        # While the schedule counts on a plan that avoids the big-M costs: the range without them.
        self._effective_range: np.ndarray | None = None
        if start is not None:
            self._enter(problem, start * self._support.present)
        elif is_symmetric.all():
            self._enter(problem, self._level(scales.eps))
        else:
            self._start_cold(problem)

    def _level(self, eps: np.ndarray) -> Tensor:
        """Constant potentials at the level of the cost."""
        present = self._support.present
        return to_device(self._scales.cost_min / (eps * present.shape[1]), present)[:, None, None] * present

    def _start_cold(self, problem: Problem, *, paying_big_m: bool = False) -> None:
        eps, cost_range = self._scales.eps, eps_scale(problem, self._scales.cost_range)
        self._effective_range = None if paying_big_m else range_without_big_m(problem.cost, eps, cost_range)
        self._schedule = EpsSchedule(eps, cost_range if self._effective_range is None else self._effective_range)
        self._enter(replace(problem, eps=to_device(self._schedule.eps, problem.eps)), self._level(self._schedule.eps))

    def _enter(self, problem: Problem, potentials: Tensor) -> None:
        """Begin a stage."""
        self._use(problem)
        self.potentials = potentials
        self._proposer.restart()
        self._newton_steps = 0
        self._pace = StagePace()
        self._measured = _unmeasured(potentials)
        self._final = self._schedule is None or self._schedule.left == 0
        self._goal = self._aim if self._schedule is None or self._final else self._schedule.tolerance(self._aim)

    def _use(self, problem: Problem) -> None:
        self.problem, self._evaluator = problem, Evaluator(problem, self._accuracy, self._support)
        self.stage_eps = self._scales.eps if self._schedule is None else self._schedule.eps
        with np.errstate(over="ignore"):
            self._support.steepness = len(problem.cost.tensors) * float(
                (self._scales.cost_range / self.stage_eps).max()
            )
        self._set_pace()

    def _set_pace(self) -> None:
        problem = self.problem
        sweep = max(sweep_work(problem.cost, len(problem)), 1)
        overhead = work(operations=_BOOKKEEPING_OPERATIONS, entries=_BOOKKEEPING_PASSES * problem.weights.numel())
        ratio = overhead / sweep
        if not problem.weights.is_cpu:
            launches = sweep_work(problem.cost, 0)
            ratio = work(operations=_BOOKKEEPING_OPERATIONS) / (launches + (sweep - launches) / _ACCELERATOR_WIDTH)
        repeats = min(max(round(ratio), 1), _MOST_REPEATS)
        self._repeats = repeats if isinstance(self._proposer, Anderson) and self._symmetric is None else 1
        mixing, newton = overhead + repeats * sweep, step_work(problem)
        self._step_price = newton / mixing
        self._iteration_work = mixing if isinstance(self._proposer, Anderson) else newton

    def keep(self, index: np.ndarray) -> None:
        problem = self.problem.take(index)
        self.potentials, self._last = self.potentials[index], _Last(*(field[index] for field in self._last))
        self._scales = self._scales.take(index)
        self._support = Support(problem.weights, self._support.lightest[index])
        self._is_stalled, self._measured = self._is_stalled[index], self._measured[index]
        self._symmetric, self._to_repeat = (None if t is None else t[index] for t in (self._symmetric, self._to_repeat))
        if self._effective_range is not None and len(self._effective_range) > 1:
            self._effective_range = self._effective_range[index]
        self._proposer.keep(index)
        if self._schedule is not None:
            self._schedule.keep(index)
        self._use(problem)

    @property
    def resolution(self) -> float:
        return self._evaluator.resolution

    def measure(self) -> np.ndarray:
        return self._measured

    def worth_measuring(self, unfinished: np.ndarray) -> bool:
        age = len(self._pace.history)
        if not self._final or not age:
            return self._final and (self._may_end_at_once or self._aim >= _FIRST_RATE)
        if self._pace.history[-1] <= 1 or (age + 1) % _PATIENCE == 0:
            return True
        # Some problems are worth measuring early only if dropping them would pay.
        ready = (unfinished & (self._last.estimate * self._last.rate <= _HOPE * self._goal * self._repeats)).sum()
        return ready == unfinished.sum() or (ready > 0 and self.worth_dropping(unfinished.sum() - ready))

    def worth_dropping(self, left: int) -> bool:
        saved = self._iteration_work * (1 - left / len(self.problem))
        return super().worth_dropping(left) and saved > work(operations=_DROP_OPERATIONS)

    def step(self, measures: bool) -> None:
        before, is_first = self.potentials, not self._pace.history
        trial = self._trial() if self._to_repeat is None else self._to_repeat

        def summary(swept: Tensor, marginals: Tensor | None) -> list[Tensor]:
            change, standing = swept - trial, Standing(self.problem, swept)
            # A potential's change is the log of its marginal's error, so this is about the error before the sweep.
            weighted = change * standing.targets
            estimate = _size(weighted)
            magnitude = _size(standing.paid) if is_first else estimate
            measured = [] if marginals is None else standing.summary(marginals)
            return [*measured, standing.dual, estimate, magnitude, *self._proposer.observe(swept, change, weighted)]

        while (result := self._evaluator.sweep(trial, self._repeats, summary, measures=measures)) is None:
            if self._remaining > _LAST_ITERATIONS:
                self._to_repeat = trial
                return
        (swept, numbers), is_plain, self._to_repeat = result, is_first or not self._remaining, None
        measured, numbers = np.hsplit(numbers, [self._measured.shape[1]]) if measures else (_unmeasured(swept), numbers)
        dual, estimate = numbers[:, 0], numbers[:, 1] / self._repeats
        if is_first:
            noise = 4 * (torch.finfo(swept.dtype).eps * numbers[:, 2] + self._evaluator.resolution)
            self._last = _Last(dual, estimate / _FIRST_RATE, noise, estimate)
        # Only a proposal is rejected: a plain sweep cannot lower the dual, whatever rounding says.
        rejected = self._proposer.learn(numbers[:, 3:], (dual + self._last.noise < self._last.dual) & (not is_plain))
        self.potentials = (
            torch.where(to_device(rejected, swept)[:, None, None], before, swept) if rejected.any() else swept
        )
        self._measured = np.where(rejected[:, None], self._measured, measured)
        dual, estimate = np.where(rejected, self._last.dual, dual), np.where(rejected, self._last.estimate, estimate)
        with np.errstate(all="ignore"):
            self._last = _Last(dual, estimate, self._last.noise, np.fmin(estimate / self._last.estimate, 1))
        self._review()

    def _trial(self) -> Tensor:
        """What the next sweep starts from. The last is a plain one, so that it is not rejected and can be returned."""
        is_plain = not self._pace.history or not self._remaining
        trial = self.potentials if is_plain else self._proposer.propose(self._evaluator, self.potentials)
        return trial if self._symmetric is None else trial.lerp(trial.roll(trial.shape[1] // 2, 1), self._symmetric)

    def _review(self) -> None:
        """Note how far the stage is from its goal."""
        dual, estimate = self._last.dual, self._last.estimate
        # A problem that is infeasible or given up holds up no stage.
        is_over = self._passes(self._scales.finite_max) | self.has_given_up()
        self._pace.history.append(float(np.where(is_over, 0, estimate / self._goal).max()))
        if len(self._pace.history) == STAGE_ITERATIONS and self._effective_range is None and self._schedule is not None:
            # The dual is a lower bound on the size of the best potentials, whose rounding may be past `tol`.
            rounding = dual * (torch.finfo(self.potentials.dtype).eps * self._schedule.eps / self._scales.eps)
            self._is_stalled |= (estimate > self._goal) & (rounding > self._tol)

    def has_given_up(self) -> np.ndarray:
        return self._is_stalled & (len(self._pace.history) >= _STALLED_ITERATIONS)

    def _passes(self, finite_max: np.ndarray) -> np.ndarray:
        """Where the dual has passed the value of every plan that pays only costs up to `finite_max`."""
        return self._last.dual > self._scales.highest_dual(finite_max, self.stage_eps)

    def _centred(self) -> Tensor:
        """The potentials with equal means. Constants that cancel between the axes would grow with every stage."""
        means = (self.potentials * self.problem.weights).sum(-1, keepdim=True)
        return self.potentials.addcmul(means.mean(1, keepdim=True) - means, self._support.present)

    def _must_pay_big_m(self) -> bool:
        """Whether a stage has stalled, or the dual has passed the value of every plan that avoids the big-M costs."""
        if self._effective_range is None:
            return False
        has_passed = self._passes(self._scales.cost_min + len(self.problem.cost.tensors) * self._effective_range)
        return len(self._pace.history) >= STAGE_ITERATIONS or bool(has_passed.any())

    def steer(self, remaining: int) -> None:
        """Change stage, give up on a warm start, or change the source of proposals."""
        schedule, age, self._remaining = self._schedule, len(self._pace.history), remaining
        if self._to_repeat is not None:
            return
        if age and remaining > STAGE_ITERATIONS and self._must_pay_big_m():
            self._start_cold(self.problem, paying_big_m=True)
        elif schedule is not None and schedule.left:
            allowed = min(STAGE_ITERATIONS, remaining // (2 * schedule.left))
            if remaining <= schedule.left or (age and (self._pace.history[-1] <= 1 or age > allowed)):
                potentials = schedule.advance(self._centred(), to_the_end=remaining <= schedule.left)
                self._enter(replace(self.problem, eps=to_device(schedule.eps, potentials)), potentials)
        elif schedule is None and age == WARM_ITERATIONS < remaining / 2 and self._pace.history[-1] > 1:
            is_hard = self._scales.cost_range > HARD_RANGE * self._scales.eps
            if is_hard.any():
                self._start_cold(self.problem)
        self._choose_proposer(remaining)

    def _choose_proposer(self, remaining: int) -> None:
        if isinstance(self._proposer, Anderson):
            if self._pace.wants_newton(self._step_price):
                self._proposer, self._newton_steps = Newton(self.problem.weights), 0
                self._set_pace()
        # An earlier stage ends soon enough by itself.
        elif self._final and not self._always_newton and self._pace.pauses_newton(self._step_price, remaining):
            self._proposer = Anderson(self.problem.weights)
            self._set_pace()
        if isinstance(self._proposer, Newton) and self._accuracy:
            self._newton_steps += 1
            if self._newton_steps > _ROUGH_NEWTON_STEPS:
                self._accuracy = 0.0
                self._use(self.problem)


def _unmeasured(potentials: Tensor) -> np.ndarray:
    """A `Standing.summary` that lets no problem finish."""
    return np.full((len(potentials), 2 + 3 * potentials.shape[1]), math.nan)


def _size(packed: Tensor) -> Tensor:
    return torch.linalg.vector_norm(packed.flatten(1), 1, 1, keepdim=True)


def _are_symmetric(problem: Problem) -> np.ndarray:
    """Which problems are symmetric. Averaging their two halves removes the slowest modes, and all eps-scaling."""
    half, odd = divmod(problem.weights.shape[1], 2)
    if odd or not problem.cost.is_symmetric():
        return np.zeros(len(problem), np.bool_)
    equal = (problem.weights[:, :half] == problem.weights[:, half:]).flatten(1).all(1)
    if problem.rho is not None:
        equal &= (problem.rho[:, :half] == problem.rho[:, half:]).all(1)
    return equal.numpy(force=True)

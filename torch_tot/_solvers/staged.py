"""`method="auto"` and `method="newton"`: propose potentials, sweep from them, and keep the result if the dual rose.

Proposals come from Anderson mixing while that is the faster way, then from Newton steps. Every iterate is the result
of a sweep, so its plan has mass 1 and its dual objective needs no sum over the plan.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.tensors import take
from .._kernels.evaluator import Evaluator
from .._problem.problem import Problem
from .._problem.support import Support
from .._problem.survey import Survey
from .anderson import Anderson
from .ladder import Ladder
from .loop import StepRule, Stopping, largest_divergence
from .masks import unmasked_spread
from .newton import Newton, step_time

# The iterations that a stage may take, and that a warm start gets to show that it is one.
_STAGE_ITERATIONS, _WARM_ITERATIONS = 150, 25
# A warm start that does not show it is dropped, if the cost's range is more than this many times eps.
_HARD = 200.0
# Mixing gives way once finishing the stage at its recent rate would take longer than this many Newton steps.
_NEWTON_STEPS, _RATE_WINDOW = 5, 2
# Microseconds of bookkeeping per iteration, fixed and per bin. Sweeps are repeated until they weigh as much.
_OVERHEAD, _OVERHEAD_PER_BIN, _MOST_REPEATS = 300.0, 0.02, 5
# Dropping finished problems rebuilds the kernel, which pays if it saves this many microseconds an iteration.
_DROP_TIME = 1000.0
# Past an eps of this many times the range, float32 rounding would show in the value.
_FLAT = 4.0
# The kernels may spend this share of `tol` on rounding.
_ROUNDING_SHARE = 0.05
# While the cost's range is at most this many times eps, one sweep may be all that it takes.
_SMOOTH = 4.0
# Problems are measured this often even if none looks finished, to find the hopeless ones.
_PATIENCE = 16


class _Last(NamedTuple):
    """Per problem, what is known of the last iterate.

    Attributes:
        dual: Its dual objective, in units of eps.
        estimate: Its marginal error, as its sweep's change suggests.
        noise: A fall in the dual that rounding can explain.
    """

    dual: Tensor
    estimate: Tensor
    noise: Tensor


class Staged(StepRule):
    """Safeguarded acceleration down a ladder of eps."""

    margin = _ROUNDING_SHARE
    _last: _Last

    def __init__(
        self, problem: Problem, survey: Survey, start: Tensor | None, stopping: Stopping, *, newton: bool
    ) -> None:
        self._tol, self._survey, self._support = stopping.tol, survey, Support(problem.weights)
        # Newton magnifies the kernel's rounding in its steps, and a large eps magnifies it in the value.
        precise = newton or not stopping.single or bool((problem.eps > _FLAT * survey.spread).any())
        self._is_smooth = bool((survey.spread <= _SMOOTH * problem.eps).all())
        self._accuracy = 0.0 if precise else _ROUNDING_SHARE * stopping.tol
        self._proposer: Anderson | Newton = Newton(problem.weights) if newton else Anderson(problem.weights)
        self._mirrored = _mirrored(problem)
        self._ladder: Ladder | None = None
        # While the ladder counts on a plan that avoids the cost's masks: the range without them.
        self._unmasked: Tensor | None = None
        self._eps = problem.eps
        if start is None:
            self._start_cold(problem)
        else:
            self._enter(problem, start * self._support.present)

    def _start_cold(self, problem: Problem, *, paying_masks: bool = False) -> None:
        spread = problem.eps_scale(self._survey.spread)
        self._unmasked = None if paying_masks or self._is_smooth else unmasked_spread(problem, spread)
        self._ladder = Ladder(problem.eps, spread if self._unmasked is None else self._unmasked)
        level = self._survey.low / (self._ladder.eps * problem.weights.shape[1])
        self._enter(replace(problem, eps=self._ladder.eps), level[:, None, None] * self._support.present)

    def _enter(self, problem: Problem, potentials: Tensor) -> None:
        """Begin a stage."""
        self._use(problem)
        self.potentials = potentials
        self._proposer.restart()
        # For each iteration of the stage, the worst estimate over its goal.
        self._history: list[float] = []
        self._final = self._ladder is None or self._ladder.left == 0
        self._goal = self._tol if self._ladder is None or self._final else self._ladder.tolerance(self._tol)

    def _use(self, problem: Problem) -> None:
        self.problem, self._evaluator = problem, Evaluator(problem, self._accuracy, self._support)
        sweep = problem.cost.effort(len(problem)).sweep
        overhead = _OVERHEAD + _OVERHEAD_PER_BIN * problem.weights.numel()
        repeats = min(max(round(overhead / sweep), 1), _MOST_REPEATS)
        self._repeats = repeats if isinstance(self._proposer, Anderson) else 1
        mixing, newton = overhead + repeats * sweep, step_time(problem)
        self._affordable = _NEWTON_STEPS * newton / mixing
        self._iteration_time = mixing if isinstance(self._proposer, Anderson) else newton

    def keep(self, index: Tensor) -> None:
        problem = self.problem.take(index)
        self.potentials, self._last = self.potentials[index], _Last(*(field[index] for field in self._last))
        self._survey, self._support = self._survey.take(index), Support(problem.weights)
        self._mirrored = None if self._mirrored is None else self._mirrored[index]
        self._eps, self._unmasked = (
            take(self._eps, index),
            None if self._unmasked is None else take(self._unmasked, index),
        )
        self._proposer.keep(index)
        if self._ladder is not None:
            self._ladder.keep(index)
        self._use(problem)

    def marginals(self) -> Tensor:
        return self._evaluator.marginals(self.potentials)

    def worth_measuring(self, unfinished: Tensor) -> bool:
        if not self._final:
            return False
        age = len(self._history)
        if self._history[-1] <= self._repeats or age % _PATIENCE == 0 or (age == 1 and self._is_smooth):
            return True
        if len(unfinished) == 1:
            return False
        ready = int((unfinished & (self._last.estimate <= self._goal * self._repeats)).sum())
        return ready >= min(len(unfinished) / 3, int(unfinished.sum()))

    def worth_dropping(self, left: int) -> bool:
        return super().worth_dropping(left) and self._iteration_time * (1 - left / len(self.problem)) > _DROP_TIME

    def step(self, remaining: int) -> None:
        self._steer(remaining)
        before = self.potentials
        proposal = trial = self._proposer.propose(self._evaluator, before) if self._history else before
        if self._mirrored is not None:
            trial = trial.lerp(trial.roll(trial.shape[1] // 2, 1), self._mirrored)
        swept = self._evaluator.sweep(trial, self._repeats)
        change, weights = swept - trial, self.problem.targets(swept)
        # A potential's change is the logarithm of its marginal's error, so this is about the error before the sweep.
        estimate = change.abs().mul_(weights).sum((1, 2)).div_(self._repeats)
        dual, rejected = self.problem.dual(swept), None
        if not self._history:
            noise = 4 * (
                torch.finfo(weights.dtype).eps * (swept * weights).abs_().sum((1, 2)) + self._evaluator.resolution
            )
        elif (fell := dual + (noise := self._last.noise) < self._last.dual).any():
            # A plain sweep cannot lower the dual, whatever rounding says, and rejecting it would repeat it for ever.
            rejected = fell & (proposal != before).flatten(1).any(1)
            swept = torch.where(rejected[:, None, None], before, swept)
            dual, estimate = (torch.where(rejected, old, new) for old, new in zip(self._last, (dual, estimate)))
        self._proposer.learn(swept, change, rejected)
        self.potentials, self._last = swept, _Last(dual, estimate, noise)
        self._history.append(float((estimate / self._goal).max()))

    def _centred(self) -> Tensor:
        """The potentials with equal means. Constants that cancel between the axes would grow with every stage."""
        means = (self.potentials * self.problem.weights).sum(-1, keepdim=True)
        return self.potentials.addcmul(means.mean(1, keepdim=True) - means, self._support.present)

    def _must_pay_masks(self) -> bool:
        """Whether a stage has stalled, or the dual has passed the value of every plan that avoids the masks."""
        if self._unmasked is None:
            return False
        ceiling = (self._survey.low + len(self.problem.cost.tensors) * self._unmasked) / self.problem.eps
        entropy = largest_divergence(self.problem)
        return len(self._history) >= _STAGE_ITERATIONS or bool((self._last.dual > ceiling + entropy + 1).any())

    def _steer(self, remaining: int) -> None:
        """Before a step: change stage, give up on a warm start, or change the source of proposals."""
        ladder, age = self._ladder, len(self._history)
        if age and remaining > _STAGE_ITERATIONS and self._must_pay_masks():
            self._start_cold(replace(self.problem, eps=self._eps), paying_masks=True)
        elif ladder is not None and ladder.left:
            allowed = min(_STAGE_ITERATIONS, remaining // (2 * ladder.left))
            if remaining <= ladder.left or (age and (self._history[-1] <= 1 or age > allowed)):
                potentials = ladder.descend(self._centred(), to_the_end=remaining <= ladder.left)
                self._enter(replace(self.problem, eps=ladder.eps), potentials)
        elif ladder is None and age == _WARM_ITERATIONS < remaining / 2 and self._history[-1] > 1:
            is_hard = self._survey.spread > _HARD * self.problem.eps
            if is_hard.any():
                self._start_cold(self.problem)
        if isinstance(self._proposer, Anderson) and _is_slow(self._history, self._affordable):
            self._proposer, self._accuracy = Newton(self.problem.weights), 0.0
            self._use(self.problem)


def _is_slow(history: list[float], affordable: float) -> bool:
    """Whether the history, at its recent rate, needs more than `affordable` iterations to fall to 1."""
    window = max(_RATE_WINDOW, len(history) // 4)
    # Mixing stalls for a few iterations now and then, so a costly switch waits for more evidence.
    if len(history) <= max(window, affordable / 2.5):
        return False
    now, earlier = min(history[-window:]), min(history[:-window])
    return now > 1 and (earlier <= now or window * math.log(now) > affordable * math.log(earlier / now))


def _mirrored(problem: Problem) -> Tensor | None:
    """One half for the problems that are their own mirror image, and 0 for the rest; `None` if there are none.

    Averaging such a problem's potentials with their mirror image removes its slowest modes.
    """
    half, odd = divmod(problem.weights.shape[1], 2)
    if odd:
        return None
    equal = (problem.weights[:, :half] - problem.weights[:, half:]).abs_().amax((1, 2), keepdim=True) == 0
    if problem.rho is not None:
        equal &= (problem.rho[:, :half] == problem.rho[:, half:]).all(1)[:, None, None]
    return equal.to(problem.weights.dtype) / 2 if equal.any() and problem.cost.is_mirrored() else None

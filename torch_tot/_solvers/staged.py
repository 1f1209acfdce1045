"""`method="auto"` and `method="newton"`: propose potentials, sweep from them, and keep the result if the dual rose.

Proposals come from Anderson mixing while that is the faster way, then from Newton steps. Every iterate is the result
of a sweep, so its plan has mass 1 and its dual objective is just `Σ⟨potential, weights⟩`.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._costs.evaluator import Evaluator
from .._costs.problem import Problem, Survey
from .anderson import Anderson
from .ladder import Ladder
from .loop import StepRule, Stopping
from .newton import Newton, step_time

# What eps is divided by from stage to stage.
_RATIO = 3.0
# The iterations that a stage may take, and that a warm start gets to show that it is one.
_STAGE_ITERATIONS, _WARM_ITERATIONS = 150, 25
# A warm start that does not show it is dropped, if the cost's range is more than this many times eps.
_HARD = 200.0
# Mixing gives way once finishing the stage at its recent rate would take longer than this many Newton steps.
_NEWTON_STEPS, _RATE_WINDOW = 5, 2
# Microseconds of bookkeeping per iteration, fixed and per bin. Sweeps are repeated until they weigh as much.
_OVERHEAD, _OVERHEAD_PER_BIN, _MOST_REPEATS = 150.0, 0.03, 4
# The kernels may spend this share of `tol` on rounding.
_ROUNDING_SHARE = 0.05
# Problems are measured this often even if none looks finished, to find the hopeless ones.
_PATIENCE = 16


class Staged(StepRule):
    """Safeguarded acceleration down a ladder of eps."""

    margin = _ROUNDING_SHARE

    def __init__(
        self, problem: Problem, survey: Survey, start: Tensor | None, stopping: Stopping, *, newton: bool
    ) -> None:
        self._stopping, self._survey = stopping, survey
        # Newton magnifies the kernel's rounding in its steps, and a large eps magnifies it in the value.
        precise = newton or bool((problem.eps > survey.spread).any())
        self._accuracy = 0.0 if precise else _ROUNDING_SHARE * stopping.tol
        self._proposer: Anderson | Newton = Newton(problem.weights) if newton else Anderson(problem.weights)
        self._mirrored = _mirrored(problem)
        self._ladder: Ladder | None = None
        if start is None:
            self._start_cold(problem)
        else:
            self._enter(problem, start.masked_fill(problem.weights == 0, 0))

    def _start_cold(self, problem: Problem) -> None:
        spread = self._survey.spread
        # One eps for the whole batch lets it share a kernel.
        shares = any(len(tensor) == 1 for tensor in problem.cost.tensors)
        self._ladder = Ladder(problem.eps, spread.amax(0, keepdim=True) if shares else spread, _RATIO)
        level = self._survey.low / (self._ladder.eps * problem.weights.shape[1])
        self._enter(replace(problem, eps=self._ladder.eps), level[:, None, None] * (problem.weights > 0))

    def _enter(self, problem: Problem, potentials: Tensor) -> None:
        """Begin a stage."""
        self._use(problem)
        self.potentials = potentials
        self._proposer.restart()
        self._age = 0
        self._history: list[float] = []
        self._final = self._ladder is None or self._ladder.left == 0
        self._goal = (
            self._stopping.tol if self._ladder is None or self._final else self._ladder.tolerance(self._stopping.tol)
        )

    def _use(self, problem: Problem) -> None:
        self.problem, self._evaluator = problem, Evaluator(problem, self._accuracy)
        sweep = problem.cost.effort(len(problem)).sweep
        overhead = _OVERHEAD + _OVERHEAD_PER_BIN * problem.weights.numel()
        self._repeats = min(max(round(overhead / sweep), 1), _MOST_REPEATS)
        self._mixing_time = overhead + self._repeats * sweep

    def keep(self, index: Tensor) -> None:
        self._use(self.problem.take(index))
        self.potentials, self._estimate, self._survey = (
            self.potentials[index],
            self._estimate[index],
            self._survey.take(index),
        )
        self._noise = self._noise[index]
        self._forgiven = None if self._forgiven is None else self._forgiven[index]
        self._mirrored = None if self._mirrored is None else self._mirrored[index]
        self._proposer.keep(index)
        if self._ladder is not None:
            self._ladder.keep(index)

    def marginals(self) -> Tensor:
        return self._evaluator.marginals(self.potentials)

    def worth_measuring(self, unfinished: Tensor) -> bool:
        if not self._final:
            return False
        if self._history[-1] <= 1 or self._age % _PATIENCE == 0:
            return True
        if len(unfinished) == 1:
            return False
        ready = int((unfinished & (self._estimate <= self._goal)).sum())
        return ready >= min(len(unfinished) / 3, int(unfinished.sum()))

    def step(self, remaining: int) -> None:
        self._steer(remaining)
        proposer, before, weights = self._proposer, self.potentials, self.problem.weights
        newton = isinstance(proposer, Newton)
        trial = before
        if self._age:
            trial = (
                proposer.propose(self._evaluator, before) if isinstance(proposer, Newton) else proposer.propose(before)
            )
            trial = trial if newton or self._forgiven is None else torch.where(self._forgiven, before, trial)
        if self._mirrored is not None:
            trial = torch.where(self._mirrored, (trial + trial.roll(trial.shape[1] // 2, 1)) / 2, trial)
        repeats = 1 if newton else self._repeats
        swept = self._evaluator.sweep(trial, repeats)
        change = swept - trial
        # A potential's change is the logarithm of its marginal's error, so this bounds the error before the sweep.
        estimate = (change.abs() * weights).sum((1, 2)).div_(repeats)
        rejected = None
        if self._age == 0:
            rounding = torch.finfo(weights.dtype).eps * (swept.abs() * weights).sum((1, 2))
            self._noise = rounding.add_(self._evaluator.resolution).mul_(-4)
        else:
            fell = ((swept - before) * weights).sum((1, 2)) < self._noise
            if fell.any():
                rejected = (fell & (trial != before).flatten(1).any(1))[:, None, None]
                swept, estimate = torch.where(rejected, before, swept), torch.where(fell, self._estimate, estimate)
            if isinstance(proposer, Newton):
                proposer.learn(fell[:, None, None] if rejected is None else rejected)
        if isinstance(proposer, Anderson):
            # Constants that move between the axes do not change the plan, and must not steer the mixing.
            proposer.learn(swept, change.sub_((change * weights).sum(-1, keepdim=True)), rejected)
        self.potentials, self._estimate, self._forgiven = swept, estimate, rejected
        self._history.append(float((estimate / self._goal).max()))
        self._age += 1

    def _steer(self, remaining: int) -> None:
        """Before a step: change stage, give up on a warm start, or change the source of proposals."""
        ladder = self._ladder
        if ladder is not None and ladder.left:
            allowed = min(_STAGE_ITERATIONS, remaining // (2 * ladder.left))
            if remaining <= ladder.left or (self._age and (self._history[-1] <= 1 or self._age > allowed)):
                potentials = ladder.descend(self.potentials, to_the_end=remaining <= ladder.left)
                self._enter(replace(self.problem, eps=ladder.eps), potentials)
        elif ladder is None and self._age == _WARM_ITERATIONS < remaining / 2 and self._history[-1] > 1:
            is_hard = self._survey.spread > _HARD * self.problem.eps
            if is_hard.any():
                self._start_cold(self.problem)
        if isinstance(self._proposer, Anderson) and self._age > _RATE_WINDOW and self._is_slow():
            self._proposer, self._accuracy = Newton(self.problem.weights), 0.0
            self._use(self.problem)

    def _is_slow(self) -> bool:
        history = self._history
        window = max(_RATE_WINDOW, len(history) // 4)
        now, earlier = min(history[-window:]), min(history[:-window])
        if now <= 1:
            return False
        to_go = window * math.log(now) / math.log(earlier / now) if earlier > now else math.inf
        affordable = _NEWTON_STEPS * step_time(self.problem) / self._mixing_time
        # Mixing stalls for a few iterations now and then, so a costly switch also waits for more evidence.
        return to_go > affordable and self._age > affordable / 5


def _mirrored(problem: Problem) -> Tensor | None:
    """The problems that are their own mirror image, if any. Averaging their two halves removes their slowest modes."""
    half, odd = divmod(problem.weights.shape[1], 2)
    if odd:
        return None
    equal = (problem.weights[:, :half] == problem.weights[:, half:]).flatten(1).all(1)
    return equal[:, None, None] if equal.any() and problem.cost.is_mirrored() else None

"""The loop that every iterative method shares: stopping, per-problem status and the callback."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.outcome import Outcome
from .._problem.problem import Problem
from .._problem.survey import Survey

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
    def marginals(self) -> Tensor:
        """The one-way marginals of the present plan."""

    @abstractmethod
    def keep(self, index: Tensor) -> None:
        """Go on with these problems only."""

    def worth_measuring(self, unfinished: Tensor) -> bool:
        """Whether problems may have converged."""
        return True

    def worth_dropping(self, left: int) -> bool:
        """Whether to `keep` only the `left` unfinished problems. Otherwise the finished ones ride along."""
        return 3 * left <= 2 * len(self.problem)


def iterate(rule: StepRule, survey: Survey, stopping: Stopping) -> Outcome:
    """Run `rule` until every problem has converged, is shown to be hopeless, or has run out of iterations."""
    weights = rule.problem.weights
    index = torch.arange(len(weights), device=weights.device)
    unfinished = torch.ones_like(index, dtype=torch.bool)
    outcome: Outcome | None = None
    ceiling = survey.ceiling if survey.ceiling.isfinite().any() else None
    for iteration in range(0 if rule.may_stop_at_start else 1, stopping.max_iter + 1):
        remaining = stopping.max_iter - iteration
        if iteration:
            rule.step(remaining)
        may_stop = remaining == 0 or (not stopping.fixed and rule.worth_measuring(unfinished))
        if not may_stop and stopping.callback is None:
            continue
        now, stuck = _measure(rule, iteration, stopping.tol, ceiling)
        if stopping.callback is not None:
            eps = rule.problem.eps.expand_as(index)
            stopping.callback(Progress(iteration, float(now.error[unfinished].max()), float(eps[unfinished].max())))
        if not may_stop:
            continue
        done = unfinished & ((now.error <= stopping.tol * (1 - rule.margin)) | stuck | (remaining == 0))
        count = int(done.sum())
        if count == len(weights):
            return now
        if count:
            outcome = outcome or Outcome(*(field.clone() for field in now))
            for whole, part in zip(outcome, now):
                whole[index[done]] = part[done]
            unfinished = unfinished & ~done
            left = unfinished.nonzero()[:, 0]
            if not len(left):
                return outcome
            if rule.worth_dropping(len(left)):
                rule.keep(left)
                index, unfinished, ceiling = index[left], unfinished[left], None if ceiling is None else ceiling[left]
    raise AssertionError("the last iteration finishes every problem")


def largest_divergence(problem: Problem) -> Tensor:
    """A bound on the KL terms of any plan, in units of eps. Between constraints it is their entropy."""
    weights = problem.weights
    if problem.rho is None:
        return torch.special.entr(weights).sum((1, 2))
    surprises = -weights.masked_fill(weights == 0, 1).amin(2).log()
    return (surprises * (1 + problem.rho.nan_to_num(posinf=0) / problem.eps[:, None])).sum(1)


def _measure(rule: StepRule, iteration: int, tol: float, ceiling: Tensor | None) -> tuple[Outcome, Tensor]:
    """The outcome if the iteration stopped now, and the problems that more iterations cannot help."""
    potentials, marginals = rule.potentials, rule.marginals()
    weights = rule.problem.targets(potentials)
    terms = potentials * weights
    dual = rule.problem.dual(potentials) - marginals[:, 0].sum(1).log()
    error = (marginals - weights).abs_().sum((1, 2)).nan_to_num_(nan=torch.inf, posinf=torch.inf)
    # Exponents as large as the potentials are rounded on the way to the plan, so no smaller error can be claimed.
    roundings = _ROUNDINGS * min(weights.shape[1], _ROUNDED_AXES) * torch.finfo(weights.dtype).eps
    rounding = terms.abs_().sum(2).norm(dim=1).add_(1).mul_(roundings)
    stuck = error <= torch.where(rounding > tol, rounding, rounding / 8)
    infeasible = torch.zeros_like(stuck)
    if ceiling is not None:
        # Any feasible plan costs at most the ceiling.
        infeasible = dual > ceiling / rule.problem.eps + largest_divergence(rule.problem) + 1 + 1e3 * rounding
    iterations = torch.full_like(stuck, iteration, dtype=torch.long)
    return Outcome(potentials, dual * rule.problem.eps, error + rounding, iterations, infeasible), stuck | infeasible

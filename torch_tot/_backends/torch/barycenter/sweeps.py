"""A barycentre's iteration in PyTorch operations.

A sweep is that of Janati, Cuturi and Gramfort (2020) with two changes. The scaling takes an additive, projected step,
which empties and refills bins at a geometric rate where their multiplicative one crawls. And Nesterov's momentum
carries the whole state on, until a sweep turns against it.

A sweep that is measured is exact, and absorbs its state into the kernel. Those up to the next one reuse that, may
multiply in float32, and never wait.
"""

from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ...._base.separable import ConditionalMean, SeparableKernel, product_precision
from ...._problem.barycenter import (
    LARGEST_EXPONENT,
    LARGEST_SCALING,
    LEAST_SCALING,
    POTENTIALS,
    SCALING,
    SHRINK,
    SKEW,
    BarycenterIterate,
    BarycenterProblem,
    log_zero_level,
)
from .momentum import Momentum, state_metric, unmeasured_after


def sweep_in_torch(problem: BarycenterProblem, trial: Tensor, tol: float, budget: int) -> BarycenterIterate:
    """Sweep each item until its error is within `tol`, at most `budget` times and at least once."""
    running = torch.arange(len(trial), device=trial.device)
    found = BarycenterIterate(*map(torch.empty_like, (trial, trial[:, 0], trial[:, 0, 0], running)))
    momentum, precision, count = Momentum(trial, _limit_shrinking), product_precision(trial, tol), 1
    while True:
        sweeps = AbsorbedSweeps(problem, precision)
        swept = sweeps.sweep(trial)
        state, error = swept.state, _error(problem, trial, swept)
        momentum.observe(trial, state, state_metric(problem, problem.shares, trial[:, SCALING], swept.row_sums), error)
        goes_on = error > tol
        if count >= budget or not goes_on.all():
            found.state[running], found.barycenter[running] = state, swept.log_barycenter[:, 0].exp()
            found.error[running], found.iterations[running] = error, count
            if count >= budget or not len(items := goes_on.nonzero()[:, 0]):
                return found
            running, problem, state = running[items], problem.select(items), state[items]
            sweeps = AbsorbedSweeps(problem, precision)
            momentum.keep(items)
        unmeasured, before = min(unmeasured_after(count), budget - count - 1), copy(momentum)
        trial = momentum.coast(state, sweeps, unmeasured)
        if not trial.sum().isfinite():
            # The state moved too far from the one that was absorbed.
            momentum = before
            trial = momentum.coast(state, AbsorbedSweeps(problem, precision, always_absorbs=True), unmeasured)
        count += unmeasured + 1


def _limit_shrinking(trial: Tensor, swept: Tensor) -> None:
    trial[:, SCALING].clamp_(min=SHRINK * swept[:, SCALING])


class SweepResult(NamedTuple):
    """The next `state`, and what the error is read from.

    Attributes:
        returned: The logarithm of what the barycentre sent to each member.
        smoothed: `K d`, and `ratio` is `sqrt(G / K d)`. Without debiasing they are 1.
    """

    state: Tensor
    log_barycenter: Tensor
    returned: Tensor
    row_sums: Tensor
    smoothed: Tensor
    ratio: Tensor


class AbsorbedSweeps:
    """Sweeps that share the kernels into which the first one's state is absorbed, unless each absorbs its own."""

    def __init__(self, problem: BarycenterProblem, precision: torch.dtype, *, always_absorbs: bool = False) -> None:
        self._problem, self._precision, self._always_absorbs = problem, precision, always_absorbs
        self._absorbed: dict[str, ConditionalMean] = {}

    def __call__(self, trial: Tensor) -> Tensor:
        """The next state."""
        return self.sweep(trial).state

    def sweep(self, trial: Tensor) -> SweepResult:
        """Fit the barycentre to the members, and then the members to it."""
        problem, members = self._problem, self._problem.histograms.shape[1]
        received = self._convolve("inward", problem.inward, problem.log_scalings(trial))
        logs, scaling, skew = problem.mean(received[:, :members]), trial[:, SCALING], trial[:, SKEW]
        row_sums = smoothed = ratio = scaling
        if problem.debias:
            log_smoothed = received[:, members:]
            if problem.is_skewed:
                rows = torch.cat([log_smoothed, self._convolve("row sums", problem.inward, -skew)], 1)
                columns = self._convolve("columns", problem.outward, torch.cat([scaling.log() + skew, skew], 1))
                log_smoothed, log_row_sums = ((rows + columns) / 2).split(1, 1)
                row_sums, skew = log_row_sums.exp(), (skew + (columns - rows)[:, :1] / 2) / 2
            else:
                row_sums = problem.row_sums
            smoothed = log_smoothed.exp()
            ratio = (logs - log_smoothed).mul_(0.5).clamp_(max=LARGEST_EXPONENT[trial.dtype]).exp_()
            scaling = _stepped(scaling, smoothed / row_sums, ratio)
            logs = logs + scaling.log()
        returned = self._convolve("outward", problem.outward, problem.sent_to_members(logs, received[:, :members]))
        state = torch.cat([returned, scaling, skew], 1)
        state[:, POTENTIALS].neg_()
        if problem.has_forbidden_pairs:
            state[:, POTENTIALS].masked_fill_(returned < log_zero_level(trial), 0)
        return SweepResult(state, logs, returned, row_sums, smoothed, ratio)

    def _convolve(self, name: str, kernel: SeparableKernel, logs: Tensor) -> Tensor:
        if name in self._absorbed and not self._always_absorbs:
            return self._absorbed[name].convolve(logs)
        self._absorbed[name] = ConditionalMean(kernel, logs, self._precision)
        return self._absorbed[name].logs


def _stepped(scaling: Tensor, local_mean: Tensor, ratio: Tensor) -> Tensor:
    """The projected step toward `K d = G`."""
    stepped = torch.addcmul(scaling, local_mean, ratio - 1).maximum(ratio.clamp(max=1).mul_(scaling).mul_(SHRINK))
    return stepped.clamp_(LEAST_SCALING[scaling.dtype], LARGEST_SCALING)


def _error(problem: BarycenterProblem, trial: Tensor, swept: SweepResult) -> Tensor:
    """The mass by which `trial` misses a member's histogram, or the conditions of a minimum, whichever is more."""
    excess = (swept.returned + trial[:, POTENTIALS]).clamp_(max=4 * LARGEST_EXPONENT[trial.dtype]).expm1_()
    error = (problem.histograms * excess.abs_()).sum(-1).masked_fill_(problem.shares == 0, 0).amax(-1)
    if not problem.debias:
        return error
    scaling, smoothed, geometric_mean = trial[:, SCALING], swept.smoothed, swept.smoothed * swept.ratio**2
    missed = scaling.minimum((smoothed - geometric_mean) / swept.row_sums).abs_() * smoothed.maximum(geometric_mean)
    if problem.is_skewed:
        missed += 4 * (swept.state[:, SKEW] - trial[:, SKEW]).abs() * scaling * smoothed
    return error.maximum(missed.sum((1, 2)))

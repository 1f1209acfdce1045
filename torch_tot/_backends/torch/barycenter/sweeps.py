"""A barycentre's iteration in PyTorch operations.

A sweep is that of Janati, Cuturi and Gramfort (2020) with two changes. The scaling takes an additive, projected step,
which empties and refills bins at a geometric rate where their multiplicative one crawls. And Nesterov's momentum
carries the whole state on, until a sweep turns against it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._base.tensors import per_item
from ...._problem.barycenter import (
    POTENTIALS,
    SCALING,
    SKEW,
    BarycenterIterate,
    BarycenterProblem,
    sent_to_members,
    void,
)

# The scaling of an empty bin. Its square is a mass that no tolerance sees.
LEAST_SCALING = {torch.float32: 1e-12, torch.float64: 1e-100}
# On a kernel whose diagonal is 1, the scaling of a histogram is at most 1. This only tames the first sweeps.
LARGEST_SCALING = 2.0
# Its exponential can be raised to the fourth power.
LARGEST_EXPONENT = {torch.float32: 15.0, torch.float64: 150.0}
# A step keeps this share of a scaling, so that one bad sweep cannot empty a region.
SHRINK = 0.5
# The momentum after `t` sweeps without a restart is `t / (t + DELAY)`.
DELAY = 3.0
# Momentum also restarts when the error is this many times its least since the last restart: a steady drift in one part
# of the state can hide an oscillation that grows in another.
SETBACK = 3.0


class SweepResult(NamedTuple):
    """One sweep's result. `metric` weighs the entries of a state in inner products."""

    state: Tensor
    barycenter: Tensor
    error: Tensor
    metric: Tensor


class Momentum:
    """Nesterov's extrapolation, which restarts for each item whose step points against its move."""

    def __init__(self, state: Tensor) -> None:
        self._last, self._age = state, state.new_zeros(len(state))
        self._least = torch.full_like(self._age, torch.inf)

    def next_trial(self, trial: Tensor, swept: Tensor, metric: Tensor, error: Tensor) -> Tensor:
        """Learn that `trial` had this `error` and led to `swept`, and propose another."""
        move = swept - self._last
        restarts = ((metric * (swept - trial) * move).sum((1, 2)) < 0) | (error > SETBACK * self._least)
        age = self._age.masked_fill(restarts, 0)
        self._last, self._age, self._least = swept, age + 1, error.where(restarts, error.minimum(self._least))
        return torch.addcmul(swept, per_item(age / (age + DELAY), move), move)

    def keep(self, items: Tensor) -> None:
        """Forget the other items."""
        self._last, self._age, self._least = self._last[items], self._age[items], self._least[items]


def sweep_in_torch(problem: BarycenterProblem, trial: Tensor, tol: float, budget: int) -> BarycenterIterate:
    """Sweep each item until its error is within `tol`, at most `budget` times and at least once."""
    running = torch.arange(len(trial), device=trial.device)
    found = BarycenterIterate(
        trial.clone(), trial[:, 0].clone(), trial.new_zeros(len(trial)), torch.zeros_like(running)
    )
    momentum, row_sums = Momentum(trial), None
    for count in range(1, budget + 1):
        if row_sums is None or problem.is_skewed:
            row_sums = kernel_row_sums(problem, trial[:, SKEW])
        swept = _sweep(problem, trial, row_sums)
        trial = momentum.next_trial(trial, swept.state, swept.metric, swept.error)
        trial[:, SCALING].clamp_(min=SHRINK * swept.state[:, SCALING])
        goes_on = (swept.error > tol) & (count < budget)
        if not goes_on.all():
            found.state[running], found.barycenter[running] = swept.state, swept.barycenter
            found.error[running], found.iterations[running] = swept.error, count
            if not goes_on.any():
                break
            running, problem, trial, row_sums = (
                running[goes_on],
                problem.select(goes_on),
                trial[goes_on],
                row_sums[goes_on],
            )
            momentum.keep(goes_on)
    return found


def kernel_row_sums(problem: BarycenterProblem, skew: Tensor) -> Tensor:
    """The kernel's row sums: about how many bins it spreads one over. Their reciprocal is a safe step."""
    if not problem.debias:
        return torch.ones_like(skew)
    rows = problem.inward.convolve(-skew)
    return ((rows + problem.outward.convolve(skew)) / 2 if problem.is_skewed else rows).exp()


def _sweep(problem: BarycenterProblem, trial: Tensor, row_sums: Tensor) -> SweepResult:
    state, scaling = trial.clone(), trial[:, SCALING]
    received = problem.inward.convolve(problem.log_histograms + trial[:, POTENTIALS])
    logs, error = problem.mean(received), trial.new_zeros(len(trial))
    if problem.debias:
        state[:, SCALING], state[:, SKEW], error = _step_scaling(problem, trial, logs, row_sums)
        logs = logs + state[:, SCALING].log()
    returned = problem.outward.convolve(sent_to_members(logs, received))
    state[:, POTENTIALS] = returned.neg().masked_fill_(returned < void(trial), 0)
    excess = (returned + trial[:, POTENTIALS]).clamp_(max=4 * LARGEST_EXPONENT[trial.dtype]).expm1_()
    missed = (problem.histograms * excess.abs_()).sum(-1).masked_fill_(problem.shares == 0, 0).amax(-1)
    metric = torch.cat([problem.shares.unsqueeze(-1) * problem.histograms, 2 * row_sums, 2 * row_sums * scaling**2], 1)
    return SweepResult(state, logs[:, 0].exp(), missed.maximum(error), metric)


def _step_scaling(
    problem: BarycenterProblem, trial: Tensor, log_demand: Tensor, row_sums: Tensor
) -> tuple[Tensor, ...]:
    """The next scaling and twist, and the mass by which the present ones miss the conditions of a minimum."""
    scaling, skew = trial[:, SCALING], trial[:, SKEW]
    log_own, turn = problem.inward.convolve(scaling.log() - skew), torch.zeros_like(skew)
    if problem.is_skewed:
        columns = problem.outward.convolve(scaling.log() + skew)
        log_own, turn = (log_own + columns) / 2, ((columns - log_own) / 2 - skew) / 2
    smoothed, ratio = log_own.exp(), ((log_demand - log_own) / 2).clamp_(max=LARGEST_EXPONENT[trial.dtype]).exp_()
    demand = smoothed * ratio**2
    missed = scaling.minimum((smoothed - demand) / row_sums).abs_() * smoothed.maximum(demand)
    stepped = (scaling + smoothed / row_sums * (ratio - 1)).maximum(SHRINK * scaling * ratio.clamp(max=1))
    error = (missed + 4 * turn.abs() * scaling * smoothed).sum((1, 2))
    return stepped.clamp_(LEAST_SCALING[trial.dtype], LARGEST_SCALING), skew + turn, error

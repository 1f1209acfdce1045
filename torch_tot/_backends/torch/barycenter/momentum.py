"""Nesterov's momentum on a barycentre's state, for its sweeps and for their linearisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...._base.tensors import per_item
from ...._problem.barycenter import DELAY, SETBACK, BarycenterProblem

# Compiled sweeps of the adjoint are measured this often. In PyTorch that takes more operations than making one, and a
# wait for the device, so the gap is this fraction of the sweeps so far, within the bounds that follow.
CHECK_EVERY = 8
_SHORTEST_GAP, _LONGEST_GAP = 12, 32


def unmeasured_after(count: int) -> int:
    """How many sweeps go unmeasured after so many in all."""
    return min(max(count // CHECK_EVERY, _SHORTEST_GAP), _LONGEST_GAP) - 1


class Momentum:
    """Extrapolates from the last two results, and restarts for each item whose step points against its move.

    `constrain` may change an extrapolated state in place, given the result that it came from.
    """

    def __init__(self, state: Tensor, constrain: Callable[[Tensor, Tensor], object] = lambda *_: None) -> None:
        self._last, self._age, self._constrain = state, state.new_zeros(len(state)), constrain
        self._least = torch.full_like(self._age, torch.inf)

    def observe(self, trial: Tensor, swept: Tensor, metric: Tensor, error: Tensor) -> None:
        """Learn that `trial` had this `error` and led to `swept`."""
        restarts = ((metric * (swept - trial) * (swept - self._last)).sum((1, 2)) < 0) | (error > SETBACK * self._least)
        self._age, self._least = self._age.masked_fill(restarts, 0), error.where(restarts, error.minimum(self._least))

    def coast(self, swept: Tensor, sweep: Callable[[Tensor], Tensor], count: int) -> Tensor:
        """The trial that follows the result `swept` and `count` more sweeps, which are not observed."""
        ages = self._age + torch.arange(count + 1, device=swept.device)[:, None]
        self._age = ages[-1] + 1
        for turn, reach in enumerate(2 - DELAY / (ages + DELAY)):
            trial, self._last = self._last.lerp(swept, per_item(reach, swept)), swept
            self._constrain(trial, swept)
            if turn < count:
                swept = sweep(trial)
        return trial

    def keep(self, items: Tensor) -> None:
        """Forget the other items."""
        self._last, self._age, self._least = self._last[items], self._age[items], self._least[items]


def state_metric(problem: BarycenterProblem, shares: Tensor, scaling: Tensor, row_sums: Tensor) -> Tensor:
    """What each entry of a state counts for in inner products, if the members have these `shares`."""
    own = 2 * row_sums.expand_as(scaling)
    return torch.cat([shares.unsqueeze(-1) * problem.histograms, own, own * scaling**2], 1)

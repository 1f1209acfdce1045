"""The conditions of a minimum, linearised at a state. Newton's steps and the gradient both solve this system."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...._base.separable import ConditionalMean
from ...._base.tensors import CHUNK, slices
from ...._problem.barycenter import POTENTIALS, SCALING, SKEW, BarycenterProblem

# Up to this many unknowns, the system is written out and factored in under a second.
MOST_UNKNOWNS = 2048


class MeanChanges(NamedTuple):
    """The changes of `log(K v_k)` for each member, of `log G`, and of the logarithm of `K d` along the rows."""

    members: Tensor
    geometric_mean: Tensor
    rows: Tensor


class Linearization:
    """Changes are laid out like states. So are the conditions, each scaled so that its own unknown has a factor near 1.

    They are: `log(marginal_k / p_k) = 0`, `(K d − G) / row_sums = 0`, and that the skew balances the barycentre's plan
    to itself. The kernel is multiplied in `precision` where that serves.

    Attributes:
        own: The rows of a state, besides the potentials, that are unknowns.
        received: `log(K v_k)`, and `sent` the logarithms of the scalings that fit each plan to the barycentre.
        smoothed: `K d`, or 1 without debiasing.
        smoothed_slope: The slope of the scaling's condition in `log(K d)`, as `mean_slope` is that in `−log G`.
    """

    def __init__(self, problem: BarycenterProblem, state: Tensor, precision: torch.dtype) -> None:
        self.problem, self.state, self.scaling = problem, state, state[:, SCALING]
        self._members = members = problem.histograms.shape[1]
        self.own = slice(members, members + problem.debias + problem.is_skewed)
        self.inward = ConditionalMean(problem.inward, problem.log_scalings(state), precision)
        self.received, self._log_rows = self.inward.logs[:, :members], self.inward.logs[:, members:]
        log_demand, log_scaling, skew = problem.mean(self.received), self.scaling.log(), state[:, SKEW]
        self.geometric_mean, self.sent = (
            log_demand.exp(),
            problem.sent_to_members(log_demand + log_scaling, self.received),
        )
        self.outward = ConditionalMean(problem.outward, self.sent, precision)
        self.smoothed = self.row_sums = self.scaling
        if problem.is_skewed:
            self.columns = ConditionalMean(problem.outward, log_scaling + skew, precision)
            self.smoothed = ((self._log_rows + self.columns.logs) / 2).exp()
            self.row_sums = ((problem.inward.convolve(-skew) + problem.outward.convolve(skew)) / 2).exp()
        elif problem.debias:
            self.smoothed, self.row_sums = self._log_rows.exp(), problem.row_sums
        self.smoothed_slope, self.mean_slope = self.smoothed / self.row_sums, self.geometric_mean / self.row_sums
        # A change of the state divided by this is one of the logarithms that are convolved inward.
        self._units = torch.cat([torch.ones_like(self.received), self.scaling], 1)[:, : members + problem.debias]

    @cached_property
    def residuals(self) -> Tensor:
        """The conditions at the state itself."""
        residuals = torch.zeros_like(self.state)
        residuals[:, POTENTIALS] = self.outward.logs + self.state[:, POTENTIALS]
        if self.problem.debias:
            residuals[:, SCALING] = self.smoothed_slope - self.mean_slope
        if self.problem.is_skewed:
            residuals[:, SKEW] = self.state[:, SKEW] - (self.columns.logs - self._log_rows) / 2
        return residuals

    def means(self, change: Tensor) -> MeanChanges:
        """What a change of the state does at the barycentre's bins."""
        relative = change[:, : self._units.shape[1]] / self._units
        if self.problem.is_skewed:
            relative[:, -1:].sub_(change[:, SKEW])
        means = self.inward(relative)
        members = means[:, : self._members]
        return MeanChanges(members, self.problem.mean(members), means[:, self._members :])

    def own_conditions(self, change: Tensor, means: MeanChanges) -> Tensor:
        """The change of the conditions in the rows `own`."""
        if not self.problem.is_skewed:
            return self._slack(means.rows, means.geometric_mean) if self.problem.debias else means.rows
        columns = self.columns(change[:, SCALING] / self.scaling + change[:, SKEW])
        slack = self._slack((means.rows + columns) / 2, means.geometric_mean)
        return torch.cat([slack, change[:, SKEW] - (columns - means.rows) / 2], 1)

    def _slack(self, smoothed: Tensor, geometric_mean: Tensor) -> Tensor:
        return (self.smoothed_slope * smoothed).addcmul_(self.mean_slope, geometric_mean, value=-1)

    def returned(self, scaling: Tensor, means: MeanChanges) -> Tensor:
        """The change of the members' conditions, less that of their own potentials."""
        return self.outward(means.geometric_mean.addcdiv(scaling, self.scaling) - means.members)

    def matrix(self, unknowns: Tensor) -> Tensor:
        """The Jacobian of one item between the flat entries `unknowns`."""
        columns = []
        for part in slices(len(unknowns), CHUNK // self.state.numel()):
            units = self.state.new_zeros(len(unknowns[part]), self.state.numel()).scatter_(1, unknowns[part, None], 1)
            change = units.view(-1, *self.state.shape[1:])
            means = self.means(change)
            members = change[:, POTENTIALS] + self.returned(change[:, SCALING], means)
            columns.append(torch.cat([members, self.own_conditions(change, means)], 1).flatten(1)[:, unknowns])
        return torch.cat(columns).mT


def unknowns_of(problem: BarycenterProblem, is_occupied: Tensor | bool = True) -> Tensor:
    """Booleans laid out like a state, given which of the barycentre's bins may have mass."""
    members = (problem.histograms > 0) & (problem.shares > 0).unsqueeze(-1)
    own = torch.ones_like(members[:, :1]) & is_occupied
    return torch.cat([members, own & problem.debias, own & problem.is_skewed], 1)

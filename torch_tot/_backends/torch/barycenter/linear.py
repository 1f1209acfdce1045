"""The conditions of a minimum, linearised at a state. Newton's steps and the gradient both solve this system."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...._base.separable import ConditionalMean
from ...._base.tensors import CHUNK, slices
from ...._problem.barycenter import POTENTIALS, SCALING, SKEW, BarycenterProblem, sent_to_members
from .sweeps import kernel_row_sums

# Up to this many unknowns, the system is written out and factored in under a second.
MOST_UNKNOWNS = 2048


class MeanChanges(NamedTuple):
    """The change of `log(K v_k)` for each member, and that of `log G`."""

    members: Tensor
    demand: Tensor


class Linearization:
    """Changes are laid out like states. So are the conditions, each scaled so that its own unknown has a factor near 1.

    They are: `log(marginal_k / p_k) = 0`, `(K d − G) / row_sums = 0`, and that the twist balances the barycentre's plan
    to itself.
    """

    def __init__(self, problem: BarycenterProblem, state: Tensor) -> None:
        self.problem, self.state, self.scaling = problem, state, state[:, SCALING]
        self.log_members = problem.log_histograms + state[:, POTENTIALS]
        self.inward = ConditionalMean(problem.inward, self.log_members)
        log_demand, log_scaling = problem.mean(self.inward.logs), self.scaling.log()
        self.demand, self.row_sums = log_demand.exp(), kernel_row_sums(problem, state[:, SKEW])
        self.sent = sent_to_members(log_demand + log_scaling, self.inward.logs)
        self.outward = ConditionalMean(problem.outward, self.sent)
        if problem.debias:
            self.rows = ConditionalMean(problem.inward, log_scaling - state[:, SKEW])
            self.columns = (
                ConditionalMean(problem.outward, log_scaling + state[:, SKEW]) if problem.is_skewed else self.rows
            )
            self.smoothed = ((self.rows.logs + self.columns.logs) / 2).exp()

    @cached_property
    def residuals(self) -> Tensor:
        """The conditions at the state itself."""
        residuals = torch.zeros_like(self.state)
        residuals[:, POTENTIALS] = self.outward.logs + self.state[:, POTENTIALS]
        if self.problem.debias:
            residuals[:, SCALING] = (self.smoothed - self.demand) / self.row_sums
            residuals[:, SKEW] = self.state[:, SKEW] - (self.columns.logs - self.rows.logs) / 2
        return residuals

    def means(self, change: Tensor) -> MeanChanges:
        """What a change of the potentials does at the barycentre's bins."""
        members = self.inward(change[:, POTENTIALS])
        return MeanChanges(members, self.problem.mean(members))

    def own_conditions(self, change: Tensor, means: MeanChanges) -> Tensor:
        """The change of the last two conditions."""
        if not self.problem.debias:
            return torch.zeros_like(change[:, -2:])
        relative, skew = change[:, SCALING] / self.scaling, change[:, SKEW]
        rows = self.rows(relative - skew)
        columns = self.columns(relative + skew) if self.problem.is_skewed else rows
        slack = (self.smoothed * (rows + columns) / 2 - self.demand * means.demand) / self.row_sums
        return torch.cat([slack, skew - (columns - rows) / 2], 1)

    def returned(self, scaling: Tensor, means: MeanChanges) -> Tensor:
        """The change of the members' conditions, less that of their own potentials."""
        return self.outward(scaling / self.scaling + means.demand - means.members)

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

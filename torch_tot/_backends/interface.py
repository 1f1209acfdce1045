"""What every back end offers the driver. All of it takes and gives plain tensors with a flat batch."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._base.recompute import pull_back, recording
from .._base.tensors import split_cells
from .._costs.markov.transitions import CloudRows, Means, Peaks
from .._problem.barycenter import BarycenterIterate, BarycenterProblem
from .._problem.centering import CostBounds
from .._problem.cost import Cost
from .._problem.duals import Duals
from .._problem.problem import Problem
from .._problem.written_out import Adjoint, AdjointSystem, PlanFormula, Upstream
from .constants import UNMATCHED
from .options import Options
from .scipy.assignment import best_order
from .torch.barycenter.adjoint import AdjointIterate, AdjointSweep, solve_adjoint_in_torch
from .torch.barycenter.sweeps import sweep_in_torch
from .torch.plans import exponentiated_plans, exponents_of, plans_vjp


class Slots(NamedTuple):
    """One side's slots, `(items, size)`: the member in each or `UNMATCHED`, and its price, which is 0 for padding."""

    members: np.ndarray
    prices: np.ndarray


class Orders(NamedTuple):
    """For each slot of the first sets, a slot of the second or -1; and for each item, whether any total is finite."""

    order: np.ndarray
    is_possible: np.ndarray


class Matchings(NamedTuple):
    """A batch of matchings to find, between the rows of one table of histograms.

    Attributes:
        problem: The costs, and the `eps` and `rho` of each item. Its weights mean nothing.
        bounds: For each item, or one for all.
        weights: `(members, longest)`.
        cost_index: For each member, where its cost or its points are in the cost's tensors.
        extends: For each member, whether its empty bins need potentials.
        member_costs: For each member, what any pair with it pays besides the pair's value.
        extras: `(items, l, m)`: what each pair pays besides, if anything.
        shares_bins: Whether all pairs of an item pay the same cost.
        with_self_terms: Whether to solve each member against itself too, which is worth asking only if they do.
    """

    problem: Problem
    bounds: CostBounds
    weights: Tensor
    cost_index: np.ndarray
    extends: np.ndarray
    member_costs: np.ndarray
    first: Slots
    second: Slots
    extras: np.ndarray | None
    shares_bins: bool
    with_self_terms: bool


class Matched(NamedTuple):
    """For each slot of the first sets, a slot of the second or -1.

    `duals` are of those pairs, in order, if known. If it `has_self_terms`, those of both sides' members follow.
    """

    order: np.ndarray
    duals: Duals | None
    has_self_terms: bool = False


class Propagation(Protocol):
    """Carries marginals down the edges of a tree."""

    def __call__(self, route: np.ndarray, marginals: Tensor) -> None:
        """For each row of `route`: the edge, which of its ends is the upper, and the upper and the lower axis."""


@dataclass
class Backend(ABC):
    """One call's way of finding potentials, for results in `dtype`."""

    options: Options
    dtype: torch.dtype

    name = ""
    extends: ClassVar[bool] = False
    """Whether `solve` gives empty bins their potentials when it is asked to. Otherwise the gradients do."""
    sweeps_points: ClassVar[bool] = False
    """Whether it sweeps small clouds sooner than their distances are written out."""
    needs_unit_mass: ClassVar[bool] = True
    """Whether the potentials that it starts from must give a plan of mass 1."""

    @abstractmethod
    def solve(self, problem: Problem, bounds: CostBounds, start: Tensor | None, extends: bool | np.ndarray) -> Duals:
        """Solve a centred batch of mass 1, from the potentials `start` if there are any.

        `extends` says whose empty bins need potentials: one flag for all, or `(batch, d)`.
        """

    def barycenter_sweeps(
        self, problem: BarycenterProblem, trial: Tensor, tol: float, budget: int
    ) -> BarycenterIterate:
        """Sweep each item from the state `trial` until its error is within `tol`, at most `budget` times."""
        return sweep_in_torch(problem, trial, tol, budget)

    def barycenter_adjoint(self, sweep: AdjointSweep, tol: float, budget: int) -> AdjointIterate:
        """Repeat a barycentre's linearised sweep until each residual is within `tol`, or the budget is spent."""
        return solve_adjoint_in_torch(sweep, tol, budget)

    def cloud_means(self, rows: CloudRows, values: Tensor) -> Means | None:
        """The means of `values` under the rows of a plan between clouds; `None` leaves them to PyTorch."""
        return None

    def cloud_peaks(self, rows: CloudRows) -> Peaks | None:
        """The largest entries of those rows; `None` leaves them to PyTorch."""
        return None

    def match(self, matchings: Matchings) -> Matched | None:
        """The best matchings; `None` leaves them to the driver, which needs only `solve`."""
        return None

    def assign(self, tables: np.ndarray, first: Slots, second: Slots) -> Orders:
        """The best matchings under `tables` `(items or 1, l, m)`."""
        found = Orders(np.full(first.prices.shape, UNMATCHED, np.int64), np.zeros(len(first.prices), np.bool_))
        for item, (own, other) in enumerate(zip(first.members != UNMATCHED, second.members != UNMATCHED)):
            table = tables[item % len(tables)]
            table = table if own.all() and other.all() else table[own][:, other]
            if (order := best_order(table, first.prices[item, own], second.prices[item, other])) is not None:
                found.order[item, own] = np.append(np.flatnonzero(other), UNMATCHED)[order]
                found.is_possible[item] = True
        return found

    def propagation(self, edges: Problem, per_item: int, potentials: Tensor, fitted: Tensor) -> Propagation | None:
        """For trees of so many solved edges each, which it refits into `fitted`; `None` leaves them to PyTorch."""
        return None

    def cells_vjp(self, cost: Cost, needs: Sequence[bool], cells: Tensor, masses: Tensor) -> list[Tensor]:
        """The gradient of what `masses` pay at `cells`, in those of the cost's tensors that need one."""
        with recording():
            tensors = [tensor.detach().requires_grad_(need) for tensor, need in zip(cost.tensors, needs)]
            paid = cost.with_tensors(tensors).entries(split_cells(cells, cost.sizes))
        return pull_back([paid], [masses.to(paid.dtype)], [tensor for tensor in tensors if tensor.requires_grad])

    def cost_vjp(self, problem: Problem, potentials: Tensor, grad_output: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ grad_output·value` in the cost's tensors; `None` leaves it to PyTorch's kernels.

        If only some of the tensors require grad, the others may get zeros.
        """
        return None

    def solve_adjoint(self, problem: Problem, system: AdjointSystem) -> Tensor | None:
        """A packed solution that writes out no plan, and that the caller checks; `None` leaves it to PyTorch."""
        return None

    def plans(self, formula: PlanFormula) -> Tensor:
        """Each problem's plan, written out."""
        return exponentiated_plans(exponents_of(formula))

    def plans_vjp(self, formula: PlanFormula, upstream: Upstream) -> Adjoint:
        """The backward pass through `plans`."""
        return plans_vjp(formula, self.plans(formula), upstream)

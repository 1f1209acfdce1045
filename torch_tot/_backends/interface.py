"""What every back end offers the driver. All of it takes and gives plain tensors with a flat batch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._costs.markov.transitions import CloudRows, Means, Peaks
from .._problem.barycenter import BarycenterIterate, BarycenterProblem
from .._problem.centering import CostBounds
from .._problem.duals import Duals
from .._problem.problem import Problem
from .._problem.written_out import Adjoint, PlanFormula, Upstream
from .options import Options
from .torch.barycenter.adjoint import AdjointIterate, AdjointSweep, solve_adjoint_in_torch
from .torch.barycenter.sweeps import sweep_in_torch
from .torch.plans import exponentiated_plans, exponents_of, plans_vjp


class MatchedSide(NamedTuple):
    """The members of the first or of the second sets of some matchings.

    Attributes:
        weights: `(members, n)`.
        cost_index: For each member, where its cost or its points are in the cost's tensors.
        terms: For each member, what any pair with it pays besides the pair's value.
        rows: `(items, size)`: the member in each slot, or -1.
        prices: `(items, size)`: what each slot pays without a partner.
        extends: Whether the members' empty bins need potentials.
    """

    weights: Tensor
    cost_index: np.ndarray
    terms: np.ndarray
    rows: np.ndarray
    prices: np.ndarray
    extends: bool


class Matchings(NamedTuple):
    """A batch of matchings to find.

    Attributes:
        problem: The costs, and the `eps` and `rho` of each item. Its weights mean nothing.
        bounds: For each item, or one for all.
        extras: `(items, l, m)`: what each pair pays besides, if anything.
        shares_bins: Whether all pairs of an item pay the same cost.
        with_self_terms: Whether to solve each member against itself too, which is worth asking only if they do.
    """

    problem: Problem
    bounds: CostBounds
    first: MatchedSide
    second: MatchedSide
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


@dataclass(frozen=True)
class Backend(ABC):
    """One call's way of finding potentials, for results in `dtype`."""

    options: Options
    dtype: torch.dtype

    name: ClassVar[str]
    extends: ClassVar[bool] = False
    """Whether `solve` gives empty bins their potentials when it is asked to. Otherwise the gradients do."""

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

    def cost_vjp(self, problem: Problem, potentials: Tensor, grad_output: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ grad_output·value` in the cost's tensors; `None` leaves it to PyTorch's kernels.

        If only some of the tensors require grad, the others may get zeros.
        """
        return None

    def plans(self, formula: PlanFormula) -> Tensor:
        """Each problem's plan, written out."""
        return exponentiated_plans(exponents_of(formula))

    def plans_vjp(self, formula: PlanFormula, upstream: Upstream) -> Adjoint:
        """The backward pass through `plans`."""
        return plans_vjp(formula, self.plans(formula), upstream)

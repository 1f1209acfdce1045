"""`eps=0`: choosing the exact solver, and attaching the subgradients to what it found."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.tensors import Shape
from .._costs.dense import Dense
from .._gradients.outputs import Outputs
from .._gradients.subgradients import ExactOutputs
from .._problem.cost import Structured
from .._problem.problem import Problem
from .._solvers import linear_program


class ExactOutcome(NamedTuple):
    """The fields of `Outcome`, with potentials in the cost's units that are feasible on all bins, and the plan."""

    potentials: Tensor
    value: Tensor
    error: Tensor
    iterations: Tensor
    infeasible: Tensor
    plan: Tensor


def check_exact_size(cost: Tensor | Structured | None, sizes: Shape, count: int) -> None:
    """Refuse `count` exact problems that would take too long or not fit. `cost` is the user's own, if any."""
    linear_program.check_size(sizes, count)


@dataclass(frozen=True)
class Exact:
    """Exact transport to `tol`, of weights that came in `weights_dtype`."""

    tol: float
    weights_dtype: torch.dtype | None

    def backend(self, problem: Problem) -> str:
        """The name of what solves this problem."""
        return "scipy"

    def find(self, problem: Problem) -> ExactOutcome:
        """Solve on plain tensors."""
        found = linear_program.solve_exactly(problem.cost.dense(), problem.weights, self.tol, self.weights_dtype)
        return ExactOutcome(
            found.potentials, found.value, found.error, found.iterations, found.error.isinf(), found.plan
        )

    def attach(self, problem: Problem, found: ExactOutcome) -> Outputs:
        """The outputs of a problem that `find` has solved, inside the autograd graph."""
        optimum = linear_program.Optimum(found.plan, found.potentials, found.value, found.error, found.iterations)
        return ExactOutputs(replace(problem, cost=Dense(problem.cost.dense())), optimum)

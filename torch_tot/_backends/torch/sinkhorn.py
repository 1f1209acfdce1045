"""Plain cyclic Sinkhorn in the log domain. One iteration is one sweep."""

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_host
from ..._problem.plan import Plan
from ..._problem.problem import Problem
from .loop import Standing, StepRule


class Sinkhorn(StepRule):
    """Replace each potential in turn by its soft c-transform."""

    def __init__(self, problem: Problem, potentials: Tensor) -> None:
        self.problem, self.potentials = problem, potentials
        self._plan = problem.plan(potentials)

    @staticmethod
    def start(problem: Problem) -> Tensor:
        """The potentials of a cold start."""
        return problem.weights.new_zeros(problem.weights.shape)

    @staticmethod
    def advance(problem: Problem, plan: Plan) -> Tensor:
        """One iteration on the problem's `plan`, differentiable. Returns the packed potentials."""
        return plan.sweep(None if problem.rho is None else problem.relaxation())

    def step(self, measures: bool) -> None:
        self.potentials = self.advance(self.problem, self._plan)

    def measure(self) -> np.ndarray:
        return to_host(torch.cat(Standing(self.problem, self.potentials).summary(self._plan.marginals()), 1))

    def keep(self, index: np.ndarray) -> None:
        self.problem, self.potentials = self.problem.take(index), self.potentials[index]
        self._plan = self.problem.plan(self.potentials)

"""The few numbers of each problem that steer its solve, on the host, where reading them makes no device wait."""

from typing import NamedTuple

import numpy as np
import torch

from ..._base.tensors import to_host
from ..._problem.centering import CostBounds
from ..._problem.problem import Problem
from .kernels.support import least_weights


class Scales(NamedTuple):
    """`eps`, of length 1 if the batch shares it, the fields of the `CostBounds`, and the `lightest` weight.

    The KL terms of any plan are at most `entropy·eps + penalty`.
    """

    eps: np.ndarray
    offset: np.ndarray
    cost_min: np.ndarray
    cost_range: np.ndarray
    finite_max: np.ndarray
    lightest: np.ndarray
    entropy: np.ndarray
    penalty: np.ndarray

    def highest_dual(self, finite_max: np.ndarray, eps: np.ndarray) -> np.ndarray:
        """More than the value of any plan that pays only costs up to `finite_max`, in units of this eps."""
        with np.errstate(over="ignore"):
            return (finite_max + self.penalty) / eps + self.entropy + 1

    def take(self, index: np.ndarray) -> "Scales":
        """Some items of the batch."""
        return Scales(*(field if len(field) == 1 else field[index] for field in self))


def read_scales(problem: Problem, bounds: CostBounds) -> Scales:
    """All of them in one transfer."""
    least = least_weights(problem.weights)
    fields = [problem.eps.expand(len(problem)), least.amin(1)]
    # Between constraints, the logarithm of a plan's entries bounds its KL term.
    terms = [np.log(problem.cost.sizes).sum(keepdims=True), np.zeros(1)]
    if problem.rho is not None:
        surprises = -least.log()
        fields, terms = [*fields, surprises.sum(1), (surprises * problem.rho.nan_to_num(posinf=0)).sum(1)], []
    eps, *measured = to_host(torch.stack(fields))
    return Scales(eps[: len(problem.eps)], *bounds[:4], *measured, *terms)


def eps_scale(problem: Problem, scales: np.ndarray) -> np.ndarray:
    """Per-problem `scales` to derive an eps from; their largest if the batch shares a tensor, and so a kernel."""
    return scales.max(keepdims=True) if any(len(tensor) == 1 for tensor in problem.cost.tensors) else scales

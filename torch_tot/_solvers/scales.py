"""The few numbers of each problem that steer its solve, on the host, where reading them makes no device wait."""

from typing import NamedTuple

import numpy as np
import torch

from .._base.tensors import to_host
from .._problem.problem import Problem
from .._problem.survey import Survey


class Scales(NamedTuple):
    """`eps`, of length 1 if the batch shares it, and the fields of the `Survey`."""

    eps: np.ndarray
    offset: np.ndarray
    low: np.ndarray
    spread: np.ndarray
    ceiling: np.ndarray

    def take(self, index: np.ndarray) -> "Scales":
        """Some items of the batch."""
        return Scales(*(field if len(field) == 1 else field[index] for field in self))


def read_scales(problem: Problem, survey: Survey) -> Scales:
    """All of them in one transfer."""
    fields = [problem.eps.expand(len(problem)), survey.offset, survey.low, survey.spread, survey.ceiling]
    eps, *surveyed = to_host(torch.stack(fields))
    return Scales(eps[: len(problem.eps)], *surveyed)


def eps_scale(problem: Problem, scales: np.ndarray) -> np.ndarray:
    """Per-problem `scales` to derive an eps from; their largest if the batch shares a tensor, and so a kernel."""
    return scales.max(keepdims=True) if any(len(tensor) == 1 for tensor in problem.cost.tensors) else scales

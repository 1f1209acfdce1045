"""Autograd through the iterations that a plain method ran. Each keeps its potentials and is recomputed going back."""

from functools import partial

import torch
from torch import Tensor

from .._backends.torch.sinkhorn import Sinkhorn
from .._problem.problem import Problem
from .outputs import EntropicOutputs


class UnrolledOutputs(EntropicOutputs):
    """Replays `method` from `start`, or from cold, for so many `iterations` of each problem."""

    def __init__(self, problem: Problem, method: type[Sinkhorn], start: Tensor | None, iterations: Tensor) -> None:
        super().__init__(problem)
        potentials = problem.apply(lambda inner: [method.start(inner)])[0] if start is None else start
        for step in range(int(iterations.max())):
            (potentials,) = problem.apply(partial(_advance, method, step), potentials, iterations)
        (self._solved,) = problem.apply(lambda inner, last: [inner.plan(last).extended_to_empty_bins(last)], potentials)

    def solved(self) -> Tensor:
        return self._solved

    def solved_for_logarithms(self) -> Tensor:
        return self._solved

    def value(self) -> Tensor:
        return self.problem.apply(_dual, self._solved)[0]


def _advance(
    method: type[Sinkhorn], step: int, problem: Problem, potentials: Tensor, iterations: Tensor
) -> list[Tensor]:
    return [
        torch.where((step < iterations)[:, None, None], method.advance(problem, problem.plan(potentials)), potentials)
    ]


def _dual(problem: Problem, potentials: Tensor) -> list[Tensor]:
    return [problem.eps * (problem.dual(potentials) - problem.plan(potentials).log_mass())]

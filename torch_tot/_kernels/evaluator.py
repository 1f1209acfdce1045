"""Runs each no-grad operation on the fastest kernel that vouches for it, down to exact arithmetic."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from .._base.tensors import CHUNK, per_item, slices
from .._problem.cost import Kernel, Pairs
from .._problem.plan import Plan
from .._problem.problem import Problem
from .._problem.support import Support

_Result = TypeVar("_Result")


class Evaluator:
    """Sweeps and marginals of one problem, with masses good to `accuracy` (0 asks for the working precision).

    A kernel is built around the potentials of its first use, and built again when they have drifted too far from those.
    """

    def __init__(self, problem: Problem, accuracy: float = 0.0, support: Support | None = None) -> None:
        self.problem, self._accuracy = problem, accuracy
        self.support = Support(problem.weights) if support is None else support
        self._softness = None if problem.rho is None else problem.softness()
        self._kernel: Kernel | None = None
        self._exact_uses = 1

    @property
    def resolution(self) -> float:
        """The relative rounding error of the last result."""
        return self._kernel.resolution if self._kernel else torch.finfo(self.problem.weights.dtype).eps

    def sweep(self, potentials: Tensor, repeats: int = 1) -> Tensor:
        """The potentials after fitting each axis in turn, `repeats` times. The plan then has mass 1."""
        return self._run(potentials, lambda kernel, tilted: kernel.sweep(tilted, repeats, self._softness))

    def marginals(self, potentials: Tensor) -> Tensor:
        """The plan's one-way marginals, packed."""
        return self._run(potentials, lambda kernel, tilted: kernel.marginals(tilted))

    def pairs(self, potentials: Tensor) -> Pairs:
        """The plan's two-way marginals."""
        return self._run(potentials, lambda kernel, tilted: kernel.pairs(tilted))

    def gradients(self, potentials: Tensor, upstream: Tensor) -> list[Tensor]:
        """The gradient of `Σ upstream·value` in each of the cost's tensors."""
        problem, self._kernel = self.problem, None
        if problem.cost.gradients_per_item and len(batch_chunks(problem)) > 1:
            return _by_chunks(
                problem, lambda at: Evaluator(problem.take(at), self._accuracy).gradients(potentials[at], upstream[at])
            )
        found = self._run(potentials, lambda kernel, tilted: kernel.gradients(tilted, upstream), gradients=True)
        self._kernel = None
        return found

    def _run(
        self, potentials: Tensor, operation: Callable[[Kernel, Tensor], _Result | None], gradients: bool = False
    ) -> _Result:
        if self._softness is not None:
            potentials = self.problem.tilted(potentials).mul_(self.support.present)
        if self._kernel is not None and (result := operation(self._kernel, potentials)) is not None:
            return result
        problem = self.problem
        for build in problem.cost.kernels(self.support, problem.eps, self._accuracy, gradients):
            self._kernel = None  # Free one kernel before building the next.
            self._kernel = build(potentials)
            if (result := operation(self._kernel, potentials)) is not None:
                return result
        # One exact sweep usually brings the fast kernels back into range. Where it does not, they are tried ever less.
        self._kernel = _ExactKernel(problem.constrained(), self._exact_uses)
        self._exact_uses *= 2
        result = operation(self._kernel, potentials)
        assert result is not None
        return result


class _ExactKernel(Kernel):
    """Log-domain arithmetic, which is always right. It declines after some uses, to let faster kernels try."""

    def __init__(self, problem: Problem, uses: int) -> None:
        self.resolution = torch.finfo(problem.weights.dtype).eps
        self._problem, self._uses = problem, uses
        self._plan: Plan | None = None

    def _with_plan(self, operation: Callable[[Plan], _Result], potentials: Tensor) -> _Result | None:
        self._uses -= 1
        if self._uses < 0:
            return None
        if self._plan is None:
            self._plan = self._problem.plan(potentials)
        else:
            self._plan.set_all(potentials)
        return operation(self._plan)

    def sweep(self, potentials: Tensor, repeats: int, softness: Tensor | None) -> Tensor | None:
        swept = self._with_plan(lambda plan: [plan.sweep(softness) for _ in range(repeats)][-1], potentials)
        return None if swept is None else swept.masked_fill(self._problem.weights == 0, 0)

    def marginals(self, potentials: Tensor) -> Tensor | None:
        return self._with_plan(Plan.marginals, potentials)

    def pairs(self, potentials: Tensor) -> Pairs | None:
        pairs = list(itertools.combinations(range(potentials.shape[1]), 2))
        return self._with_plan(lambda plan: {axes: plan.marginal(axes) for axes in pairs}, potentials)

    def gradients(self, potentials: Tensor, upstream: Tensor) -> list[Tensor]:
        return exact_gradients(self._problem, potentials, upstream)


def batch_chunks(problem: Problem) -> list[slice]:
    """Parts of the batch small enough for each of their items to have its own copy of the cost's tensors."""
    return slices(len(problem), 16 * CHUNK // sum(tensor[0].numel() for tensor in problem.cost.tensors))


def exact_gradients(problem: Problem, potentials: Tensor, upstream: Tensor) -> list[Tensor]:
    """`Evaluator.gradients` in exact, differentiable arithmetic."""

    def of_chunk(items: slice) -> list[Tensor]:
        masses = problem.take(items).slopes(potentials[items])
        return [mass * per_item(upstream[items], mass) for mass in masses]

    return _by_chunks(problem, of_chunk)


def _by_chunks(problem: Problem, gradients: Callable[[slice], list[Tensor]]) -> list[Tensor]:
    """Join the gradients of the batch's chunks, summing those of shared tensors as they come."""
    parts: list[list[Tensor]] = [[] for _ in problem.cost.tensors]
    for items in batch_chunks(problem):
        for part, found, tensor in zip(parts, gradients(items), problem.cost.tensors):
            part.append(found if len(tensor) > 1 else found.sum(0, keepdim=True) + (part.pop() if part else 0))
    return [torch.cat(part) if len(part) > 1 else part[0] for part in parts]

"""Runs each no-grad operation on the fastest kernel that vouches for it, down to exact arithmetic."""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import CHUNK, per_item, slices, to_host
from .._problem.cost import Kernel, Pairs
from .._problem.plan import Plan
from .._problem.problem import Problem
from .._problem.support import Support

_Result = TypeVar("_Result")
Summary = Callable[[Tensor], list[Tensor]]
"""Reduces a result to the few numbers `(batch, k)` that the host needs of it."""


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

    def sweep(self, potentials: Tensor, repeats: int, summary: Summary) -> tuple[Tensor, np.ndarray]:
        """The potentials after fitting each axis in turn, `repeats` times, whose plan has mass 1, and their summary."""
        return self._run(potentials, lambda kernel, tilted: kernel.sweep(tilted, repeats, self._softness), summary)

    def marginals(self, potentials: Tensor) -> Tensor:
        """The plan's one-way marginals, packed."""
        return self._run(potentials, _marginals)[0]

    def measure(self, potentials: Tensor, summary: Summary) -> np.ndarray:
        """The summary of the `marginals`."""
        return self._run(potentials, _marginals, summary)[1]

    def pairs(self, potentials: Tensor, *, were_swept: bool = False) -> Pairs:
        """The plan's two-way marginals. The kernel has already vouched for potentials that `were_swept` by it."""
        if were_swept and self._kernel is not None and (pairs := self._kernel.pairs(self._tilted(potentials))):
            return pairs
        return self._run(potentials, lambda kernel, tilted: kernel.pairs(tilted))[0]

    def gradients(self, potentials: Tensor, upstream: Tensor) -> list[Tensor]:
        """The gradient of `Σ upstream·value` in each of the cost's tensors."""
        problem, self._kernel = self.problem, None
        if problem.cost.gradients_per_item and len(batch_chunks(problem)) > 1:
            return _by_chunks(
                problem, lambda at: Evaluator(problem.take(at), self._accuracy).gradients(potentials[at], upstream[at])
            )
        found, _ = self._run(potentials, lambda kernel, tilted: kernel.gradients(tilted, upstream), gradients=True)
        self._kernel = None
        return found

    def _tilted(self, potentials: Tensor) -> Tensor:
        return potentials if self._softness is None else self.problem.tilted(potentials).mul_(self.support.present)

    def _run(
        self,
        potentials: Tensor,
        operation: Callable[[Kernel, Tensor], _Result | None],
        summary: Callable[[_Result], list[Tensor]] = lambda result: [],
        gradients: bool = False,
    ) -> tuple[_Result, np.ndarray]:
        """The summary comes to the host in one transfer with the kernel's evidence."""
        potentials = self._tilted(potentials)
        for _ in self._candidates(potentials, gradients):
            assert self._kernel is not None
            if (result := operation(self._kernel, potentials)) is None:
                continue
            evidence = self._kernel.evidence()
            parts = ([] if evidence is None else [evidence]) + summary(result)
            numbers = to_host(torch.cat(parts, 1) if len(parts) > 1 else parts[0]) if parts else np.empty((0, 0))
            split = 0 if evidence is None else evidence.shape[1]
            if self._kernel.vouches(numbers[:, :split]):
                return result, numbers[:, split:]
            del result
        raise AssertionError("exact arithmetic always vouches")

    def _candidates(self, potentials: Tensor, gradients: bool) -> Iterator[None]:
        """Puts one kernel after another in place."""
        if self._kernel is not None:
            yield
        problem = self.problem
        for build in problem.cost.kernels(self.support, problem.eps, self._accuracy, gradients):
            self._kernel = None  # Free one kernel before building the next.
            self._kernel = build(potentials)
            yield
        # One exact sweep usually brings the fast kernels back into range. Where it does not, they are tried ever less.
        self._kernel = _ExactKernel(problem.constrained(), self._exact_uses)
        self._exact_uses *= 2
        yield


def _marginals(kernel: Kernel, potentials: Tensor) -> Tensor | None:
    return kernel.marginals(potentials)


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

"""Runs each no-grad operation on the fastest kernel that is accurate for it, down to exact arithmetic."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import CHUNK, per_item, slices, to_host
from ..._costs.sharded import Sharded
from ..._problem.cost import Pairs
from ..._problem.plan import Plan
from ..._problem.problem import Problem
from ..._problem.reweighting import log_targets
from .kernels.choice import fast_kernels
from .kernels.kernel import Builder, Kernel
from .kernels.support import Support

_Result = TypeVar("_Result")
Summary = Callable[[Tensor, Tensor | None], list[Tensor]]
"""Reduces swept potentials, and any marginals of theirs, to the few numbers `(batch, k)` that the host needs."""


class Swept(NamedTuple):
    """The potentials after a sweep, whose plan has mass 1, and their summary."""

    potentials: Tensor
    numbers: np.ndarray


class Evaluator:
    """Sweeps and marginals of one problem, with masses good to `accuracy` (0 asks for the working precision).

    A kernel is built around the potentials of its first use, and built again when they have drifted too far from those.
    """

    def __init__(self, problem: Problem, accuracy: float = 0.0, support: Support | None = None) -> None:
        self.problem, self._accuracy = problem, accuracy
        self.support = Support(problem.weights) if support is None else support
        self._relaxation = None if problem.rho is None else problem.relaxation()
        self._kernel: Kernel | None = None
        # The kernels that have not been tried since the last accurate result.
        self._builders: Iterator[Builder] | None = None
        self._exact_uses = 1

    @property
    def resolution(self) -> float:
        """The relative rounding error of the last result."""
        return self._kernel.resolution if self._kernel else torch.finfo(self.problem.weights.dtype).eps

    def sweep(self, potentials: Tensor, repeats: int, summary: Summary, *, measures: bool) -> Swept | None:
        """Fit each axis in turn, `repeats` times. The summary gets the result's marginals only if it `measures`.

        This waits once. `None` if the kernel was not accurate: the same call will then try a safer one.
        """

        def operation(kernel: Kernel, reweighted: Tensor) -> tuple[Tensor, Tensor | None] | None:
            swept = kernel.sweep(reweighted, repeats, self._relaxation)
            return None if swept is None else (swept, kernel.marginals(self._reweighted(swept)) if measures else None)

        swept, marginals = self._attempt(potentials, operation)
        numbers = self._verdict(summary(swept, marginals))
        return None if numbers is None else Swept(swept, numbers)

    def marginals(self, potentials: Tensor, *, checked: bool = True) -> Tensor:
        """The plan's one-way marginals, packed. Unless they are `checked`, nothing waits."""
        return (self._run if checked else self._attempt)(
            potentials, lambda kernel, reweighted: kernel.marginals(reweighted)
        )

    def pairs(self, potentials: Tensor, *, checked: bool = True) -> Pairs:
        """The plan's two-way marginals, likewise."""
        return (self._run if checked else self._attempt)(
            potentials, lambda kernel, reweighted: kernel.pairs(reweighted)
        )

    def gradients(self, potentials: Tensor, grad_output: Tensor) -> list[Tensor]:
        """The gradient of `Σ grad_output·value` in each of the cost's tensors."""
        problem, self._kernel = self.problem, None
        if isinstance(cost := problem.cost, Sharded):
            own = Problem(cost.local, cost.own_packed(problem.weights), problem.eps)
            return Evaluator(own, self._accuracy).gradients(cost.own_packed(self._reweighted(potentials)), grad_output)
        if problem.cost.gradients_per_item and len(batch_chunks(problem)) > 1:
            return _by_chunks(
                problem,
                lambda at: Evaluator(problem.take(at), self._accuracy).gradients(potentials[at], grad_output[at]),
            )
        self._builders = self._all_builders(gradients=True)
        found = self._run(potentials, lambda kernel, reweighted: kernel.gradients(reweighted, grad_output))
        self._kernel = self._builders = None
        return found

    def _reweighted(self, potentials: Tensor) -> Tensor:
        """`Problem.reweighted` in fewer operations, and 0 at empty bins."""
        if self._relaxation is None:
            return potentials
        logs = self.support.logs
        return log_targets(logs, self._relaxation, potentials).sub_(logs).add_(potentials).where(logs > -math.inf, 0)

    def _run(self, potentials: Tensor, operation: Callable[[Kernel, Tensor], _Result | None]) -> _Result:
        """The first result that is accurate."""
        while True:
            result = self._attempt(potentials, operation)
            if self._verdict([]) is not None:
                return result
            del result

    def _attempt(self, potentials: Tensor, operation: Callable[[Kernel, Tensor], _Result | None]) -> _Result:
        """The result of the present kernel, or else of the next one that offers this operation."""
        reweighted = self._reweighted(potentials)
        while self._kernel is None or (result := operation(self._kernel, reweighted)) is None:
            self._kernel = None  # Free one kernel before building the next.
            self._builders = self._builders or self._all_builders(gradients=False)
            self._kernel = next(self._builders)(reweighted)
        return result

    def _verdict(self, summary: list[Tensor]) -> np.ndarray | None:
        """The summary, which comes to the host with the kernel's `underflow_bound`; `None` if that is too high."""
        assert self._kernel is not None
        bound = self._kernel.underflow_bound()
        parts, split = bound + summary, sum(part.shape[1] for part in bound)
        numbers = to_host(torch.cat(parts, 1) if len(parts) > 1 else parts[0]) if parts else np.empty((0, 0))
        if bound and not self._kernel.is_accurate(numbers[:, :split]):
            self._kernel = None
            return None
        self._builders = None
        return numbers[:, split:]

    def _all_builders(self, *, gradients: bool) -> Iterator[Builder]:
        problem = self.problem
        while True:
            yield from fast_kernels(problem.cost, self.support, problem.eps, self._accuracy, gradients)
            # One exact sweep usually brings the fast kernels back into range. Where not, they are tried ever less.
            self._exact_uses *= 2
            yield lambda _: _ExactKernel(problem.constrained(), self._exact_uses // 2)


class _ExactKernel(Kernel):
    """Log-domain arithmetic, which is always right. It declines after some sweeps, to let faster kernels try."""

    def __init__(self, problem: Problem, uses: int) -> None:
        self.resolution = torch.finfo(problem.weights.dtype).eps
        self._problem, self._uses = problem, uses
        self._plan: Plan | None = None

    def _plan_of(self, potentials: Tensor) -> Plan:
        if self._plan is None:
            self._plan = self._problem.plan(potentials)
        else:
            self._plan.set_all(potentials)
        return self._plan

    def sweep(self, potentials: Tensor, repeats: int, relaxation: Tensor | None) -> Tensor | None:
        self._uses -= 1
        if self._uses < 0:
            return None
        plan = self._plan_of(potentials)
        return [plan.sweep(relaxation) for _ in range(repeats)][-1].masked_fill(self._problem.weights == 0, 0)

    def marginals(self, potentials: Tensor) -> Tensor:
        return self._plan_of(potentials).marginals()

    def pairs(self, potentials: Tensor) -> Pairs:
        plan = self._plan_of(potentials)
        return {axes: plan.marginal(axes) for axes in itertools.combinations(range(potentials.shape[1]), 2)}

    def gradients(self, potentials: Tensor, grad_output: Tensor) -> list[Tensor]:
        return exact_gradients(self._problem, potentials, grad_output)


def batch_chunks(problem: Problem) -> list[slice]:
    """Parts of the batch small enough for each of their items to have its own copy of the cost's tensors."""
    entries = sum(tensor[0].numel() for tensor in problem.cost.tensors)
    if not problem.cost.is_whole:
        entries = int(problem.cost.greatest(problem.weights.new_tensor(entries)))
    return slices(len(problem), 16 * CHUNK // entries)


def exact_gradients(problem: Problem, potentials: Tensor, grad_output: Tensor) -> list[Tensor]:
    """`Evaluator.gradients` in exact, differentiable arithmetic."""
    grad_output = problem.cost.for_own_use(grad_output)

    def of_chunk(items: slice) -> list[Tensor]:
        masses = problem.take(items).slopes(potentials[items])
        return [mass * per_item(grad_output[items], mass) for mass in masses]

    return _by_chunks(problem, of_chunk)


def _by_chunks(problem: Problem, gradients: Callable[[slice], list[Tensor]]) -> list[Tensor]:
    """Join the gradients of the batch's chunks, summing those of shared tensors as they come."""
    parts: list[list[Tensor]] = [[] for _ in problem.cost.tensors]
    for items in batch_chunks(problem):
        for part, found, tensor in zip(parts, gradients(items), problem.cost.tensors):
            part.append(found if len(tensor) > 1 else found.sum(0, keepdim=True) + (part.pop() if part else 0))
    return [torch.cat(part) if len(part) > 1 else part[0] for part in parts]

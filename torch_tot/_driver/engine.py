"""Choosing a solver for a flat, surveyed batch of mass 1, attaching its gradients, and reporting a failure."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.numba.backend import Core, obstacle
from .._backends.options import Options
from .._backends.preference import preferred_backend
from .._backends.torch.methods import PLAIN, run
from .._base.errors import report_failure
from .._base.opaque import is_transformed, opaque
from .._base.tensors import Shape, batch_item
from .._gradients.implicit import ImplicitOutputs
from .._gradients.outputs import Outputs
from .._gradients.unrolled import UnrolledOutputs
from .._problem.centering import CostBounds
from .._problem.duals import Duals
from .._problem.problem import Problem
from .exact import Exact, ExactDuals

Found = Duals | ExactDuals

# What the gradient of a float32 value may lose to rounding.
_SINGLE_GRADIENT_ACCURACY = 1e-5


class Status(NamedTuple):
    """How each problem's iteration ended."""

    error: Tensor
    iterations: Tensor
    infeasible: Tensor


@dataclass(frozen=True)
class Engine:
    """The options of one call, for results in `dtype`; `exact` stands for `eps=0`."""

    options: Options
    dtype: torch.dtype
    exact: bool
    weights_dtype: torch.dtype | None = None
    preference: str = field(default_factory=preferred_backend)

    @property
    def tol(self) -> float:
        """The error up to which a problem counts as converged."""
        return self.options.tolerance(self.dtype)

    def core(self, problem: Problem) -> Core | None:
        """The compiled core, if it is to find this problem's potentials."""
        if self.exact or self.preference == "torch":
            return None
        reason = obstacle(problem, self.options, must_be_faster=self.preference == "auto")
        if reason is None:
            return Core(self.options, self.dtype)
        if self.preference == "compiled":
            raise ValueError(f'The "compiled" backend cannot serve this call: {reason}. Use tot.backend("auto").')
        return None

    def backend(self, problem: Problem) -> str:
        """The name of what finds this problem's potentials."""
        if self.exact:
            return self._exact_solver.backend(problem)
        return "torch" if self.core(problem) is None else "compiled"

    def run(self, problem: Problem, bounds: CostBounds, start: Tensor | None = None, *, extends: bool = False) -> Found:
        """Solve on plain tensors. Only if it `extends` may `attach` give the weights a gradient."""
        if self.exact:
            return self._exact_solver.find(problem)
        if core := self.core(problem):
            return core.solve(problem, bounds, start, extends)
        stop = self.options.stop(self.dtype, len(problem.cost.sizes))
        return run(self.options.algorithm, stop, problem, bounds, start)

    def solve(self, problem: Problem, bounds: CostBounds, start: Tensor | None = None) -> tuple[Outputs, Status]:
        """Solve inside the autograd graph."""
        unrolls = self.options.grad == "unroll" and not self.exact and torch.is_grad_enabled()
        extends = is_transformed() or problem.weights.requires_grad
        if not is_transformed() and (core := self.core(problem)):
            return self.attach(problem, core.solve(problem, bounds, start, extends), core)
        steps: list[int] = []

        def call(plain: Problem, *state: Tensor) -> Found:
            found = self.run(
                plain, CostBounds(*state[: len(CostBounds._fields)]), *state[len(CostBounds._fields) :], extends=extends
            )
            if unrolls:
                steps.append(int(found.iterations.max()))  # Under vmap, only code in here can read the count.
            return found

        fields = problem.detach().apply(call, *bounds, *([] if start is None else [start]))
        outputs, status = self.attach(problem, ExactDuals(*fields) if self.exact else Duals(*fields))
        if unrolls:
            outputs = UnrolledOutputs(problem, PLAIN[self.options.algorithm], start, status.iterations, steps[0])
        return outputs, status

    @cached_property
    def _exact_solver(self) -> Exact:
        return Exact(self.tol, self.weights_dtype)

    def attach(self, problem: Problem, found: Found, core: Core | None = None) -> tuple[Outputs, Status]:
        """Attach gradients to a problem that `run`, or its `core`, has solved. They are never unrolled ones."""
        status = Status(found.error, found.iterations, found.infeasible)
        if isinstance(found, ExactDuals):
            return self._exact_solver.attach(problem, found), status
        accuracy = _SINGLE_GRADIENT_ACCURACY if self.dtype == torch.float32 else 0.0
        return ImplicitOutputs(problem, found, accuracy, self.options.on_failure, core or self.core(problem)), status

    def report(self, status: Status, batch: Shape) -> Tensor:
        """Report the problems of this batch that missed `tol`, and return which converged."""
        if status.error.is_cpu and not is_transformed():
            converged = status.error.numpy(force=True) <= self.tol
            if converged.all():
                return torch.from_numpy(converged)
        return opaque(partial(self._report, batch), *status)[0]

    def _report(self, batch: Shape, *fields: Tensor) -> list[Tensor]:
        status = Status(*fields)
        converged = status.error <= self.tol
        if self.options.tol != 0 and not converged.all():
            item, missed = int(status.error.argmax()), int((~converged).sum())
            count = f" ({missed} of {len(converged)} problems missed it)" if len(converged) > 1 else ""
            report_failure(
                f"Did not converge{batch_item(item, batch)}: the marginal error is {status.error[item]:.2g} after "
                f"{int(status.iterations[item])} iterations, above tol={self.tol:g}{count}. "
                + self._remedy(status, item),
                self.options.on_failure,
            )
        return [converged]

    def _remedy(self, status: Status, item: int) -> str:
        if status.infeasible[item]:
            return "The problem is infeasible: no plan has these marginals and avoids the forbidden (+inf) tuples."
        if status.error[item] == math.inf and status.iterations[item] < self.options.iteration_limit():
            return (
                "The plan's mass overflows, or its value does: the costs are too far below 0 for this rho, or the "
                "masses too large for this dtype."
            )
        if self.exact or status.error[item] < math.sqrt(torch.finfo(status.error.dtype).eps) / 1e4:
            return "That is as close as the arithmetic gets: raise tol."
        if status.iterations[item] < self.options.iteration_limit():
            return "That is as close as the arithmetic gets at this eps: raise eps or tol, or use eps=0."
        if self.options.algorithm != "auto":
            faster = 'method="auto" with grad="implicit"' if self.options.grad == "unroll" else 'method="auto"'
            return f"Use {faster}, which copes with a small eps, or raise max_iter, eps or tol."
        return "Raise max_iter, eps or tol. If the cost has +inf entries, check that some plan avoids them all."

"""The value of an ordinary dense cost as one node of the graph, straight from the user's tensor to the user's shape.

Between the user's batch and the flat one lie views and conversions, whose nodes take longer than a small solve.
The first derivative is the plan. Any higher one is that of `ImplicitOutputs`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.numba.backend import Core, outcome_of
from .._backends.numba.loading import as_array
from .._base.opaque import Gradients, is_followed, is_transformed, opaque, recomputed_gradients
from .._base.tensors import Shape, in_dtype
from .._costs.dense import Dense
from .._problem.centering import glance
from .._problem.problem import Problem
from .engine import Engine
from .fingerprint import fingerprints_of
from .inputs import Inputs
from .solution import Solution, Source

_PRECISIONS: dict[torch.dtype, type] = {torch.float32: np.float32, torch.float64: np.float64}


def solve_at_once(engine: Engine, inputs: Inputs, problem: Problem) -> Solution | None:
    """`None` unless the core serves a balanced problem, whose cost is used as it is and is all that may learn."""
    cost, batch, precision = inputs.cost, inputs.batch, _PRECISIONS[inputs.dtype]
    if not isinstance(cost, Tensor) or problem.rho is not None or not len(problem):
        return None
    flat = problem.cost.tensors[0]
    if cost.dtype != flat.dtype or cost.numel() != flat.numel() or is_followed([problem.weights, problem.eps]):
        return None
    if (core := engine.core(problem)) is None or (bounds := glance(problem)) is None:
        return None
    fingerprints = fingerprints_of(problem.cost)  # While the survey has left the cost in cache.
    found = core.find(problem, bounds, None, extends=False)
    outputs, status = engine.attach(problem, outcome := outcome_of(found), core)
    converged = found.error <= engine.tol
    if not converged.all():
        engine.report(status, inputs.batch)
    rule = _Rule(engine, core, tuple(flat.shape), found._replace(potentials=None))
    value = _shaped(found.value.astype(precision), batch)
    return Solution(
        value=opaque(lambda *_: [value], cost, problem.weights, problem.eps, outcome.potentials, rule=rule)[0],
        converged=_shaped(converged, batch),
        error=_shaped(found.error.astype(precision), batch),
        iterations=_shaped(found.iterations, batch),
        backend="compiled",
        _source=Source(outputs, bounds.offset, batch, inputs.dtype, None, fingerprints),
        _flat_value=None,
    )


def _shaped(flat: np.ndarray, shape: Sequence[int]) -> Tensor:
    return torch.from_numpy(flat.reshape(shape))


@dataclass(slots=True)
class _Rule:
    """The backward pass from the cost, the weights, eps and the potentials. `rest` is the rest of the outcome."""

    engine: Engine
    core: Core
    flat_shape: Shape
    rest: Any

    def __call__(self, inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        if torch.is_grad_enabled() or is_transformed():
            return recomputed_gradients(self._in_steps, inputs, [grad_output[0].reshape(-1).double()], needs)
        cost, weights, eps, potentials = inputs
        problem = Problem(Dense(_shaped(as_array(cost), self.flat_shape)), weights, eps)
        plans = self.core.gradients(problem, potentials, _shaped(as_array(grad_output[0]).astype(np.float64), [-1]))
        if plans is None:  # Numba has failed since the forward pass.
            return recomputed_gradients(self._in_steps, inputs, [grad_output[0].reshape(-1).double()], needs)
        return in_dtype(_shaped(plans[0].numpy(), cost.shape), cost.dtype), None, None, None

    def _in_steps(self, cost: Tensor, weights: Tensor, eps: Tensor, potentials: Tensor) -> list[Tensor]:
        problem = Problem(Dense(cost.reshape(self.flat_shape)), weights, eps)
        outcome = outcome_of(self.rest._replace(potentials=as_array(potentials)))
        return [self.engine.attach(problem, outcome, self.core)[0].value()]

"""From a surveyed batch to its value inside the autograd graph. `solve` and the set distances both end here."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._gradients.outputs import EmptyOutputs, Outputs
from .._gradients.unbalanced import UnbalancedOutputs
from .._problem.centering import CostBounds
from .._problem.masses import split_masses
from .._problem.problem import Problem
from .._problem.unreachable import refuse_unreachable_bins
from .engine import Engine, Found, Status
from .weights import Namer


class Evaluated(NamedTuple):
    """`value` is that of the cost before its survey moved it. `outputs` are too, apart from `offset` and `shifts`."""

    outputs: Outputs
    value: Tensor
    status: Status
    offset: Tensor
    shifts: Tensor | None


def evaluate(
    engine: Engine,
    problem: Problem,
    bounds: CostBounds,
    name: Namer,
    *,
    start: Callable[[Problem], Tensor] | None = None,
    found: Found | None = None,
) -> Evaluated:
    """Solve from the `start` that suits a problem of mass 1, or take what was `found` for it."""
    masses, may_forbid = None, bounds.may_forbid()
    if problem.rho is not None:
        problem, bounds, masses = split_masses(problem, bounds, name)
    if may_forbid:
        refuse_unreachable_bins(problem, name)
    if found is None:
        outputs, status = engine.solve(problem, bounds, None if start is None else start(problem))
    else:
        outputs, status = engine.attach(problem, found)
    value, offset = outputs.value(), bounds.offset
    if bounds.may_have_moved():
        value = value + bounds.removed(problem.weights)
    if masses is not None:
        outputs, offset = UnbalancedOutputs(outputs, offset, masses), offset.new_zeros(len(offset))
        scaled = masses.scaled(value)
        error = masses.error(scaled, status.error, torch.finfo(engine.dtype).max)
        value, status = scaled.value, status._replace(error=error)
    if may_forbid:
        value = value.masked_fill(status.infeasible, math.inf)
    return Evaluated(outputs, value, status, offset, bounds.shifts if bounds.shifts.numel() else None)


def evaluate_nothing(problem: Problem) -> Evaluated:
    """The results of an empty batch."""
    outputs, error = EmptyOutputs(problem), problem.weights.detach().sum((1, 2))
    return Evaluated(outputs, outputs.value(), Status(error, error.long(), error.bool()), error, None)

"""From a surveyed batch to its value inside the autograd graph. `solve` and the set distances both end here."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._gradients.outputs import EmptyOutputs, Outputs
from .._gradients.unbalanced import UnbalancedOutputs
from .._problem.dead_bins import refuse_dead_bins
from .._problem.masses import split_masses
from .._problem.problem import Problem
from .._problem.survey import Survey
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
    survey: Survey,
    name: Namer,
    *,
    start: Callable[[Problem], Tensor] | None = None,
    found: Found | None = None,
) -> Evaluated:
    """Solve from the `start` that suits a problem of mass 1, or take what was `found` for it."""
    masses, may_forbid = None, survey.may_forbid()
    if problem.rho is not None:
        problem, survey, masses = split_masses(problem, survey, name)
    if may_forbid:
        refuse_dead_bins(problem, name)
    if found is None:
        outputs, status = engine.solve(problem, survey, None if start is None else start(problem))
    else:
        outputs, status = engine.attach(problem, found)
    value, offset = outputs.value(), survey.offset
    if survey.may_have_moved():
        value = value + survey.removed(problem.weights)
    if masses is not None:
        outputs, offset = UnbalancedOutputs(outputs, offset, masses), offset.new_zeros(len(offset))
        scaled = masses.scaled(value)
        error = masses.error(scaled, status.error, torch.finfo(engine.dtype).max)
        value, status = scaled.value, status._replace(error=error)
    if may_forbid:
        value = value.masked_fill(status.infeasible, math.inf)
    return Evaluated(outputs, value, status, offset, survey.shifts if survey.shifts.numel() else None)


def evaluate_nothing(problem: Problem) -> Evaluated:
    """The results of an empty batch."""
    outputs, error = EmptyOutputs(problem), problem.weights.detach().sum((1, 2))
    return Evaluated(outputs, outputs.value(), Status(error, error.long(), error.bool()), error, None)

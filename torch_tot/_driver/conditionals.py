"""`apply`, `argmax` and `sample` of solved problems, which read a plan without building it."""

import torch
from torch import Tensor

from .._base.tensors import Shape, batch_item, working_dtype
from .readout import Readout


def read_conditional(
    readout: Readout, output: str, axes: tuple[int, ...], given: Tensor | None, batch: Shape
) -> Tensor:
    """The output of this name on a flat batch. It is `given` the values to apply, or uniform numbers to sample with."""
    plan = readout.outputs.markov_plan()
    if given is None:
        return plan.argmax(*axes)
    given = given.to(working_dtype(given.device))
    if output == "sample":
        _refuse_empty_plans(readout.infeasible, "no plan meets the marginals, since the cost forbids too much", batch)
        if plan.has_zero_mass is not None:
            _refuse_empty_plans(plan.has_zero_mass, "a marginal is all zeros, or the cost forbids every tuple", batch)
        return plan.sample(given) if given.numel() else given.to(torch.int64)
    a, b = axes
    return plan.average(a, b, given) if output == "average" else plan.apply(a, b, given)


def _refuse_empty_plans(is_empty: Tensor, cause: str, batch: Shape) -> None:
    for (item,) in is_empty.nonzero()[:1].tolist():
        raise ValueError(f"The plan{batch_item(item, batch)} has no mass to sample from: {cause}.")

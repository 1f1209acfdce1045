"""The outputs of solved problems as the user posed them, in differentiable formulas."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.limits import check_limit, limits
from .._base.tensors import Shape
from .._gradients.outputs import Outputs
from .._problem.centering import paid_for


class Readout(NamedTuple):
    """`outputs` are those of a cost from which centring has taken an `offset` and any `shifts`."""

    outputs: Outputs
    offset: Tensor
    shifts: Tensor | None
    infeasible: Tensor

    def read(self, output: str, axes: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """The output of this name, in working precision, for a result in `dtype`."""
        if output == "marginal":
            return self.outputs.marginal(axes)
        if output == "log_marginal":
            return _within(self.outputs.log_marginal(axes), dtype)
        if output == "potentials":
            return self.potentials()
        if output == "transport_cost":
            return self._with_removed(self.outputs.transport_cost())
        return self.value() + self.outputs.entropic_excess()

    def value(self) -> Tensor:
        """The optimal value with the KL term."""
        return self._with_removed(self.outputs.value()).masked_fill(self.infeasible, math.inf)

    def potentials(self) -> Tensor:
        """The packed potentials in the cost's units, with the same mean on all constrained axes."""
        outputs, potentials = self.outputs, self.outputs.potentials()
        if self.shifts is not None:
            potentials = potentials + self.shifts
        return outputs.gauged(potentials, self.offset).masked_fill(outputs.unreachable_bins(), 0)

    def _with_removed(self, paid: Tensor) -> Tensor:
        paid = paid + self.offset
        return paid if self.shifts is None else paid + paid_for(self.shifts, self.outputs.problem.weights)


def _within(logs: Tensor, dtype: torch.dtype) -> Tensor:
    """Finite logarithms that stay finite in `dtype`."""
    lowest = torch.finfo(dtype).min
    return torch.where(logs.isneginf(), logs, logs.clamp(min=lowest)) if lowest > torch.finfo(logs.dtype).min else logs


def check_readout_size(sizes: Sequence[int], axes: Sequence[int], batch: Shape, *, is_whole: bool = True) -> None:
    """Refuse a marginal past `dense_entries`, and offer only what would fit."""
    count, asked = math.prod(batch), [sizes[axis] for axis in axes]
    entries = count * math.prod(asked)
    if entries <= limits.dense_entries:
        return
    unbuilt = "Use it without building it through apply(values), argmax() or sample(count)"
    if not is_whole:
        remedy = "Split the problem among more ranks, read potentials or transport_cost"
    elif any(count * n * m <= limits.dense_entries for n, m in itertools.pairwise(sorted(asked)[-2:])):
        remedy = f"{unbuilt}, ask for a few axes with marginal(a, b)"
    elif count * max(asked) <= limits.dense_entries:
        remedy = f"{unbuilt}, read potentials, transport_cost or a single axis with marginal(a)"
    else:
        remedy = "Solve fewer problems at a time"
    what = f"This {'plan' if len(axes) == len(sizes) else 'marginal'} would have {{}} entries"
    check_limit("dense_entries", entries, what, remedy)

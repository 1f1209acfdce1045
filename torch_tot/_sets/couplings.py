"""How each `combine` turns two sets into transport problems."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.tensors import Shape, as_tensor, working_dtype
from .._costs.bottleneck import Bottleneck
from .._costs.dense import Dense
from .._costs.grid import Grid
from .._problem.cost import Cost, Structured
from .._solve.inputs import as_cost_tensor, check_bins

COMBINES = ("sum", "max", "none")


@dataclass(frozen=True)
class Coupling:
    """A cost between two sets, which splits into one problem per pair of members or is one problem in all."""

    cost: Cost
    splits: bool

    def weights(self, first: Tensor, second: Tensor) -> Tensor:
        """The packed weights of the problems between ordered sets `(batch, l, n)`."""
        return torch.stack([first, second], 2).flatten(0, 1) if self.splits else torch.cat([first, second], 1)


def read_cost(cost: Any, device: torch.device) -> Tensor | Grid:
    """The cost of a set distance as a tensor or a grid."""
    if isinstance(cost, Structured) and not isinstance(cost, Grid):
        raise TypeError(f"cost must be a matrix, a tensor or a Grid, not a {type(cost).__name__}. Pass cost.dense().")
    return cost if isinstance(cost, Grid) else as_tensor(cost, "cost", device)


def check_shapes(cost: Tensor | Grid, combine: str, shapes: dict[str, Sequence[int]]) -> None:
    """Refuse a cost that does not fit the sets, or sets that do not fit each other."""
    for name, shape in shapes.items():
        if len(shape) < 2 or 0 in shape[-2:]:
            raise ValueError(
                f"{name} has shape {tuple(shape)}; expected (*batch, l, n), sets of l >= 1 histograms on n bins. "
                f"For single histograms, use {name}[..., None, :]."
            )
    if isinstance(cost, Grid):
        if combine == "none":
            raise ValueError('With combine="none", cost must be the whole 2l-way tensor, not a Grid.')
        bins = math.prod(cost.shape)
    elif cost.ndim < 2 or len(set(cost.shape)) > 1 or (combine != "none" and cost.ndim != 2):
        expected = "n bins on each of its 2l axes" if combine == "none" else "a ground cost (n, n) or a Grid"
        hint = ' For a whole 2l-way tensor, pass combine="none".' if combine != "none" and cost.ndim > 3 else ""
        raise ValueError(f"cost has shape {tuple(cost.shape)}; with combine={combine!r} expected {expected}.{hint}")
    else:
        bins = cost.shape[0]
    for name, shape in shapes.items():
        check_bins(name, shape, bins)
    members = [shape[-2] for shape in shapes.values()]
    if members[0] != members[1]:
        raise ValueError(
            f"P has sets of {members[0]} histograms, but Q has sets of {members[1]}; expected the same size."
        )
    if combine == "none" and isinstance(cost, Tensor) and cost.ndim != 2 * members[0]:
        raise ValueError(
            f'cost has {cost.ndim} axes, but combine="none" on sets of {members[0]} needs {2 * members[0]}.'
        )


def couple(cost: Tensor | Grid, combine: str, shape: Shape, dtype: torch.dtype, device: torch.device) -> Coupling:
    """The coupling of sets of `shape = (l, n)` under a checked cost."""
    members, bins = shape
    if combine == "max" and members > 1:
        check_limit("work_entries", 8 * members * bins**2, 'combine="max" needs {} entries a pair', 'Use combine="sum"')
        dtype = working_dtype(device)
        ground = cost.dense(dtype=dtype, device=device) if isinstance(cost, Grid) else cost.to(dtype)
        return Coupling(Bottleneck(ground[None], members), splits=False)
    if isinstance(cost, Grid):
        return Coupling(cost._bind((), (bins, bins), device), splits=True)
    return Coupling(Dense(as_cost_tensor(cost, dtype)[None]), splits=combine == "sum" or members == 1)

"""Reading the cost of a set distance."""

import math
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..._base.aliases import ArrayLike
from ..._base.tensors import as_tensor
from ..._costs.grid import Grid
from ..._costs.points import Points
from ..._problem.cost import Structured
from .options import SetOptions

GroundCost: TypeAlias = Grid | Points | ArrayLike


def read_cost(cost: Any, device: torch.device) -> Tensor | Grid | Points:
    """The cost as a tensor, a grid or points."""
    if isinstance(cost, Grid | Points):
        return cost
    if isinstance(cost, Structured):
        raise TypeError(f"cost must be a tensor, a Grid or Points, not a {type(cost).__name__}. Pass cost.dense().")
    if cost is None:
        raise TypeError(
            "cost is None; expected a matrix, a Grid or Points. A module takes it when built or when called."
        )
    return as_tensor(cost, "cost", device)


def bins_of(cost: Tensor | Grid | Points, definition: SetOptions) -> tuple[int, int]:
    """The bins of a member of each set. Refuses a cost that the definition cannot use."""
    if not isinstance(cost, Tensor):
        if definition.combine == "none":
            raise ValueError(f'With combine="none", cost must be the whole 2l-way tensor, not a {type(cost).__name__}.')
        if isinstance(cost, Grid):
            return math.prod(cost.shape), math.prod(cost.shape)
        x, y = cost._ends()
        return x.shape[-2], y.shape[-2]
    shape, is_whole = tuple(cost.shape), definition.combine == "none"
    if cost.ndim < 2 or 0 in shape[-2:] or (is_whole and len(set(shape)) > 1):
        expected = "n bins on each of its 2l axes" if is_whole else "matrices (*batch, n, n'), a Grid or Points"
        raise ValueError(f"cost has shape {shape}; with combine={definition.combine!r} expected {expected}.")
    if definition.debias and shape[-2] != shape[-1]:
        raise ValueError(
            f"cost has shape {shape}, but debias=True sets each histogram against itself, which needs a matrix (n, n) "
            "between the same bins. Pass the bins' positions as tot.Points(x, y), or debias=False."
        )
    return shape[-2], shape[-1]

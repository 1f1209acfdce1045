"""Telling big numbers that stand for `+inf` from the costs that a plan pays.

An eps schedule that starts from the size of a big-M entry leaves potentials of that size in the directions that move
less mass than `tol`. They would spoil the value and its gradient.
"""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import per_item, to_device, to_host
from .cost import Cost

# Big-M entries are looked for if the range is this many times eps. A shorter schedule does no harm.
_TALL = 1e4
# The entries above the first share of the range are masks, if no other entry is above the second.
_MASKS, _OTHERS = 3e-2, 1e-3


def range_without_big_m(cost: Cost, eps: np.ndarray, cost_range: np.ndarray) -> np.ndarray | None:
    """The range of the cost, which is `cost_range` in all, without its masks; `None` if it has none."""
    found = None
    while cost.is_additive and (is_tall := cost_range / _TALL > eps).any():
        if any(len(tensor) not in (1, len(cost_range)) for tensor in cost.tensors):
            return None
        rest = reduce(np.maximum, [to_host(cost.greatest(_widest_under(t, _MASKS * cost_range))) for t in cost.tensors])
        has_masks = is_tall & (rest < _OTHERS * cost_range)
        if not has_masks.any():
            break
        found = cost_range = np.where(has_masks, rest, cost_range)
    return found


def _widest_under(tensor: Tensor, finite_max: np.ndarray) -> Tensor:
    heights = tensor.detach() - per_item(tensor.detach().flatten(1).amin(1), tensor)
    return torch.where(heights <= per_item(to_device(finite_max, tensor), tensor), heights, 0).flatten(1).amax(1)

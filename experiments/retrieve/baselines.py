"""The distances between bags that the learned one is compared with."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

import torch_tot as tot
from experiments.common.assignment import least_assignment

# Takes two bags (*batch, set_size, bins), whose batch axes broadcast.
Distance = Callable[[Tensor, Tensor], Tensor]


def baselines(grid: tot.Grid, eps: float, tol: float) -> dict[str, Distance]:
    """Returns the baselines by name. All but 'l2' are debiased entropic transport under the cost ``grid``."""
    pixel = partial(tot.set_distance, cost=grid, eps=eps, tol=tol)
    return {
        "pixel": pixel,
        "max": partial(pixel, combine="max"),
        "ordered": partial(pixel, ordered=True),
        "pooled": partial(_pooled, pixel),
        "l2": _assignment_on_l2,
    }


def _pooled(distance: Distance, first: Tensor, second: Tensor) -> Tensor:
    return distance(first.mean(dim=-2, keepdim=True), second.mean(dim=-2, keepdim=True))


def _assignment_on_l2(first: Tensor, second: Tensor) -> Tensor:
    return least_assignment((first.unsqueeze(-2) - second.unsqueeze(-3)).norm(dim=-1))

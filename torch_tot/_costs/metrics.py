"""The metrics between points: the cosine metric as a Euclidean one between directions, and a user's function."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.aliases import Metric, MetricFunction
from .._base.limits import check_limit
from .._base.tensors import broadcast_batch, working_dtype

_NAMES = "euclidean", "cosine"


def read_metric(metric: Any) -> Metric:
    """A name or a function."""
    if isinstance(metric, str) and metric not in _NAMES:
        raise ValueError(f"metric is {metric!r}; expected 'euclidean', 'cosine' or a function such as torch.cdist.")
    if not isinstance(metric, str) and not callable(metric):
        raise TypeError(f"metric must be 'euclidean', 'cosine' or a function, not {type(metric).__name__}.")
    return metric


def embedded(points: Tensor, metric: Metric) -> Tensor:
    """Points whose Euclidean distances are those of a named metric. Under the cosine, a zero vector stays zero."""
    if metric != "cosine":
        return points
    # Between unit vectors the squared distance is 2·(1 − cos).
    lengths = math.sqrt(2) * torch.linalg.vector_norm(points, dim=-1, keepdim=True, dtype=working_dtype(points.device))
    return points / lengths.masked_fill(lengths == 0, 1).to(points.dtype)


def refuse_zero_vectors(is_zero: Tensor, weights: Tensor, name: str, place: Callable[[int], str]) -> None:
    """Refuse a zero vector that has mass. Both tensors are `(batch or 1, n)`, and `place(item)` words an item."""
    for item, point in (is_zero & (weights > 0)).nonzero()[:1].tolist():
        raise ValueError(
            f'{name}{place(item)} has a zero vector in point {point}, and metric="cosine" needs a direction for every '
            "point that has mass. If it is padding, give it the weight 0."
        )


def costs_by_function(metric: MetricFunction, x: Tensor, y: Tensor, power: float) -> Tensor:
    """`metric(x, y)**power` in plain PyTorch, so that gradients reach whatever the function closes over."""
    batch = broadcast_batch({"x": x.shape[:-2], "y": y.shape[:-2]})
    shape = (*batch, x.shape[-2], y.shape[-2])
    if not torch.compiler.is_compiling():
        remedy = 'Use fewer points, a smaller batch, or metric="euclidean" or "cosine", which need no matrices'
        check_limit("work_entries", math.prod(shape), "The metric's matrices would have {} entries", remedy)
    found = metric(x.expand(*batch, -1, -1), y.expand(*batch, -1, -1))
    if not isinstance(found, Tensor):
        raise TypeError(f"metric returned a {type(found).__name__}; expected a tensor of distances.")
    if tuple(found.shape) != shape:
        raise ValueError(
            f"metric returned shape {tuple(found.shape)} for clouds {(*batch, *x.shape[-2:])} and "
            f"{(*batch, *y.shape[-2:])}; expected the distances of all pairs, {shape}, as torch.cdist gives them."
        )
    if power >= 1:
        return found if power == 1 else found**power
    # A root has no slope at 0, where the named metrics take the gradient to be 0.
    return torch.where(found == 0, 0, found.masked_fill(found == 0, 1) ** power)

"""Where a cloud's points lie, and the bounds that this gives on the cost between two clouds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import array_if_small, library_of, tensor_of
from .._base.tensors import in_dtype
from .._problem.cost import Interval
from .distances import FEW_DIMENSIONS

# The squares of float32 coordinates neither overflow nor underflow in a ball of at most this radius, or its inverse.
_SINGLE_RADIUS = 1e15


class Extent(NamedTuple):
    """The points are within `radius` `(batch,)` of the box from `low` to `high`, each `(batch, dim)`."""

    low: Tensor
    high: Tensor
    radius: Tensor

    def around(self, members: Tensor) -> "Extent":
        """For each row of `members`, one extent around those items."""
        return Extent(self.low[members].amin(1), self.high[members].amax(1), self.radius[members].amax(1))


def extent_of(points: Tensor, weights: Tensor) -> Extent:
    """That of the points that have mass, or of all if none has.

    It is a box in a few dimensions. In more it is a ball, since the corners of a box are then far from every point.
    """
    given = array_if_small(weights)
    is_empty = (given == 0) & given.any(-1)[:, None]
    is_empty = tensor_of(is_empty.all(0)[None] if points.shape[0] == 1 else is_empty)
    if points.shape[2] > FEW_DIMENSIONS:
        centre, radius = (field.to(weights.dtype) for field in _ball(points, is_empty))
        if points.dtype != weights.dtype and not ((radius > 1 / _SINGLE_RADIUS) & (radius < _SINGLE_RADIUS)).all():
            return extent_of(points.to(weights.dtype), weights)
        return Extent(centre, centre, radius)
    low = high = points
    if not points.is_cpu or array_if_small(is_empty).any():
        low, high = (torch.where(is_empty[..., None], end, points) for end in (math.inf, -math.inf))
    return Extent(
        in_dtype(low.amin(1), weights.dtype), in_dtype(high.amax(1), weights.dtype), weights.new_zeros(len(low))
    )


def _ball(points: Tensor, is_empty: Tensor) -> tuple[Tensor, Tensor]:
    """A centre and a radius. The origin serves, and spares a copy of the points, if their mean is near it."""
    shares = (~is_empty).to(points.dtype)
    mean = (shares / shares.sum(1, keepdim=True))[:, None] @ points
    radius = torch.linalg.vector_norm(points, dim=2).masked_fill_(is_empty, 0).amax(1)
    if points.is_cpu and (4 * torch.linalg.vector_norm(mean, dim=(1, 2)) < radius).all():
        return torch.zeros_like(mean[:, 0]), radius
    return mean[:, 0], torch.linalg.vector_norm(points - mean, dim=2).masked_fill_(is_empty, 0).amax(1)


def bounds_between(first: Extent, second: Extent, power: float) -> Interval:
    """Bounds on the cost between a point of one extent and a point of the other."""
    fields = [array_if_small(field) for field in (*first, *second)]
    are_small = all(isinstance(field, np.ndarray) for field in fields)
    low, high, radius, other_low, other_high, other_radius = fields if are_small else (*first, *second)
    library, radii = library_of(low), radius + other_radius
    with np.errstate(over="ignore"):
        gaps = library.maximum(low - other_high, other_low - high).clip(min=0)
        reaches = library.maximum(high - other_low, other_high - low)
        gap, reach = ((lengths * lengths).sum(-1) ** 0.5 for lengths in (gaps, reaches))
        least, most = (gap - radii).clip(min=0) ** power, ((reach + radii) ** 2) ** (power / 2)
    if not math.isfinite(most.max()):
        raise ValueError(
            f"Some points with mass are so far apart that their distance to the power {power:g} overflows."
        )
    return Interval(tensor_of(least), tensor_of(most))


def refuse_bad_points(points: Tensor, name: Callable[[int], str]) -> None:
    """Refuse coordinates that are not finite, in the cloud called `name(item)`."""
    if not math.isfinite(points.detach().sum()):
        for item, point, _ in (~points.isfinite()).nonzero()[:1].tolist():
            found = "NaN" if points[item, point].isnan().any() else "an infinite coordinate"
            raise ValueError(f"{name(item)} has {found} in point {point}; expected finite positions.")

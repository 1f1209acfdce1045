"""The distances between two clouds as a cost, computed a tile of rows at a time wherever they are needed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.logspace import exponents, log_sum
from .._base.opaque import opaque, pull_back, recording
from .._base.tensors import CHUNK, pack, slices, unpack
from .._problem.cost import Cost, Interval, LogKernel, at_bins
from .._problem.plan import Plan
from .dense import Dense
from .distances import distances

# Up to this many distances in all, they are stored for the length of an operation.
STORED_ENTRIES = 2**24
# Between points of more dimensions, a matrix product finds the distances faster than the compiled core does.
FEW_DIMENSIONS = 16


class Box(NamedTuple):
    """The least and the greatest coordinates, `(batch, dim)`."""

    low: Tensor
    high: Tensor


def box_of(points: Tensor, weights: Tensor) -> Box:
    """The box around the points that have mass, or around all if none has."""
    is_empty = (weights == 0) & (weights.amax(-1, keepdim=True) > 0)
    if not is_empty.any():
        return Box(points.amin(1), points.amax(1))
    is_empty = (is_empty.all(0, keepdim=True) if len(points) == 1 else is_empty)[..., None]
    return Box(torch.where(is_empty, math.inf, points).amin(1), torch.where(is_empty, -math.inf, points).amax(1))


def bounds_between(first: Box, second: Box, power: float) -> Interval:
    """Bounds on the cost between a point of one box and a point of the other."""
    gaps = (first.low - second.high).maximum(second.low - first.high).clamp_(min=0)
    reaches = (first.high - second.low).maximum(second.high - first.low)
    bounds = Interval(*(lengths.square().sum(-1).pow_(power / 2) for lengths in (gaps, reaches)))
    if not math.isfinite(bounds.high.max()):
        raise ValueError(
            f"Some points with mass are so far apart that their distance to the power {power:g} overflows."
        )
    return bounds


def refuse_bad_points(points: Tensor, name: Callable[[int], str]) -> None:
    """Refuse coordinates that are not finite, in the cloud called `name(item)`."""
    if not math.isfinite(points.detach().sum()):
        for item, point, _ in (~points.isfinite()).nonzero()[:1].tolist():
            found = "NaN" if points[item, point].isnan().any() else "an infinite coordinate"
            raise ValueError(f"{name(item)} has {found} in point {point}; expected finite positions.")


class PointCloud(Cost):
    """The tensors are the points `(batch or 1, n, dim)` of the two axes."""

    gradients_per_item = True
    is_additive = False

    def __init__(self, x: Tensor, y: Tensor, power: float) -> None:
        self.tensors, self.sizes, self.power = (x, y), (x.shape[1], y.shape[1]), power
        self.scopes = [[(0,), ()], [(1,), ()]]

    def is_storable(self, batch: int = 1) -> bool:
        """Whether the distances are few enough to be written out for each of `batch` problems."""
        return max(batch, *map(len, self.tensors)) * math.prod(self.sizes) <= STORED_ENTRIES

    def has_storable_kernel(self) -> bool:
        """Whether those of a single problem are."""
        return math.prod(self.sizes) <= STORED_ENTRIES

    def bounds(self, weights: Tensor, place: Callable[[int], str]) -> Interval:
        for name, points in zip("xy", self.tensors):
            refuse_bad_points(points, partial(_name_cloud, name, place if len(points) > 1 else None))
        first, second = map(box_of, self.tensors, unpack(weights, self.sizes))
        return bounds_between(first, second, self.power)

    def dense(self) -> Tensor:
        x, y = self.tensors
        return distances(x, y, self.power)

    def entries(self, bins: Sequence[Tensor]) -> Tensor:
        x, y = (at_bins(points, [own]) for points, own in zip(self.tensors, bins))
        return torch.linalg.vector_norm(x - y, dim=-1).pow(self.power)

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        return (
            Dense(self.dense()).log_kernel(logs, eps)
            if self.is_storable(len(eps))
            else _TiledLogKernel(self, eps, logs)
        )

    def slopes(self, weights: Tensor, eps: Tensor, potentials: Tensor) -> list[Tensor]:
        x, y = (points.expand(len(weights), -1, -1) for points in self.tensors)
        (p, q), (f, g) = unpack(weights, self.sizes), unpack(potentials, self.sizes)
        in_x, in_y = [], torch.zeros_like(y)
        for rows in _tiles(len(weights), *self.sizes):
            own, other = opaque(partial(_tile_slopes, self.power), x[:, rows], y, p[:, rows], q, f[:, rows], g, eps)
            in_x.append(own)
            in_y = in_y + other
        return [torch.cat(in_x, 1), in_y]

    def paid(self, slopes: Sequence[Tensor]) -> list[Tensor]:
        # The cost is homogeneous in the points, so this is Euler's identity.
        return [(slope * points).sum((1, 2)) / self.power for slope, points in zip(slopes, self.tensors)]

    def is_symmetric(self) -> bool:
        return torch.equal(*self.tensors)


def _name_cloud(name: str, place: Callable[[int], str] | None, item: int) -> str:
    return f"The cost's {name}{place(item) if place else ''}"


def _tiles(batch: int, rows: int, columns: int) -> list[slice]:
    return slices(rows, 4 * CHUNK // (batch * columns))


def _tile_slopes(power: float, *tensors: Tensor) -> list[Tensor]:
    x, y, p, q, f, g, eps = tensors
    is_nested = torch.is_grad_enabled()
    with recording():
        ends = [t.view_as(t) if is_nested and t.requires_grad else t.detach().clone().requires_grad_() for t in (x, y)]
        cost = distances(ends[0], ends[1], power)
    plan = Plan(Dense(cost), pack([p, q]), eps, pack([f, g])).marginal((0, 1))
    return pull_back([cost], [plan], ends, create_graph=is_nested)


class _TiledLogKernel(LogKernel):
    def __init__(self, clouds: PointCloud, eps: Tensor, logs: Sequence[Tensor]) -> None:
        super().__init__(logs)
        self._clouds, self._eps = clouds, eps

    def _by_tiles(self, axis: int, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        own, other, power = self._clouds.tensors[axis], self._clouds.tensors[1 - axis], self._clouds.power

        def of_tile(points: Tensor, others: Tensor, logs: Tensor, eps: Tensor) -> list[Tensor]:
            return [reduce(exponents(distances(points, others, power), eps) + logs[:, None])]

        tiles = _tiles(len(self.logs[0]), own.shape[1], other.shape[1])
        return torch.cat([opaque(of_tile, own[:, rows], other, self.logs[1 - axis], self._eps)[0] for rows in tiles], 1)

    def logsumexp(self, axis: int) -> Tensor:
        return self._by_tiles(axis, lambda logs: log_sum(logs, -1))

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        if len(axes) == 1:
            return self.logsumexp(axes[0]) + self.logs[axes[0]]
        return self._by_tiles(0, lambda logs: logs) + self.logs[0][..., None]

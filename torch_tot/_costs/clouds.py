"""The distances between two clouds as a cost, computed a tile of rows at a time wherever they are needed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._base.limits import limits
from .._base.logspace import exponents, log_sum
from .._base.recompute import pull_back, recompute, recording
from .._base.tensors import Index, pack, slices, to_index, unpack, working_dtype
from .._problem.cost import Cost, Interval, LogKernel, at_bins
from .._problem.plan import Plan
from .dense import Dense
from .distances import are_crowded, count_near_pairs, distances, takes_differences
from .extents import Extent, bounds_between, extent_of, refuse_bad_points

# Up to this many distances in all are written out together with their autograd graph.
STORED_ENTRIES = 2**24
# A tile has about so many: enough rows for a fast product, in a block that the allocator keeps for reuse.
_TILE_ENTRIES = 2**22
# A float32 product moves a cost by about 2**-24 of the largest. Up to this many times eps, the plan's marginals then
# move by less than any tolerance that float32 sweeps serve.
_SINGLE_STEEPNESS = 1000.0
# Float32 holds squared distances and costs from the inverse of this size up to it, with room for their sums.
_SINGLE_SIZE = 1e20


def kept_pairs() -> int:
    """For how many pairs of one problem a solver stores two numbers: the cost and the kernel."""
    return limits.work_entries // 2


def single_products_suffice(largest: np.ndarray | np.floating, eps: np.ndarray | float, power: float) -> bool:
    """Whether float32 products serve problems of these `eps`, whose `largest` costs that matter are these."""
    widest = _SINGLE_SIZE ** min(power / 2, 1)
    return bool(np.all((largest <= _SINGLE_STEEPNESS * eps) & (1 / widest < largest) & (largest < widest)))


def largest_paid(potentials: Tensor, eps: Tensor) -> Tensor:
    """A generous bound on the costs that each plan pays, from potentials that are 0 at empty bins."""
    # A pair's mass falls off quickly once its cost passes the sum of its potentials.
    return 2 * eps * (potentials.amax(2).sum(1).abs() + 1)


class Tile(NamedTuple):
    """Some `rows` of a cost, the `precision` of their distances, and how many are `near_pairs` if that is known."""

    rows: slice
    precision: torch.dtype
    near_pairs: int | None = None


class PointCloud(Cost):
    """The tensors are the points `(batch or 1, n, dim)` of the two axes, in float32 or in working precision.

    Attributes:
        index: `(batch, 2)`, if the tensors are tables of clouds instead: which two each problem takes.
        is_single: Whether float32 has been found to suffice for the distances.
    """

    gradients_per_item = True
    is_additive = False
    index: np.ndarray | None = None
    is_single = False

    def __init__(self, x: Tensor, y: Tensor, power: float, index: np.ndarray | None = None) -> None:
        self.tensors, self.sizes, self.power = (x, y), (x.shape[1], y.shape[1]), power
        self.scopes, self.index = [[(0,), ()], [(1,), ()]], index

    @property
    def count(self) -> int:
        """The number of pairs of clouds."""
        return max(map(len, self.tensors)) if self.index is None else len(self.index)

    def cloud_index(self, batch: int) -> np.ndarray:
        """`(batch, 2)`: each problem's entry of each tensor."""
        if self.index is not None:
            return self.index
        return np.stack([np.arange(batch, dtype=np.int64) % len(points) for points in self.tensors], 1)

    def take(self, index: Index) -> Self:
        if self.index is None:
            return super().take(index)
        cost = self.with_tensors(self.tensors)
        cost.index = self.index[index.numpy(force=True) if isinstance(index, Tensor) else index]
        return cost

    def gathered(self) -> Self:
        if self.index is None:
            return self
        ends = zip(self.tensors, self.index.T)
        cost = self.with_tensors([t if len(t) == 1 else t.index_select(0, to_index(rows, t)) for t, rows in ends])
        cost.index = None
        return cost

    def gathered_at_once(self) -> int:
        """For how many problems the points may be copied out of the tables together."""
        return _TILE_ENTRIES // (sum(self.sizes) * self.dim)

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.tensors[0].shape[2]

    @property
    def precision(self) -> torch.dtype:
        """That of the distances."""
        return torch.float32 if self.is_single else working_dtype(self.tensors[0].device)

    def in_single_if_enough(self, largest: np.ndarray, eps: np.ndarray) -> "PointCloud":
        """The same cost, in float32 if its points are and if each problem's `largest` cost that matters allows that."""
        cost = self.with_tensors(self.tensors)
        is_enough = single_products_suffice(largest, eps, self.power)
        cost.is_single = is_enough and all(points.dtype == torch.float32 for points in self.tensors)
        return cost

    def in_working_precision(self) -> "PointCloud":
        """The same cost with all its digits."""
        cost = self.with_tensors(self.tensors)
        cost.is_single = False
        return cost

    def is_storable(self, batch: int = 1) -> bool:
        """Whether the distances are few enough for a solver to write them out for each of `batch` problems."""
        return max(batch, self.count) * math.prod(self.sizes) <= kept_pairs()

    def bounds(self, weights: Tensor, place: Callable[[int], str]) -> Interval:
        extents, index = [], self.index
        for axis, (points, own) in enumerate(zip(self.tensors, unpack(weights, self.sizes))):
            refuse_bad_points(points, partial(self._name_cloud, axis, place))
            if index is None:
                extents.append(extent_of(points, own))
            else:
                rows = to_index(index[:, axis], own)
                pooled = own.new_zeros(points.shape[:2]).index_add_(0, rows, own)
                extents.append(Extent(*(field[rows] for field in extent_of(points, pooled))))
        return bounds_between(extents[0], extents[1], self.power)

    def _name_cloud(self, axis: int, place: Callable[[int], str], cloud: int) -> str:
        item = cloud if self.index is None else int((self.index[:, axis] == cloud).argmax())
        return f"The cost's {'xy'[axis]}{place(item) if len(self.tensors[axis]) > 1 else ''}"

    def dense(self) -> Tensor:
        return self.gathered().between(Tile(slice(None), self.precision))

    def between(self, tile: Tile) -> Tensor:
        """The costs of one tile, if there is no `index`."""
        return _tile_costs(self.power, tile, self.tensors[0][:, tile.rows], self.tensors[1])

    def tiles(self, batch: int) -> list[Tile]:
        """Tiles that cover the rows. A device counts their near pairs now, so that no tile has to wait for it later."""
        x = self.tensors[0]
        parts = slices(self.sizes[0], min(_TILE_ENTRIES, kept_pairs() // 4) // (batch * self.sizes[1]))
        if x.is_cpu or takes_differences(x) or len(parts) == 1:
            return [Tile(rows, self.precision) for rows in parts]
        for precision in (self.precision, working_dtype(x.device)):
            x, y = (points.to(precision).expand(batch, -1, -1) for points in self.tensors)
            counts = torch.stack([count_near_pairs(x[:, rows], y) for rows in parts]).tolist()
            if not are_crowded(sum(counts), batch * math.prod(self.sizes), x):
                break
        return [Tile(rows, precision, count) for rows, count in zip(parts, counts)]

    def entries(self, bins: Sequence[Tensor]) -> Tensor:
        x, y = (at_bins(points, [own]) for points, own in zip(self.gathered().tensors, bins))
        return torch.linalg.vector_norm(x.to(self.precision) - y, dim=-1).pow(self.power)

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        exact = self.gathered().in_working_precision()
        if self.is_storable(len(eps)) and max(len(eps), self.count) * math.prod(self.sizes) <= STORED_ENTRIES:
            return Dense(exact.dense()).log_kernel(logs, eps)
        return _TiledLogKernel(exact, eps, logs)

    def slopes(self, weights: Tensor, eps: Tensor, potentials: Tensor) -> list[Tensor]:
        x, y = (points.to(weights.dtype).expand(len(weights), -1, -1) for points in self.tensors)
        (p, q), (f, g) = unpack(weights, self.sizes), unpack(potentials, self.sizes)
        in_x, in_y = [], torch.zeros_like(y)
        for tile in PointCloud(x, y, self.power).tiles(len(weights)):
            function, rows = partial(_tile_slopes, partial(_tile_costs, self.power, tile)), tile.rows
            own, other = recompute(function, x[:, rows], y, p[:, rows], q, f[:, rows], g, eps)
            in_x.append(own)
            in_y = in_y + other
        return [torch.cat(in_x, 1), in_y]

    def paid(self, slopes: Sequence[Tensor]) -> list[Tensor]:
        # The cost is homogeneous in the points, so this is Euler's identity.
        return [(slope * points).sum((1, 2)) / self.power for slope, points in zip(slopes, self.tensors)]

    def is_symmetric(self) -> bool:
        x, y = self.tensors
        are_alike = self.index is None or np.array_equal(*self.index.T)
        return are_alike and x.dtype == y.dtype and torch.equal(x, y)


def _tile_costs(power: float, tile: Tile, rows: Tensor, columns: Tensor) -> Tensor:
    return distances(rows.to(tile.precision), columns.to(tile.precision), power, tile.near_pairs)


def _tile_slopes(costs_of: Callable[[Tensor, Tensor], Tensor], *tensors: Tensor) -> list[Tensor]:
    x, y, p, q, f, g, eps = tensors
    is_nested = torch.is_grad_enabled()
    with recording():
        ends = [t.view_as(t) if is_nested and t.requires_grad else t.detach().clone().requires_grad_() for t in (x, y)]
        cost = costs_of(*ends)
    plan = Plan(Dense(cost), pack([p, q]), eps, pack([f, g])).marginal((0, 1))
    return pull_back([cost], [plan], ends, create_graph=is_nested)


class _TiledLogKernel(LogKernel):
    def __init__(self, clouds: PointCloud, eps: Tensor, logs: Sequence[Tensor]) -> None:
        super().__init__(logs)
        self._power, self._eps = clouds.power, eps
        self._points = [points.to(eps.dtype).expand(len(logs[0]), -1, -1) for points in clouds.tensors]
        self._tiles: dict[int, list[Tile]] = {}

    def _by_tiles(self, axis: int, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        own, other, power = self._points[axis], self._points[1 - axis], self._power
        if axis not in self._tiles:
            self._tiles[axis] = PointCloud(own, other, power).tiles(len(own))

        def of_tile(tile: Tile, points: Tensor, others: Tensor, logs: Tensor, eps: Tensor) -> list[Tensor]:
            return [reduce(exponents(_tile_costs(power, tile, points, others), eps) + logs[:, None])]

        rest = other, self.logs[1 - axis], self._eps
        return torch.cat(
            [recompute(partial(of_tile, tile), own[:, tile.rows], *rest)[0] for tile in self._tiles[axis]], 1
        )

    def logsumexp(self, axis: int) -> Tensor:
        return self._by_tiles(axis, lambda logs: log_sum(logs, -1))

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        if len(axes) == 1:
            return self.logsumexp(axes[0]) + self.logs[axes[0]]
        return self._by_tiles(0, lambda logs: logs) + self.logs[0][..., None]

"""The transport problems between members, for each kind of ground cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from ..._base.tensors import Shape, pack, to_index
from ..._costs.clouds import PointCloud
from ..._costs.dense import Dense
from ..._costs.extents import Extent, bounds_between, extent_of
from ..._costs.points import Points
from ..._problem.centering import Centred, CostBounds, bounds_if_plain, center_cost, within
from ..._problem.cost import Cost
from ..._problem.problem import Problem
from .members import Members, Pairs, take_rows


@dataclass(frozen=True)
class PairCosts(ABC):
    """The cost, `eps` and `rho` of the two sides' members. A problem takes its setting from its first member."""

    first: Members
    second: Members
    eps: Tensor
    rho: Tensor | None

    shares_bins = True
    """Whether all pairs of an item pay the same cost."""

    @abstractmethod
    def cost(self, pairs: Pairs) -> Cost:
        """The cost of each problem, as the user gave it."""

    @abstractmethod
    def centred(self, pairs: Pairs) -> Centred:
        """The problems, ready to solve. Their potentials are interchangeable with those of the `table`."""

    @abstractmethod
    def table(self) -> Centred | None:
        """A problem without weights that holds the costs at their `cost_index`, and bounds for each item or all."""

    @abstractmethod
    def cost_index(self, members: Members) -> np.ndarray:
        """For each member, where its cost or its points are in the table's tensors."""

    @abstractmethod
    def between_single_bins(self, items: slice) -> Tensor:
        """`(items, l, m)`: the cost between members that each have one bin with mass. Padding gets any number."""

    def as_given(self, pairs: Pairs) -> Problem:
        """The problems, with the cost as the user gave it."""
        return self.posed(self.cost(pairs), pairs.weights(), pairs.first.setting_index[pairs.first_rows])

    def eps_of(self, settings: np.ndarray) -> Tensor:
        """The eps of each of these settings, or of all."""
        return _own(self.eps, settings)

    def posed(self, cost: Cost, weights: Tensor, settings: np.ndarray) -> Problem:
        """A problem under these settings."""
        return Problem(cost, weights, _own(self.eps, settings), None if self.rho is None else _own(self.rho, settings))

    def item_settings(self) -> np.ndarray:
        """The setting of each item."""
        return self.first.setting_index[self.first.rows.max(1)]


@dataclass(frozen=True)
class SameBins(PairCosts):
    """A matrix or a grid for each of `count` settings. It is centred once, over the bins that any member occupies.

    `batch` numbers the settings in messages. With `debias`, either side's members meet either axis of the cost.
    """

    given: Cost
    count: int
    batch: Shape
    debias: bool

    @cached_property
    def _centred(self) -> Centred:
        bare = Problem(self.given, self.eps.new_empty((self.count, 2, 0)), self.eps, self.rho)
        if (bounds := bounds_if_plain(bare)) is not None:
            return Centred(bare, bounds)
        first, second = self._pooled(self.first), self._pooled(self.second)
        weights = pack([first + second] * 2 if self.debias else [first, second])
        return center_cost(Problem(self.given, weights, self.eps, self.rho), self.batch, levels_slices=True)

    def _pooled(self, members: Members) -> Tensor:
        weights = members.weights.detach()
        if self.count == 1:
            return weights.sum(0, keepdim=True)
        pooled = weights.new_zeros(self.count, weights.shape[1])
        return pooled.index_add_(0, to_index(members.setting_index, weights), weights)

    def cost(self, pairs: Pairs) -> Cost:
        return _of_settings(self.given, pairs.first.setting_index[pairs.first_rows])

    def centred(self, pairs: Pairs) -> Centred:
        (pooled, bounds), settings = self._centred, pairs.first.setting_index[pairs.first_rows]
        problem = self.posed(_of_settings(pooled.cost, settings), pairs.weights(), settings)
        return Centred(problem, bounds.take(to_index(settings, problem.weights)) if self.count > 1 else bounds)

    def table(self) -> Centred:
        pooled, bounds = self._centred
        if self.count == 1:
            return self._centred
        settings = self.item_settings()
        bounds = CostBounds(*(take_rows(field, settings) for field in bounds))
        return Centred(self.posed(pooled.cost, pooled.weights, settings), bounds)

    def between_single_bins(self, items: slice) -> Tensor:
        self.table()  # Refuses bad numbers.
        own, other = (
            members.weights.argmax(1)[to_index(members.rows[items], members.weights)]
            for members in (self.first, self.second)
        )
        return _of_settings(self.given, self.item_settings()[items]).entries([own[:, :, None], other[:, None]])

    def cost_index(self, members: Members) -> np.ndarray:
        return members.setting_index % len(self._centred.problem.cost.tensors[0])


@dataclass(frozen=True)
class OwnPoints(PairCosts):
    """Each member has its points. Such a cost is never moved, so each batch of problems may have its own bounds."""

    points: Points
    shares_bins = False

    def cost(self, pairs: Pairs) -> Cost:
        x, y = pairs.first.points, pairs.second.points
        assert x is not None and y is not None
        own, other = self.cost_index(pairs.first)[pairs.first_rows], self.cost_index(pairs.second)[pairs.second_rows]
        if all(len(t) == 1 or np.array_equal(rows, np.arange(len(t))) for t, rows in ((x, own), (y, other))):
            return PointCloud(x, y, self.points.power)
        return PointCloud(x, y, self.points.power, np.column_stack([own, other]).astype(np.int64))

    def centred(self, pairs: Pairs) -> Centred:
        return center_cost(self.as_given(pairs))

    def table(self) -> Centred:
        assert self.first.points is not None and self.second.points is not None
        clouds = PointCloud(self.first.points, self.second.points, self.points.power)
        bounds = bounds_between(self._item_extents(self.first), self._item_extents(self.second), clouds.power)
        return Centred(
            self.posed(clouds, self.first.weights, self.item_settings()), within(bounds, len(self.first.rows))
        )

    def between_single_bins(self, items: slice) -> Tensor:
        x, y = (self._single_points(members, items) for members in (self.first, self.second))
        return PointCloud(x, y, self.points.power).dense()

    def _single_points(self, members: Members, items: slice) -> Tensor:
        assert members.points is not None
        points = members.points[to_index(self.cost_index(members), members.points), members.weights.argmax(1)]
        return points[to_index(members.rows[items], points)]

    def _item_extents(self, members: Members) -> Extent:
        assert members.points is not None
        points, weights, clouds = members.points.detach(), members.weights.detach(), self.cost_index(members)
        pooled = weights.new_zeros(points.shape[:2]).index_add_(0, to_index(clouds, weights), weights)
        # Padding takes the extent of a member of its set.
        filled = clouds[np.where(members.rows < 0, members.rows.max(1, keepdims=True), members.rows)]
        return extent_of(points, pooled).around(to_index(filled, points))

    def cost_index(self, members: Members) -> np.ndarray:
        assert members.cloud_index is not None
        return members.cloud_index


@dataclass(frozen=True)
class OwnMatrices(PairCosts):
    """Each pair of members has its matrix, from a metric that is a function.

    Attributes:
        matrices: `(batch, l or 1, m or 1, n, n')` between the sides, and with debiasing each side's against itself,
            `(batch, l or 1, 1, n, n)`. Ordered sets have only their matched pairs, in that second form.
        rows: The entry of those batches: for each item, and then for each of a side's sets.
    """

    matrices: list[Tensor]
    rows: list[np.ndarray]
    shares_bins = False

    def cost(self, pairs: Pairs) -> Cost:
        sets, slots = np.divmod(pairs.first.slots[pairs.first_rows], pairs.first.size)
        other_sets, other_slots = np.divmod(pairs.second.slots[pairs.second_rows], pairs.second.size)
        if pairs.first is pairs.second:
            family = 1 if pairs.first is self.first else 2
            entries = self.rows[family][sets]
        else:
            family, entries = 0, self.rows[0][self._items_of(sets, other_sets)]
        height, width = self.matrices[family].shape[1:3]
        places = (entries * height + slots % height) * width + other_slots % width
        return Dense(_own(self.matrices[family].flatten(0, 2), places))

    def between_single_bins(self, items: slice) -> Tensor:
        matrices, first, second = self.matrices[0], self.first, self.second
        own, other = (side.weights.argmax(1)[to_index(side.rows[items], matrices)] for side in (first, second))
        entries = to_index(self.rows[0][items], matrices)[:, None, None]
        rows = to_index(np.arange(first.size) % matrices.shape[1], matrices)[:, None]
        columns = to_index(np.arange(second.size) % matrices.shape[2], matrices)
        found = matrices[entries, rows, columns, own[:, :, None], other[:, None]]
        if found.isnan().any():
            raise ValueError("metric returned NaN; expected finite distances, or +inf to forbid a pair.")
        return found

    def _items_of(self, first_sets: np.ndarray, second_sets: np.ndarray) -> np.ndarray:
        """For each two sets, an item that compares them."""
        count = int(self.second.sets.max()) + 1
        keys = self.first.sets * count + self.second.sets
        order = keys.argsort()
        return order[np.searchsorted(keys, first_sets * count + second_sets, sorter=order)]

    def centred(self, pairs: Pairs) -> Centred:
        return center_cost(self.as_given(pairs), levels_slices=True)

    def table(self) -> None:
        """There is none, since each batch of problems is centred in its own way."""

    def cost_index(self, members: Members) -> np.ndarray:
        return members.slots


def _own(tensor: Tensor, rows: np.ndarray) -> Tensor:
    """Each problem's entry of a batch. A batch of 1 is shared by all, and stays so."""
    return tensor if tensor.shape[0] == 1 else take_rows(tensor, rows)


def _of_settings(cost: Cost, settings: np.ndarray) -> Cost:
    is_shared = cost.tensors[0].shape[0] == 1
    return cost if is_shared else cost.with_tensors([take_rows(tensor, settings) for tensor in cost.tensors])

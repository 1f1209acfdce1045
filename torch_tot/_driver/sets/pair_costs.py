"""The transport problems between members, for each kind of ground cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._base.tensors import Shape, pack, to_index
from ..._costs.clouds import PointCloud
from ..._costs.dense import Dense
from ..._costs.extents import Extent, bounds_between, extent_of
from ..._problem.centering import Centred, bounds_if_plain, center_cost, within
from ..._problem.cost import Cost
from ..._problem.problem import Problem
from .members import Members, Pairs, Side, is_everything, take_rows


@dataclass
class PairCosts(ABC):
    """The cost, `eps` and `rho` of the `members`. A problem takes its setting from its first member."""

    members: Members
    eps: Tensor
    rho: Tensor | None

    shares_bins = True
    """Whether all pairs of an item pay the same cost."""

    @abstractmethod
    def cost(self, pairs: Pairs) -> Cost:
        """The cost between the `first_members` of each problem, as the user gave it."""

    @abstractmethod
    def centred(self, pairs: Pairs) -> Centred:
        """The problems, ready to solve. Their potentials are interchangeable with those of the `table`."""

    @abstractmethod
    def table(self) -> Centred | None:
        """A problem without weights that holds the costs at their `cost_index`, and bounds for each item or all."""

    def cost_index(self) -> np.ndarray:
        """For each member, where its cost or its points are in the table's tensors."""
        return self.members.cloud_index

    @abstractmethod
    def between_single_bins(self, items: slice) -> Tensor:
        """`(items, l, m)`: the cost between members that each have one bin with mass. Padding gets any number."""

    def as_given(self, pairs: Pairs) -> Problem:
        """The problems, with the cost as the user gave it."""
        return self.posed(self.cost(pairs), pairs.weights(), pairs.rows[:, 0])

    def eps_of(self, rows: np.ndarray) -> Tensor:
        """The eps of each of these members, or of all."""
        return _own(self.eps, self.members.setting_index[rows])

    def posed(self, cost: Cost, weights: Tensor, rows: np.ndarray) -> Problem:
        """A problem under the settings of these members."""
        rho = None if self.rho is None else _own(self.rho, self.members.setting_index[rows])
        return Problem(cost, weights, self.eps_of(rows), rho)

    def item_rows(self) -> np.ndarray:
        """A member of each item, or any for an item without one."""
        return self.members.first.rows.max(1)

    def _heaviest_bins(self, side: Side, items: slice) -> Tensor:
        return self.members.weights.argmax(1)[to_index(side.rows[items], self.eps)].clamp_(max=side.bins - 1)


@dataclass
class SameBins(PairCosts):
    """A matrix or a grid for each of `count` settings. It is centred once, over the bins that any member occupies.

    `batch` numbers the settings in messages. With `debias`, either side's members meet either axis of the cost.
    """

    given: Cost
    count: int
    batch: Shape
    debias: bool
    _known: Centred | None = None

    def _centred(self) -> Centred:
        if self._known is None:
            bare = Problem(self.given, self.eps.new_empty((self.count, 2, 0)), self.eps, self.rho)
            bounds = bounds_if_plain(bare)
            self._known = self._centred_on_occupied_bins() if bounds is None else Centred(bare, bounds)
        return self._known

    def _centred_on_occupied_bins(self) -> Centred:
        first, second = self._pooled(self.members.first), self._pooled(self.members.second)
        weights = pack([first + second] * 2 if self.debias else [first, second])
        return center_cost(Problem(self.given, weights, self.eps, self.rho), self.batch, levels_slices=True)

    def _pooled(self, side: Side) -> Tensor:
        weights = self.members.weights_of(side).detach()
        if self.count == 1:
            return weights.sum(0, keepdim=True)
        pooled = weights.new_zeros(self.count, weights.shape[1])
        return pooled.index_add_(0, to_index(self.members.setting_index[side.span], weights), weights)

    def _of_members(self, cost: Cost, rows: np.ndarray) -> Cost:
        if cost.tensors[0].shape[0] == 1:
            return cost
        return cost.with_tensors([take_rows(tensor, self.members.setting_index[rows]) for tensor in cost.tensors])

    def cost(self, pairs: Pairs) -> Cost:
        return self._of_members(self.given, pairs.rows[:, 0])

    def centred(self, pairs: Pairs) -> Centred:
        (pooled, bounds), rows = self._centred(), pairs.rows[:, 0]
        problem = self.posed(self._of_members(pooled.cost, rows), pairs.weights(), rows)
        return Centred(problem, bounds.take(self.members.setting_index[rows]) if self.count > 1 else bounds)

    def table(self) -> Centred:
        if self.count == 1:
            return self._centred()
        (pooled, bounds), rows = self._centred(), self.item_rows()
        return Centred(self.posed(pooled.cost, pooled.weights, rows), bounds.take(self.members.setting_index[rows]))

    def between_single_bins(self, items: slice) -> Tensor:
        self.table()  # Refuses bad numbers.
        own, other = self._heaviest_bins(self.members.first, items), self._heaviest_bins(self.members.second, items)
        return self._of_members(self.given, self.item_rows()[items]).entries([own[:, :, None], other[:, None]])

    def cost_index(self) -> np.ndarray:
        return self.members.setting_index % self._centred().problem.cost.tensors[0].shape[0]


@dataclass
class OwnPoints(PairCosts):
    """Each member has its points. Such a cost is never moved, so each batch of problems may have its own bounds."""

    power: float
    shares_bins = False

    def cost(self, pairs: Pairs) -> Cost:
        x, y = self.members.points[pairs.first.number], self.members.points[pairs.second.number]
        index = np.ascontiguousarray(self.members.cloud_index[pairs.first_members], np.int64)
        is_direct = all(t.shape[0] == 1 or is_everything(rows, t.shape[0]) for t, rows in zip((x, y), index.T))
        return PointCloud(x, y, self.power, None if is_direct else index)

    def centred(self, pairs: Pairs) -> Centred:
        return center_cost(self.as_given(pairs))

    def table(self) -> Centred:
        members, clouds = self.members, PointCloud(self.members.points[0], self.members.points[1], self.power)
        bounds = bounds_between(self._item_extents(members.first), self._item_extents(members.second), self.power)
        return Centred(self.posed(clouds, members.weights, self.item_rows()), within(bounds, len(members.first.rows)))

    def between_single_bins(self, items: slice) -> Tensor:
        x, y = (self._single_points(side, items) for side in (self.members.first, self.members.second))
        return PointCloud(x, y, self.power).dense()

    def _single_points(self, side: Side, items: slice) -> Tensor:
        points, clouds = self.members.points[side.number], self.members.cloud_index[side.rows[items]]
        return points[to_index(clouds % len(points), points), self._heaviest_bins(side, items)]

    def _item_extents(self, side: Side) -> Extent:
        members = self.members
        points, weights = members.points[side.number].detach(), members.weights_of(side).detach()
        clouds = to_index(members.cloud_index[side.span], weights)
        pooled = weights.new_zeros(points.shape[:2]).index_add_(0, clouds, weights)
        # Padding takes the extent of a member of its set, or of any.
        filled = np.where(side.rows < 0, side.rows.max(1, keepdims=True, initial=side.span.start), side.rows)
        return extent_of(points, pooled).around(to_index(members.cloud_index[filled], points))


@dataclass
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
        (sets, slots), (other_sets, other_slots) = (
            np.divmod(side.slots[rows - side.span.start], side.size)
            for side, rows in zip((pairs.first, pairs.second), pairs.first_members.T)
        )
        if pairs.first is pairs.second:
            family = 1 + pairs.first.number
            entries = self.rows[family][sets]
        else:
            family, entries = 0, self.rows[0][self._items_of(sets, other_sets)]
        height, width = self.matrices[family].shape[1:3]
        places = (entries * height + slots % height) * width + other_slots % width
        return Dense(_own(self.matrices[family].flatten(0, 2), places))

    def between_single_bins(self, items: slice) -> Tensor:
        matrices, first, second = self.matrices[0], self.members.first, self.members.second
        own, other = self._heaviest_bins(first, items), self._heaviest_bins(second, items)
        entries = to_index(self.rows[0][items], matrices)[:, None, None]
        rows = to_index(np.arange(first.size) % matrices.shape[1], matrices)[:, None]
        columns = to_index(np.arange(second.size) % matrices.shape[2], matrices)
        found = matrices[entries, rows, columns, own[:, :, None], other[:, None]]
        if found.isnan().any():
            raise ValueError("metric returned NaN; expected finite distances, or +inf to forbid a pair.")
        return found

    def _items_of(self, first_sets: np.ndarray, second_sets: np.ndarray) -> np.ndarray:
        """For each two sets, an item that compares them."""
        first, second = self.members.first, self.members.second
        count = int(second.sets.max()) + 1
        keys = first.sets * count + second.sets
        order = keys.argsort()
        return order[np.searchsorted(keys, first_sets * count + second_sets, sorter=order)]

    def centred(self, pairs: Pairs) -> Centred:
        return center_cost(self.as_given(pairs), levels_slices=True)

    def table(self) -> None:
        """There is none, since each batch of problems is centred in its own way."""


def _own(tensor: Tensor, rows: np.ndarray) -> Tensor:
    """Each problem's entry of a batch. A batch of 1 is shared by all, and stays so."""
    return tensor if tensor.shape[0] == 1 else take_rows(tensor, rows)

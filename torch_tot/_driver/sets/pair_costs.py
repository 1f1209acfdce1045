"""The transport problems between members, for each kind of ground cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from ..._base.tensors import Shape, pack, to_index
from ..._costs.clouds import Box, PointCloud, bounds_between, box_of
from ..._costs.points import Points
from ..._problem.centering import Centred, CostBounds, center_cost, glance, within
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
    def table(self) -> Centred:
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
        if (bounds := glance(bare)) is not None:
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

    def _between(self, x: Tensor | None, y: Tensor | None) -> PointCloud:
        assert x is not None and y is not None
        return PointCloud(x, y, self.points.power)

    def cost(self, pairs: Pairs) -> Cost:
        return self._between(self._clouds(pairs.first, pairs.first_rows), self._clouds(pairs.second, pairs.second_rows))

    def _clouds(self, members: Members, rows: np.ndarray) -> Tensor | None:
        return None if members.points is None else _own(members.points, self.cost_index(members)[rows])

    def centred(self, pairs: Pairs) -> Centred:
        return center_cost(self.as_given(pairs))

    def table(self) -> Centred:
        clouds = self._between(self.first.points, self.second.points)
        bounds = bounds_between(self._item_boxes(self.first), self._item_boxes(self.second), clouds.power)
        return Centred(
            self.posed(clouds, self.first.weights, self.item_settings()), within(bounds, len(self.first.rows))
        )

    def between_single_bins(self, items: slice) -> Tensor:
        return self._between(self._single_points(self.first, items), self._single_points(self.second, items)).dense()

    def _single_points(self, members: Members, items: slice) -> Tensor:
        assert members.points is not None
        points = members.points[to_index(self.cost_index(members), members.points), members.weights.argmax(1)]
        return points[to_index(members.rows[items], points)]

    def _item_boxes(self, members: Members) -> Box:
        assert members.points is not None
        points, weights, clouds = members.points.detach(), members.weights.detach(), self.cost_index(members)
        pooled = weights.new_zeros(points.shape[:2]).index_add_(0, to_index(clouds, weights), weights)
        # Padding takes the box of a member of its set.
        filled = clouds[np.where(members.rows < 0, members.rows.max(1, keepdims=True), members.rows)]
        low, high = (corner[to_index(filled, corner)] for corner in box_of(points, pooled))
        return Box(low.amin(1), high.amax(1))

    def cost_index(self, members: Members) -> np.ndarray:
        assert members.cloud_index is not None
        return members.cloud_index


def _own(tensor: Tensor, rows: np.ndarray) -> Tensor:
    """Each problem's entry of a batch. A batch of 1 is shared by all, and stays so."""
    return tensor if tensor.shape[0] == 1 else take_rows(tensor, rows)


def _of_settings(cost: Cost, settings: np.ndarray) -> Cost:
    is_shared = cost.tensors[0].shape[0] == 1
    return cost if is_shared else cost.with_tensors([take_rows(tensor, settings) for tensor in cost.tensors])

"""The transport problems between members, for each kind of ground cost."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import pack
from ..._costs.clouds import Box, PointCloud, bounds_between, box_of
from ..._costs.dense import Dense
from ..._costs.points import Points
from ..._problem.centering import CostBounds, center_cost, glance, within
from ..._problem.cost import Cost
from ..._problem.problem import Problem
from ..inputs import as_cost_tensor
from .arguments import Arguments
from .members import Members, Pairs, select


class Ground(ABC):
    """The cost, eps and rho of the two sides' members. A problem takes its settings from its first member."""

    shares_bins: bool
    """Whether all pairs of an item pay the same cost."""

    def __init__(self, arguments: Arguments, first: Members, second: Members) -> None:
        self._arguments, self._first, self._second = arguments, first, second
        self._batch = arguments.settings_batch
        self._eps = arguments.flat("eps", self._batch, share=True)
        self._rho = arguments.flat("rho", self._batch, share=True) if "rho" in arguments.tensors else None
        if self._rho is not None and arguments.definition.debias:
            _check_rho_for_debias(self._rho.detach())

    @abstractmethod
    def cost(self, pairs: Pairs) -> Cost:
        """The cost of each problem, as the user gave it."""

    @abstractmethod
    def surveyed(self, pairs: Pairs) -> tuple[Problem, CostBounds]:
        """The problems, ready to solve. Their potentials are interchangeable with those of the `table`."""

    @abstractmethod
    def table(self) -> tuple[Problem, CostBounds]:
        """A problem without weights that holds the costs at their `places`, and a survey: for each item, or for all."""

    @abstractmethod
    def places(self, members: Members) -> np.ndarray:
        """For each member, where its cost or its points are in the table's tensors."""

    @property
    def has_rho(self) -> bool:
        """Whether the members' marginals are penalised."""
        return self._rho is not None

    def eps_of(self, settings: np.ndarray) -> Tensor:
        """The eps of each of these settings, or of all."""
        return _own(self._eps, settings)

    def posed(self, cost: Cost, weights: Tensor, settings: np.ndarray) -> Problem:
        """A problem under these settings."""
        return Problem(cost, weights, self.eps_of(settings), None if self._rho is None else _own(self._rho, settings))

    def _item_settings(self) -> np.ndarray:
        return self._first.settings[self._first.rows.max(1)]


def ground_of(arguments: Arguments, first: Members, second: Members) -> Ground:
    """The ground that the arguments describe."""
    return (_OwnPoints if isinstance(arguments.cost, Points) else _SameBins)(arguments, first, second)


class _SameBins(Ground):
    """A matrix or a grid. It is surveyed once, over the bins that any member occupies."""

    shares_bins = True

    @cached_property
    def _given(self) -> Cost:
        arguments, weights = self._arguments, self._first.weights
        if isinstance(arguments.cost, Tensor):
            return Dense(as_cost_tensor(arguments.flat("matrix", self._batch, share=True), arguments.engine.dtype))
        return arguments.cost._bind((), (weights.shape[1],) * 2, weights.device)

    @cached_property
    def _moved(self) -> tuple[Problem, CostBounds]:
        bare = Problem(self._given, self._eps.new_empty((math.prod(self._batch), 2, 0)), self._eps, self._rho)
        if (bounds := glance(bare)) is not None:
            return bare, bounds
        first, second = self._pooled(self._first), self._pooled(self._second)
        weights = pack([first + second] * 2 if self._arguments.definition.debias else [first, second])
        return center_cost(Problem(self._given, weights, self._eps, self._rho), self._batch, levels_slices=True)

    def _pooled(self, members: Members) -> Tensor:
        weights, count = members.weights.detach(), math.prod(self._batch)
        if count == 1:
            return weights.sum(0, keepdim=True)
        settings = torch.from_numpy(members.settings).to(weights.device)
        return weights.new_zeros(count, weights.shape[1]).index_add_(0, settings, weights)

    def cost(self, pairs: Pairs) -> Cost:
        return _of_settings(self._given, pairs.first.settings[pairs.first_rows])

    def surveyed(self, pairs: Pairs) -> tuple[Problem, CostBounds]:
        (pooled, bounds), settings = self._moved, pairs.first.settings[pairs.first_rows]
        problem = self.posed(_of_settings(pooled.cost, settings), pairs.weights(), settings)
        return problem, CostBounds(*(_own(field, settings).expand(len(settings), *field.shape[1:]) for field in bounds))

    def table(self) -> tuple[Problem, CostBounds]:
        pooled, bounds = self._moved
        if len(pooled) == 1:
            return pooled, bounds
        settings = self._item_settings()
        return self.posed(pooled.cost, pooled.weights, settings), CostBounds(
            *(select(field, settings) for field in bounds)
        )

    def places(self, members: Members) -> np.ndarray:
        return members.settings % len(self._moved[0].cost.tensors[0])


class _OwnPoints(Ground):
    """Each member has its points. Such a cost is never moved, so each batch of problems may have its own survey."""

    shares_bins = False

    def _clouds(self, x: Tensor | None, y: Tensor | None) -> PointCloud:
        assert x is not None and y is not None and isinstance(self._arguments.cost, Points)
        return PointCloud(x, y, self._arguments.cost.power)

    def cost(self, pairs: Pairs) -> Cost:
        return self._clouds(self._points(pairs.first, pairs.first_rows), self._points(pairs.second, pairs.second_rows))

    def _points(self, members: Members, rows: np.ndarray) -> Tensor | None:
        return None if members.points is None else _own(members.points, self.places(members)[rows])

    def surveyed(self, pairs: Pairs) -> tuple[Problem, CostBounds]:
        return center_cost(self.posed(self.cost(pairs), pairs.weights(), pairs.first.settings[pairs.first_rows]))

    def table(self) -> tuple[Problem, CostBounds]:
        clouds = self._clouds(self._first.points, self._second.points)
        bounds = bounds_between(self._item_boxes(self._first), self._item_boxes(self._second), clouds.power)
        return self.posed(clouds, self._first.weights, self._item_settings()), within(bounds, len(self._first.rows))

    def _item_boxes(self, members: Members) -> Box:
        assert members.points is not None
        points, weights, clouds = members.points.detach(), members.weights.detach(), self.places(members)
        pooled = weights.new_zeros(points.shape[:2]).index_add_(0, torch.from_numpy(clouds).to(weights.device), weights)
        # Padding takes the box of a member of its set.
        filled = clouds[np.where(members.rows < 0, members.rows.max(1, keepdims=True), members.rows)]
        low, high = (corner[torch.from_numpy(filled)] for corner in box_of(points, pooled))
        return Box(low.amin(1), high.amax(1))

    def places(self, members: Members) -> np.ndarray:
        assert members.clouds is not None
        return members.clouds


def _own(tensor: Tensor, rows: np.ndarray) -> Tensor:
    """Each problem's entry of a batch. A batch of 1 is shared by all, and stays so."""
    return tensor if len(tensor) == 1 else select(tensor, rows)


def _of_settings(cost: Cost, settings: np.ndarray) -> Cost:
    return cost.with_tensors([_own(tensor, settings) for tensor in cost.tensors])


def _check_rho_for_debias(rho: Tensor) -> None:
    for prices in rho.tolist():
        if not 0 < prices[0] == prices[1] < math.inf:
            raise ValueError(
                f"rho is {prices[0]:g} for one side and {prices[1]:g} for the other, but debias=True needs one finite, "
                "positive rho for both. Pass one such number, or debias=False."
            )

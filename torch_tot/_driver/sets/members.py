"""The members of one side's sets, each once and without the padding, and the problems between members."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._base.aliases import Metric
from ..._base.tensors import Shape, batch_item, pack, to_index
from ..._costs.extents import refuse_bad_points
from ..._costs.metrics import embedded, refuse_zero_vectors
from ..weights import Remedies, checked, normalized

UNMATCHED = -1


@dataclass(slots=True)
class Members:
    """A set that several items share has its members here once.

    Attributes:
        name: What the user calls the sets. `batch` numbers the sets in messages.
        weights: `(count, n)`, in working precision.
        slots: For each member, its flat index among the slots `(sets, size)`.
        sets: For each item, its set.
        rows: `(items, size)`: the member in each slot, or -1.
        setting_index: For each member, its place in the flat batch of the cost, `eps` and `rho`.
        extends: For each member, whether its empty bins need potentials.
        prices: `(items, size)`: what a member pays without a partner, if it may stay so.
        cloud_index: For each member, its place in `points` `(clouds, n, dim)`, if the cost has any.
        start: Where these members begin among those of both sides.
        sides: What was joined to make these, if anything.
    """

    name: str
    has_mask: bool
    batch: Shape
    is_single: bool
    weights: Tensor
    slots: np.ndarray
    sets: np.ndarray
    rows: np.ndarray
    size: int
    setting_index: np.ndarray
    extends: np.ndarray
    start: int
    prices: Tensor | None = None
    cloud_index: np.ndarray | None = None
    points: Tensor | None = None
    sides: tuple["Members", ...] = ()

    def __len__(self) -> int:
        return len(self.slots)

    def describe(self, member: int, _: int = 0) -> str:
        """Words for one member, as the user wrote it."""
        for side in self.sides:
            if member < len(side):
                return side.describe(member)
            member -= len(side)
        item, slot = divmod(int(self.slots[member]), self.size)
        return f"{self.name}{'' if self.is_single else f'[..., {slot}, :]'}{batch_item(item, self.batch)}"

    def against_themselves(self) -> "Pairs":
        """The problems that debiasing needs."""
        everyone = np.arange(len(self.slots), dtype=np.int64)
        return Pairs(self, everyone, self, everyone)


def checked_members(members: Members, points_name: str, slack: float | None, *, keeps_mass: bool) -> Members:
    """The members with their numbers checked, and unless one `keeps_mass`, divided by their sums."""
    raw, clouds = members.weights, members.cloud_index
    if members.points is not None and clouds is not None:

        def name(cloud: int) -> str:
            return f"The cost's {points_name} for {members.describe(int((clouds == cloud).argmax()))}"

        refuse_bad_points(members.points, name)
    if not len(members.slots):
        return members
    if keeps_mass:
        checked(raw[:, None], members.describe)
        return members
    padding = f"If it is padding, mark it False in {members.name.lower()}_mask."
    remedies = Remedies(if_empty="" if members.is_single else padding)
    return replace(members, weights=normalized(raw, None if slack is None else [slack], members.describe, remedies))


def under_metric(members: Members, points_name: str, metric: Metric) -> Members:
    """The members on points whose Euclidean distances are those of a named metric."""
    if metric == "euclidean":
        return members
    assert members.points is not None and members.cloud_index is not None
    is_zero = take_rows(~members.points.detach().any(-1), members.cloud_index)
    refuse_zero_vectors(is_zero, members.weights, f"The cost's {points_name} for ", members.describe)
    return replace(members, points=embedded(members.points, metric))


class Pairs(NamedTuple):
    """Problem `k` is between `first_rows[k]` of `first` and `second_rows[k]` of `second`.

    In a coupled problem, each of those is a row of several members.
    """

    first: Members
    first_rows: np.ndarray
    second: Members
    second_rows: np.ndarray

    def weights(self) -> Tensor:
        """The packed marginals."""
        if self.first is self.second:
            rows = side_by_side(self.first_rows, self.second_rows)
            return take_rows(self.first.weights, rows.ravel()).view(*rows.shape, self.first.weights.shape[1])
        sides = (self.first, np.atleast_2d(self.first_rows.T)), (self.second, np.atleast_2d(self.second_rows.T))
        return pack([take_rows(members.weights, rows) for members, axes in sides for rows in axes])

    def extends(self) -> np.ndarray:
        """For each marginal, whether its empty bins need potentials."""
        return side_by_side(self.first.extends[self.first_rows], self.second.extends[self.second_rows])

    def rows_among_both(self) -> np.ndarray:
        """For each marginal, its member among those of both sides."""
        return side_by_side(self.first.start + self.first_rows, self.second.start + self.second_rows)

    def describe(self, problem: int, axis: int) -> str:
        """Words for one marginal."""
        own, other = np.atleast_1d(self.first_rows[problem]), np.atleast_1d(self.second_rows[problem])
        words = self.first.describe(own[axis]) if axis < len(own) else self.second.describe(other[axis - len(own)])
        is_self_term = self.first is self.second and set(own) == set(other)
        return words + (", against itself for debias=True," if is_self_term else "")


def side_by_side(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The columns of two tables or vectors, in one table."""
    return np.array([first, second]).T if first.ndim == 1 else np.concatenate([first, second], 1)


def take_rows(tensor: Tensor, rows: np.ndarray) -> Tensor:
    """`tensor[rows]`, without a copy if that is all of it."""
    if len(rows) == tensor.shape[0] and (rows == np.arange(len(rows))).all():
        return tensor
    return tensor.index_select(0, to_index(rows, tensor))

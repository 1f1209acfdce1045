"""The members of both sides' sets as one table, each once and without the padding, and the problems between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.aliases import Metric
from ..._base.arrays import ArrayOrTensor, array_if_small, tensor_of
from ..._base.tensors import Shape, batch_item, to_index
from ..._costs.extents import refuse_bad_points
from ..._costs.metrics import embedded, refuse_zero_vectors
from ..weights import Remedies, checked, normalized, normalized_if_ordinary


class Side(NamedTuple):
    """The first or the second sets. A set that several items share has its members in the table once.

    Attributes:
        number: 0 or 1.
        size: The slots of a set, and `bins` those of a member.
        span: The side's rows of the table.
        slots: For each of those, its flat index among the slots `(sets, size)`.
        sets: For each item, its set.
        rows: `(items, size)`: the row of the member in each slot, or -1.
    """

    number: int
    size: int
    bins: int
    span: slice
    slots: np.ndarray
    sets: np.ndarray
    rows: np.ndarray
    has_mask: bool


@dataclass(slots=True)
class Members:
    """The table, with the first side's members before the second's.

    Attributes:
        weights: `(members, longest)`, in working precision.
        setting_index: For each member, its place in the flat batch of the cost, `eps` and `rho`.
        extends: For each member, whether its empty bins need potentials.
        cloud_index: For each member, its place in its side's `points` `(clouds, n, dim)`, if the cost has any.
        batches: For each side, what messages number its sets by.
        are_single: Whether the user passed histograms `p` and `q`, and not sets.
    """

    first: Side
    second: Side
    weights: Tensor
    setting_index: np.ndarray
    extends: np.ndarray
    cloud_index: np.ndarray
    points: list[Tensor]
    batches: Sequence[Shape]
    are_single: bool

    def weights_of(self, side: Side) -> Tensor:
        """One side's rows, on its own bins."""
        return self.weights[side.span, : side.bins]

    def describe(self, row: int, _: int = 0) -> str:
        """Words for one member, as the user wrote it."""
        side = self.first if row < self.first.span.stop else self.second
        item, slot = divmod(int(side.slots[row - side.span.start]), side.size)
        name = "pq"[side.number] if self.are_single else f"{'PQ'[side.number]}[..., {slot}, :]"
        return name + batch_item(item, self.batches[side.number])

    def _describe_own(self, side: Side, member: int, _: int = 0) -> str:
        return self.describe(side.span.start + member)

    def _describe_cloud(self, side: Side, cloud: int) -> str:
        member = int((self.cloud_index[side.span] == cloud).argmax())
        return f"The cost's {'xy'[side.number]} for {self._describe_own(side, member)}"

    def check(self, slacks: Sequence[float] | None, *, keeps_mass: bool) -> None:
        """Refuse bad numbers, and unless it `keeps_mass`, divide the weights by their sums. Each side has its slack."""
        for side, points in zip((self.first, self.second), self.points):
            refuse_bad_points(points, partial(self._describe_cloud, side))
        if not len(self.extends):
            return
        if keeps_mass:
            checked(self.weights[:, None], self.describe)
        elif (weights := normalized_if_ordinary(self.weights, slacks)) is not None:
            self.weights = weights
        else:
            self.weights = torch.cat([self._normalized(side, slacks) for side in (self.first, self.second)])

    def _normalized(self, side: Side, slacks: Sequence[float] | None) -> Tensor:
        padding = "" if self.are_single else f"If it is padding, mark it False in {'pq'[side.number]}_mask."
        own, name = None if slacks is None else [slacks[side.number]], partial(self._describe_own, side)
        return normalized(self.weights[side.span], own, name, Remedies(if_empty=padding))

    def embed(self, metric: Metric) -> None:
        """Take points whose Euclidean distances are those of a named metric."""
        for side in () if metric == "euclidean" else (self.first, self.second):
            points, name = self.points[side.number], f"The cost's {'xy'[side.number]} for "
            is_zero = take_rows(~points.detach().any(-1), self.cloud_index[side.span])
            refuse_zero_vectors(is_zero, self.weights_of(side), name, partial(self._describe_own, side))
            self.points[side.number] = embedded(points, metric)


class Pairs(NamedTuple):
    """Problems between `members`. Each line of `rows` has the rows of one problem's marginals.

    The first half of a line is on the bins of the side `first`, and the rest on those of `second`. A half is one
    member, or in a coupled problem a whole set.
    """

    members: Members
    first: Side
    second: Side
    rows: np.ndarray

    @property
    def first_members(self) -> np.ndarray:
        """`(problems, 2)`: the first member of each half, whose cost and setting are those of the problem."""
        return self.rows[:, :: self.rows.shape[1] // 2]

    def weights(self) -> Tensor:
        """The packed marginals."""
        table = array_if_small(self.members.weights)[:, : max(self.first.bins, self.second.bins)]
        return tensor_of(gather_rows(table, self.rows.ravel()).reshape(*self.rows.shape, table.shape[1]))

    def describe(self, problem: int, axis: int) -> str:
        """Words for one marginal."""
        own, other = np.split(self.rows[problem], 2)
        words = self.members.describe(self.rows[problem, axis])
        return words + (", against itself for debias=True," if set(own) == set(other) else "")


def between(members: Members, first: Side, own: np.ndarray, second: Side, other: np.ndarray) -> Pairs:
    """The problems between the rows `own` and `other`, which are two vectors or two tables."""
    return Pairs(members, first, second, np.array([own, other]).T if own.ndim == 1 else np.hstack([own, other]))


def gather_rows(table: ArrayOrTensor, rows: np.ndarray) -> ArrayOrTensor:
    """`table[rows]`, as each library does it fastest."""
    return table.take(rows, 0) if isinstance(table, np.ndarray) else table.index_select(0, to_index(rows, table))


def take_rows(table: ArrayOrTensor, rows: np.ndarray) -> ArrayOrTensor:
    """`gather_rows`, without a copy if that is all of it."""
    return table if is_everything(rows, table.shape[0]) else gather_rows(table, rows)


def is_everything(rows: np.ndarray, count: int) -> bool:
    """Whether some rows are all of `count`, in order."""
    return len(rows) == count and rows.tobytes() == np.arange(count, dtype=rows.dtype).tobytes()

"""The members of one side's sets, each once, without the padding."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import Shape, batch_item, in_dtype, pack, working_dtype
from ..._costs.clouds import refuse_bad_points
from ..weights import Remedies, checked, normalized, refuse_meta
from .arguments import SETTINGS, Arguments, Side

UNMATCHED = -1


@dataclass(frozen=True)
class Members:
    """A set that several items share has its members here once.

    Attributes:
        weights: `(count, n)`, checked and in working precision.
        rows: `(items, size)`: the member in each slot, or `UNMATCHED`.
        origins: For each member, its flat index among the slots `(*batch, size)`.
        settings: For each member, its place in the flat batch of `SETTINGS`.
        clouds: For each member, its place in `points` `(clouds, n, dim)`, if the cost has any.
        sides: What was `joined` to make these, if anything.
    """

    name: str
    batch: Shape
    is_single: bool
    weights: Tensor
    rows: np.ndarray
    origins: np.ndarray
    settings: np.ndarray
    clouds: np.ndarray | None = None
    points: Tensor | None = None
    sides: tuple["Members", ...] = ()

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def size(self) -> int:
        """The slots of a set."""
        return self.rows.shape[1]

    def describe(self, member: int) -> str:
        """Words for one member, as the user wrote it."""
        for side in self.sides:
            if member < len(side):
                return side.describe(member)
            member -= len(side)
        item, slot = divmod(int(self.origins[member]), self.size)
        return f"{self.name}{'' if self.is_single else f'[..., {slot}, :]'}{batch_item(item, self.batch)}"

    def against_themselves(self) -> "Pairs":
        """The problems that debiasing needs."""
        everyone = np.arange(len(self))
        return Pairs(self, everyone, self, everyone)


def joined(first: Members, second: Members) -> Members:
    """The members of two sides on the same bins, to solve as one batch. Their `rows` mean nothing."""
    return replace(
        first,
        weights=torch.cat([first.weights, second.weights]),
        origins=np.concatenate([first.origins, second.origins]),
        settings=np.concatenate([first.settings, second.settings]),
        sides=(first, second),
    )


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
        first, second = (
            (self.first_rows, self.second_rows)
            if self.first_rows.ndim == 1
            else (self.first_rows.T, self.second_rows.T)
        )
        sides = (self.first, np.atleast_2d(first)), (self.second, np.atleast_2d(second))
        return pack([select(members.weights, rows) for members, axes in sides for rows in axes])

    def describe(self, problem: int, axis: int) -> str:
        """Words for one marginal."""
        own = np.atleast_1d(self.first_rows[problem])
        members, row = (
            (self.first, own[axis])
            if axis < len(own)
            else (self.second, np.atleast_1d(self.second_rows[problem])[axis - len(own)])
        )
        return members.describe(row) + (", against itself for debias=True," if self.first is self.second else "")


def select(tensor: Tensor, rows: np.ndarray) -> Tensor:
    """`tensor[rows]`, without a copy if that is all of it."""
    if len(rows) == len(tensor) and (rows == np.arange(len(rows))).all():
        return tensor
    return tensor.index_select(0, torch.from_numpy(np.ascontiguousarray(rows)).to(tensor.device))


def places(source: Shape, target: Shape) -> np.ndarray:
    """For each flat index of `target`, the flat index of `source` that broadcasts to it."""
    if math.prod(source) == 1:
        return np.zeros(math.prod(target), np.int64)
    indices = np.arange(math.prod(source))
    return indices if source == target else np.broadcast_to(indices.reshape(source), target).ravel()


def read_members(arguments: Arguments, side: Side) -> Members:
    """Gather and check the members that the side's mask leaves. Nothing else of its tensors is read."""
    given = arguments.tensors[side.name]
    refuse_meta(given)
    batch = arguments.batch_of(side.name, side.mask, side.points, *SETTINGS) if arguments.count else arguments.batch
    slots = (*batch, side.size)
    rows = origins = np.arange(math.prod(slots))
    if side.mask in arguments.tensors:
        origins = np.flatnonzero(arguments.flat(side.mask, batch).numpy(force=True))
        rows = np.full(len(rows), UNMATCHED)
        rows[origins] = np.arange(len(origins))
    weights = given.flatten(0, -2)
    if given.shape[:-1] != slots or side.mask in arguments.tensors:
        weights = select(weights, places(tuple(given.shape[:-1]), slots)[origins])
    members = Members(
        name=side.name,
        batch=batch,
        is_single=arguments.are_single,
        weights=in_dtype(weights, working_dtype(given.device)),
        rows=rows.reshape(math.prod(batch), side.size)[places(batch, arguments.batch)],
        origins=origins,
        settings=places((*arguments.settings_batch, 1), slots)[origins],
    )
    if side.points in arguments.tensors:
        points = arguments.tensors[side.points]
        used, owners, clouds = np.unique(places(tuple(points.shape[:-2]), slots)[origins], True, True)
        points = select(points.flatten(0, -3), used)
        refuse_bad_points(points, lambda cloud: f"The cost's {side.points} for {members.describe(owners[cloud])}")
        members = replace(members, clouds=clouds, points=points)
    return replace(members, weights=_checked_weights(members, arguments, side))


def _checked_weights(members: Members, arguments: Arguments, side: Side) -> Tensor:
    raw, name, normalize = members.weights, partial(_describe, members), arguments.engine.options.normalize
    if not len(members):
        return members.weights
    if "rho" in arguments.tensors and not normalize:
        return checked(raw[:, None], name).squeeze(1)
    remedies = Remedies(if_empty="" if members.is_single else f"If it is padding, mark it False in {side.mask}.")
    return normalized(raw, None if normalize else [side.slack], name, remedies)


def _describe(members: Members, member: int, row: int) -> str:
    return members.describe(member)

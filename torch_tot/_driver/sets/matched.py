"""The sum of the distances between matched members."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine import Engine, Found, Status
from .grounds import Ground
from .members import UNMATCHED, Members, Pairs
from .pairs import SelfTerms, debiased, solve_pairs


class Matched(NamedTuple):
    """For each item, the `total` over its `order`, and the solves `behind` it as `total_of` takes them."""

    total: Tensor
    order: np.ndarray
    behind: list[tuple[Status, np.ndarray]]


class Couples(NamedTuple):
    """For each matched pair in order: its item, and its slots on the two sides."""

    items: np.ndarray
    slots: np.ndarray
    others: np.ndarray

    def pairs(self, first: Members, second: Members) -> Pairs:
        """Their members."""
        return Pairs(first, first.rows[self.items, self.slots], second, second.rows[self.items, self.others])


def couples_of(order: np.ndarray) -> Couples:
    """From the partner of each slot."""
    items, slots = np.nonzero(order >= 0)
    return Couples(items, slots, order[items, slots])


def sum_matched(
    engine: Engine,
    ground: Ground,
    first: Members,
    second: Members,
    order: np.ndarray,
    found: Found | None,
    own: SelfTerms | None,
) -> Matched:
    """Inside the autograd graph. The pairs are solved unless they were `found`, and debiased by any `own` terms."""
    pairs = couples_of(order).pairs(first, second)
    solved = solve_pairs(engine, ground, pairs, found)
    distances = solved.value if own is None else debiased(ground, pairs, solved.value, own)
    behind = [] if own is None else [(own.first.status, first.rows), (own.second.status, second.rows)]
    return Matched(sum_by_item(distances, order), order, [(solved.status, pair_numbers(order)), *behind])


def pair_numbers(order: np.ndarray) -> np.ndarray:
    """For each slot, the place of its pair among all, or `UNMATCHED`."""
    return np.where(order >= 0, np.cumsum(order >= 0).reshape(order.shape) - 1, UNMATCHED)


def sum_by_item(values: Tensor, order: np.ndarray) -> Tensor:
    """Of one value for each matched pair."""
    if len(values) < order.size:
        places = torch.from_numpy(np.flatnonzero(order >= 0)).to(values.device)
        values = values.new_zeros(order.size).index_put((places,), values)
    return values.view(order.shape).sum(1)

"""The best matchings for any solver: assign on lower bounds, finish the pairs that were taken, and repeat."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..._backends.scipy.assignment import best_order
from ..._base.tensors import slices
from ..engine import Engine, Found
from .candidates import BINS_AT_ONCE, Candidates
from .grounds import Ground
from .members import UNMATCHED, Members, Pairs


@dataclass(frozen=True)
class Choice:
    """A pair costs its value, the `terms` of its two members and its entry of any `extras` `(items, l, m)`.

    The prices are `(items, size)`, and 0 for padding.
    """

    first: Members
    second: Members
    first_prices: np.ndarray
    second_prices: np.ndarray
    first_terms: np.ndarray
    second_terms: np.ndarray
    extras: np.ndarray | None

    def additions(self, items: slice) -> np.ndarray:
        """What each pair of these items costs besides its value; infinite for padding."""
        own = np.append(self.first_terms, math.inf)[self.first.rows[items]]
        other = np.append(self.second_terms, math.inf)[self.second.rows[items]]
        return own[:, :, None] + other[:, None] + (0.0 if self.extras is None else self.extras[items])


class Rounds(NamedTuple):
    """As `Assigned`. An item that is not possible gets as few pairs without a plan as it can."""

    order: np.ndarray
    found: Found | None
    is_possible: np.ndarray


def match_in_rounds(engine: Engine, ground: Ground, choice: Choice) -> Rounds:
    """A few items at a time."""
    (count, size), bins = choice.first.rows.shape, max(choice.first.weights.shape[1], choice.second.weights.shape[1])
    step = BINS_AT_ONCE // max(size * choice.second.rows.shape[1] * bins, 1)
    parts = [_match_some(engine, ground, choice, items) for items in slices(count, step)]
    solved = [part.found for part in parts if (part.order >= 0).any()]
    known = [found for found in solved if found is not None]
    found = type(known[0])(*map(torch.cat, zip(*known))) if known and len(known) == len(solved) else None
    return Rounds(np.concatenate([p.order for p in parts]), found, np.concatenate([p.is_possible for p in parts]))


def _match_some(engine: Engine, ground: Ground, choice: Choice, items: slice) -> Rounds:
    additions, own_prices, other_prices = (
        choice.additions(items),
        choice.first_prices[items],
        choice.second_prices[items],
    )
    is_allowed = additions < math.inf
    owners, own_slots, other_slots = np.nonzero(is_allowed)
    pairs = Pairs(
        choice.first,
        choice.first.rows[items][owners, own_slots],
        choice.second,
        choice.second.rows[items][owners, other_slots],
    )
    candidates = Candidates(engine, *ground.surveyed(pairs), pairs.describe) if len(owners) else None
    numbers = np.cumsum(is_allowed).reshape(is_allowed.shape) - 1
    order, is_possible = np.full(own_prices.shape, UNMATCHED), np.ones(len(additions), np.bool_)
    table, room, unsettled = np.full_like(additions, math.inf), np.zeros_like(additions), np.arange(len(additions))
    while len(unsettled):
        if candidates is not None:
            table[is_allowed], room[is_allowed] = candidates.bounds + additions[is_allowed], candidates.room
        rivals = np.full_like(order, UNMATCHED)
        for item in unsettled:
            best = best_order(table[item], own_prices[item], other_prices[item])
            if best is None:
                is_possible[item] = False
                fewest = np.where(is_allowed[item], np.isinf(table[item]), math.inf)
                best = best_order(fewest, own_prices[item], other_prices[item])
            elif (taken := _taken(best, room[item])).any():
                # The matching that would win if the chosen pairs turn out dearer than they look.
                rivals[item] = best_order(table[item] + taken, own_prices[item], other_prices[item])
            order[item] = UNMATCHED if best is None else best
        if candidates is None:
            return Rounds(order, None, is_possible)
        chosen = _numbers_of(order, numbers)
        unfinished = chosen[~candidates.is_finished[chosen] & is_possible[owners[chosen]]]
        unsettled = np.unique(owners[unfinished])
        wanted = np.union1d(unfinished, _numbers_of(rivals, numbers))
        if len(unsettled):
            candidates.finish(wanted)
            if engine.exact and ground.shares_bins:
                candidates.share_bounds(wanted, owners)
    assert candidates is not None
    return Rounds(order, candidates.found(chosen) if is_possible.all() else None, is_possible)


def _taken(order: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.where(order[:, None] == np.arange(table.shape[1]), table, 0.0)


def _numbers_of(order: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    items, slots = np.nonzero(order >= 0)
    return numbers[items, slots, order[items, slots]]

"""The best matchings for any solver: assign on lower bounds, finish the pairs that were taken, and repeat."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..._backends.scipy.assignment import best_order
from ..._base.tensors import slices
from ..._problem.duals import Duals
from ..selection import Settings
from .candidates import BINS_AT_ONCE, Candidates
from .members import UNMATCHED, Members, Pairs
from .pair_costs import PairCosts


@dataclass(frozen=True)
class Choice:
    """A pair costs its value, the `terms` of its two members and its entry of any `extras`.

    The prices are `(items, size)`, and 0 for padding. The extras are `(items, l, m)`, or `(items, l)` for ordered sets.
    """

    first: Members
    second: Members
    first_prices: np.ndarray
    second_prices: np.ndarray
    first_terms: np.ndarray
    second_terms: np.ndarray
    extras: np.ndarray | None

    def additions(self, items: slice, *, is_ordered: bool = False) -> np.ndarray:
        """What each pair of these items costs besides its value; infinite for padding."""
        own = np.append(self.first_terms, math.inf)[self.first.rows[items]]
        other = np.append(self.second_terms, math.inf)[self.second.rows[items]]
        terms = own + other if is_ordered else own[:, :, None] + other[:, None]
        return terms if self.extras is None else terms + self.extras[items]


class Rounds(NamedTuple):
    """For each slot of the first sets, a slot of the second or -1, and the duals of those pairs if all have a plan.

    An item that has no matching of finite total gets as few pairs without a plan as it can.
    """

    order: np.ndarray
    duals: Duals | None
    is_possible: np.ndarray


def match_in_place(settings: Settings, costs: PairCosts, choice: Choice) -> Rounds:
    """In ordered sets a member has one possible partner, and takes it if that is cheaper than their prices."""
    totals, candidates = choice.additions(slice(None), is_ordered=True), None
    is_allowed = totals < math.inf
    if is_allowed.any():
        pairs = Pairs(choice.first, choice.first.rows[is_allowed], choice.second, choice.second.rows[is_allowed])
        candidates = Candidates(settings, *costs.centred(pairs), pairs.describe)
        candidates.finish(np.arange(is_allowed.sum()))
        totals[is_allowed] += candidates.bounds
    # Halves, since two prices may overflow.
    alone = choice.first_prices / 2 + choice.second_prices / 2
    is_taken = (totals < math.inf) & (totals / 2 <= alone)
    duals = None if candidates is None else candidates.found(np.flatnonzero(is_taken[is_allowed]))
    order = np.where(is_taken, np.arange(totals.shape[1], dtype=np.int64), UNMATCHED)
    return Rounds(order, duals, (is_taken | (alone < math.inf)).all(1))


def match_in_rounds(settings: Settings, costs: PairCosts, choice: Choice) -> Rounds:
    """A few items at a time."""
    (count, size), bins = choice.first.rows.shape, max(choice.first.weights.shape[1], choice.second.weights.shape[1])
    step = BINS_AT_ONCE // max(size * choice.second.rows.shape[1] * bins, 1)
    parts = [_match_some(settings, costs, choice, items) for items in slices(count, step)]
    solved = [part.duals for part in parts if (part.order >= 0).any()]
    known = [found for found in solved if found is not None]
    found = type(known[0])(*map(torch.cat, zip(*known))) if known and len(known) == len(solved) else None
    return Rounds(np.concatenate([p.order for p in parts]), found, np.concatenate([p.is_possible for p in parts]))


def _match_some(settings: Settings, costs: PairCosts, choice: Choice, items: slice) -> Rounds:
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
    candidates = Candidates(settings, *costs.centred(pairs), pairs.describe) if len(owners) else None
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
            if settings.exact and costs.shares_bins:
                candidates.share_bounds(wanted, owners)
    assert candidates is not None
    return Rounds(order, candidates.found(chosen) if is_possible.all() else None, is_possible)


def _taken(order: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.where(order[:, None] == np.arange(table.shape[1]), table, 0.0)


def _numbers_of(order: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    items, slots = np.nonzero(order >= 0)
    return numbers[items, slots, order[items, slots]]

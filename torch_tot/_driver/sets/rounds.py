"""The best matchings for any solver: assign on lower bounds, finish the pairs that were taken, and repeat."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.constants import UNMATCHED
from ..._backends.interface import Orders, Slots
from ..._base.tensors import slices, to_host
from ..._problem.duals import Duals, joined
from ..selection import Settings, select_for_tables
from .candidates import BINS_AT_ONCE, Candidates, Tangents
from .members import between
from .pair_costs import PairCosts

# Between sets of at least this many members, tangents rule out enough pairs to be worth the rounds that they take.
_MANY_MEMBERS = 32
# After so many rounds, all pairs are solved roughly if they have not been; after twice as many, all are finished.
_PATIENCE = 16


class Choice(NamedTuple):
    """A pair costs its value, the `member_costs` of its two members and its entry of any `extras`.

    The extras are `(items, l, m)`, or `(items, l)` for ordered sets.
    """

    first: Slots
    second: Slots
    member_costs: np.ndarray
    extras: np.ndarray | None

    def additions(self, items: slice, *, is_ordered: bool = False) -> np.ndarray:
        """What each pair of these items costs besides its value; infinite for padding."""
        own, other = (np.append(self.member_costs, math.inf)[side.members] for side in self.slots(items))
        added = own + other if is_ordered else own[:, :, None] + other[:, None]
        return added if self.extras is None else added + self.extras[items]

    def slots(self, items: slice | np.ndarray) -> list[Slots]:
        """Both sides' slots of these items."""
        return [Slots(side.members[items], side.prices[items]) for side in (self.first, self.second)]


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
        first, second = costs.members.first, costs.members.second
        pairs = between(costs.members, first, first.rows[is_allowed], second, second.rows[is_allowed])
        candidates = Candidates(settings, *costs.centred(pairs), pairs.describe)
        candidates.finish(np.arange(is_allowed.sum()))
        totals[is_allowed] += candidates.bounds
    # Halves, since two prices may overflow.
    alone = choice.first.prices / 2 + choice.second.prices / 2
    is_taken = (totals < math.inf) & (totals / 2 <= alone)
    duals = None if candidates is None else candidates.found(np.flatnonzero(is_taken[is_allowed]))
    order = np.where(is_taken, np.arange(totals.shape[1], dtype=np.int64), UNMATCHED)
    return Rounds(order, duals, (is_taken | (alone < math.inf)).all(1))


def match_in_rounds(settings: Settings, costs: PairCosts, choice: Choice) -> Rounds:
    """A few items at a time."""
    first, second = costs.members.first, costs.members.second
    count, step = len(first.rows), BINS_AT_ONCE // max(first.size * second.size * max(first.bins, second.bins), 1)
    parts = [_match_some(settings, costs, choice, items) for items in slices(count, step)]
    solved = [part.duals for part in parts if (part.order >= 0).any()]
    known = [found for found in solved if found is not None]
    found = joined(known) if known and len(known) == len(solved) else None
    return Rounds(np.concatenate([p.order for p in parts]), found, np.concatenate([p.is_possible for p in parts]))


def _match_some(settings: Settings, costs: PairCosts, choice: Choice, items: slice) -> Rounds:
    members, first, second = costs.members, costs.members.first, costs.members.second
    additions, everyone = choice.additions(items), np.arange(len(first.rows))[items]
    is_allowed = additions < math.inf
    owners, own_slots, other_slots = np.nonzero(is_allowed)
    own_rows, other_rows = first.rows[items], second.rows[items]

    def best(tables: np.ndarray, chosen: np.ndarray) -> Orders:
        return select_for_tables(settings.preference).assign(tables, *choice.slots(everyone[chosen]))

    unsettled = np.arange(len(additions))
    if not len(owners):
        order, is_possible = best(additions, unsettled)
        return Rounds(order, None, is_possible)
    pairs = between(members, first, own_rows[owners, own_slots], second, other_rows[owners, other_slots])
    has_tangents = costs.shares_bins and costs.rho is None
    has_tangents &= settings.exact or min(additions.shape[1:]) >= _MANY_MEMBERS
    candidates = Candidates(settings, *costs.centred(pairs), pairs.describe, is_lazy=has_tangents)
    numbers = np.cumsum(is_allowed).reshape(is_allowed.shape) - 1
    order, is_possible = np.full(own_rows.shape, UNMATCHED, np.int64), np.ones(len(additions), np.bool_)
    tables, expected_rise = np.full_like(additions, math.inf), np.zeros_like(additions)
    for count in itertools.count(1):
        tables[is_allowed], expected_rise[is_allowed] = (
            candidates.bounds + additions[is_allowed],
            candidates.expected_rise,
        )
        order[unsettled], is_possible[unsettled] = best(tables[unsettled], unsettled)
        if len(failed := unsettled[~is_possible[unsettled]]):
            order[failed] = best(np.where(is_allowed[failed], np.isinf(tables[failed]), math.inf), failed).order
        chosen = _numbers_of(order, numbers)
        wanted = chosen[~candidates.is_finished[chosen] & is_possible[owners[chosen]]]
        if not len(unsettled := np.unique(owners[wanted])):
            break
        if candidates.expected_rise[wanted].any():
            # The matching that would win if the chosen pairs turn out dearer than they look.
            rivals, is_taken = np.full_like(order, UNMATCHED), order[unsettled, :, None] == np.arange(tables.shape[2])
            rivals[unsettled] = best(
                tables[unsettled] + np.where(is_taken, expected_rise[unsettled], 0.0), unsettled
            ).order
            wanted = np.union1d(wanted, _numbers_of(rivals, numbers))
        candidates.finish(np.flatnonzero(np.isin(owners, unsettled)) if count > 2 * _PATIENCE else wanted)
        if count == _PATIENCE and has_tangents:
            candidates.bound_roughly()
        if has_tangents and len(wanted := wanted[np.isfinite(candidates.bounds[wanted])]):
            weights = to_host(members.weights)
            sides = weights[own_rows, : first.bins], weights[other_rows, : second.bins]
            places = owners[wanted], own_slots[wanted], other_slots[wanted]
            candidates.raise_bounds(_cuts(candidates.tangents(wanted), places, *sides)[is_allowed])
    return Rounds(order, candidates.found(chosen) if is_possible.all() else None, is_possible)


def _cuts(tangents: Tangents, places: Sequence[np.ndarray], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Lower bounds `(items, l, m)` between these weights, from the pairs at some `places`: items, rows and columns."""
    cuts = np.full((len(first), first.shape[1], second.shape[1]), -math.inf)
    for item in np.unique(places[0]):
        solved, table = np.flatnonzero(places[0] == item), cuts[item]
        own, other = (tangents.at(solved, axis, side[item]) for axis, side in enumerate((first, second)))
        for k, pair in enumerate(solved):
            if tangents.levels is None:
                np.fmax(table, own[k, :, None] + other[k], out=table)
            else:
                row, column = table[places[1][pair]], table[:, places[2][pair]]
                np.fmax(column, own[k], out=column)
                np.fmax(row, other[k], out=row)
    return cuts


def _numbers_of(order: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    items, slots = np.nonzero(order >= 0)
    return numbers[items, slots, order[items, slots]]

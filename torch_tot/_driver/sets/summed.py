"""The terms of a set distance under `combine="sum"`: one comparison for each matched pair of members."""

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_index
from .assignment import best_matching, only_order
from .members import Pairs, between
from .sets import Sets, SolvedPairs, solve_pairs
from .tables import paid
from .terms import Family, Terms, separations


class Summed:
    """A member that many items share is set against itself once."""

    def __init__(self, sets: Sets) -> None:
        self._sets, self._members, self.builder = sets, sets.members, sets.costs

    def match(self) -> tuple[np.ndarray, Terms, list[SolvedPairs]]:
        """The best order, its terms, and their solves."""
        sets, settings = self._sets, self._sets.settings
        if (order := only_order(sets)) is not None:
            terms = self.terms(order)
            return order, terms, [solve_pairs(settings, sets.costs, pairs) for pairs in terms.batches]
        # A price is weighed against a debiased distance. Without prices, every matching pays all self terms.
        own = self._solve_self_terms() if sets.prices else None
        values = np.concatenate([part.solved.values().total() for part in own]) if own else None
        may_join = own is None and sets.definition.debias and sets.costs.shares_bins
        order, duals, has_self_terms = best_matching(sets, values, with_self_terms=may_join)
        terms = self.terms(order, joins=has_self_terms)
        if has_self_terms:
            return order, terms, [solve_pairs(settings, sets.costs, terms.batches[0], duals)]
        cross = [solve_pairs(settings, sets.costs, pairs, duals) for pairs in terms.compared]
        return order, terms, cross + (self._solve_self_terms() if own is None else own)

    def _solve_self_terms(self) -> list[SolvedPairs]:
        return [solve_pairs(self._sets.settings, self._sets.costs, pairs) for pairs in self._self_terms()]

    def terms(self, order: np.ndarray, *, joins: bool = True) -> Terms:
        """Those of an order. Where all are on the same bins, it `joins` them into one batch."""
        sets, members, first, second = self._sets, self._members, self._members.first, self._members.second
        items, slots = (order >= 0).nonzero()
        own, other, count = first.rows[items, slots], second.rows[items, order[items, slots]], len(items)
        compared = [between(members, first, own, second, other)] if count else []
        families = [Family(items * first.size + slots, np.arange(len(order)), first.size)]
        if not sets.definition.debias:
            return Terms(compared, families, compared, items, np.arange(count)[:, None], count)
        families += [Family(first.slots, first.sets, first.size), Family(second.slots, second.sets, second.size)]
        positions, batches = np.array([np.arange(count), count + own, count + other]).T, compared + self._self_terms()
        if joins and count and sets.costs.shares_bins:
            batches = [Pairs(members, first, second, np.concatenate([batches[0].rows, batches[1].rows]))]
        return Terms(batches, families, compared, items, positions, count + second.span.stop)

    def _self_terms(self) -> list[Pairs]:
        sets, members, first, second = self._sets, self._members, self._members.first, self._members.second
        if not sets.definition.debias or not second.span.stop:
            return []
        rows = np.arange(second.span.stop, dtype=np.int64).repeat(2).reshape(-1, 2)
        if sets.costs.shares_bins:
            return [Pairs(members, first, second, rows)]
        return [Pairs(members, side, side, rows[side.span]) for side in (first, second) if len(side.slots)]

    def separations(self, terms: Terms, comparisons: np.ndarray) -> np.ndarray:
        """How far apart the histograms of some comparisons are."""
        (pairs,) = terms.compared
        if pairs.first.bins != pairs.second.bins:
            return np.full(len(comparisons), np.inf)
        return separations(pairs.members, *pairs.rows[comparisons].T)


def paid_besides(sets: Sets, order: np.ndarray) -> Tensor | None:
    """For each item, the `pair_cost` of its matched pairs and the prices of its other members, if there are any."""
    if sets.pair_cost is None and not sets.prices:
        return None
    like, sides = sets.members.weights, (sets.members.first, sets.members.second)
    are_members = [torch.from_numpy(side.rows >= 0).to(like.device) for side in sides] if sets.prices else []
    return paid(to_index(order, like), sets.pair_cost, sets.prices, are_members, like.dtype)

"""The terms of a set distance under `combine="sum"`: one comparison for each matched pair of members."""

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_host, to_index
from .assignment import best_matching, only_order
from .members import Pairs
from .sets import Sets, SolvedPairs, solve_pairs
from .tables import paid
from .terms import Family, Terms, are_equal


class Summed:
    """A member that many items share is set against itself once."""

    def __init__(self, sets: Sets) -> None:
        self._sets, self.poser = sets, sets.costs

    def match(self) -> tuple[np.ndarray, Terms, list[SolvedPairs]]:
        """The best order, its terms, and their solves."""
        sets, settings = self._sets, self._sets.settings
        if (order := only_order(sets)) is not None:
            terms = self.terms(order)
            return order, terms, [solve_pairs(settings, sets.costs, pairs) for pairs in terms.batches]
        # A price is weighed against a debiased distance. Without prices, every matching pays all self terms.
        own = self._solve_self_terms() if sets.first.prices is not None else None
        values = np.concatenate([to_host(part.solved.values().total()) for part in own]) if own else None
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
        sets, first, second = self._sets, self._sets.first, self._sets.second
        items, slots = (order >= 0).nonzero()
        own, other, count = first.rows[items, slots], second.rows[items, order[items, slots]], len(items)
        compared = [Pairs(first, own, second, other)] if count else []
        families = [Family(items * first.size + slots, np.arange(len(order)), first.size)]
        if not sets.definition.debias:
            return Terms(compared, families, compared, items, np.arange(count)[:, None])
        families += [Family(members.slots, members.sets, members.size) for members in (first, second)]
        positions = np.array([np.arange(count), count + own, count + second.start + other]).T
        batches = self._self_terms()
        if joins and count and sets.costs.shares_bins:
            everyone = batches[0].first_rows
            firsts, seconds = np.concatenate([own, everyone]), np.concatenate([second.start + other, everyone])
            return Terms([Pairs(sets.both, firsts, sets.both, seconds)], families, compared, items, positions)
        return Terms(compared + batches, families, compared, items, positions)

    def _self_terms(self) -> list[Pairs]:
        sets = self._sets
        if not sets.definition.debias:
            return []
        sides = [sets.both] if sets.costs.shares_bins else [sets.first, sets.second]
        return [members.against_themselves() for members in sides if len(members.slots)]

    def are_equal(self, terms: Terms, comparisons: np.ndarray) -> np.ndarray:
        """Which of these comparisons are between equal things."""
        (pairs,) = terms.compared
        return are_equal(
            Pairs(pairs.first, pairs.first_rows[comparisons], pairs.second, pairs.second_rows[comparisons])
        )


def paid_besides(sets: Sets, order: np.ndarray) -> Tensor | None:
    """For each item, the `pair_cost` of its matched pairs and the prices of its other members, if there are any."""
    if sets.pair_cost is None and sets.first.prices is None:
        return None
    like, sides = sets.first.weights, (sets.first, sets.second)
    prices = [members.prices for members in sides if members.prices is not None]
    are_members = [torch.from_numpy(members.rows >= 0).to(like.device) for members in sides] if prices else []
    return paid(to_index(order, like), sets.pair_cost, prices, are_members, like.dtype)

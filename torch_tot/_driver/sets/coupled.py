"""The terms of a set distance under `combine="max"` and `"none"`: all members are the marginals of one problem."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from ..._backends.constants import UNMATCHED
from ..._costs.bottleneck import Bottleneck
from ..._problem.centering import Centred, center_cost
from ..._problem.duals import Duals
from ..._problem.problem import Problem
from .assignment import refuse_unequal_sets
from .candidates import BINS_AT_ONCE, Candidates
from .limits import check_coupled_limits
from .members import Members, Pairs, Side, between
from .pair_costs import PairCosts
from .sets import Sets, SolvedPairs, solve_pairs
from .terms import Family, Terms, separations


@dataclass(frozen=True)
class _CoupledProblems:
    """The problems between whole sets."""

    costs: PairCosts
    is_max: bool

    def as_given(self, sets: Pairs) -> Problem:
        cost, weights = self.costs.cost(sets), sets.weights()
        if self.is_max:
            cost = Bottleneck(cost.dense().to(weights.dtype), sets.rows.shape[1] // 2)
        return self.costs.posed(cost, weights, sets.rows[:, 0])

    def centred(self, sets: Pairs) -> Centred:
        """Over the bins that any order of the second set occupies."""
        given = self.as_given(sets)
        own, other = given.weights.detach().chunk(2, 1)
        pooled = torch.cat([own, other.mean(1, keepdim=True).expand_as(other)], 1)
        problem, bounds = center_cost(replace(given, weights=pooled), levels_slices=not self.is_max)
        return Centred(replace(problem, weights=given.weights), bounds)


class _Group(NamedTuple):
    """The `items` whose sets have equally many members, and the slots of those on each side, `(items, members)`."""

    items: np.ndarray
    own: np.ndarray
    other: np.ndarray


class _Best(NamedTuple):
    """The best order of each second set, and its duals if they are known."""

    permutation: np.ndarray
    duals: Duals | None


class Coupled:
    """An order has three parts side by side: that of the cross term, and those of the two self terms."""

    def __init__(self, sets: Sets) -> None:
        self._sets, self._is_max = sets, sets.definition.combine == "max"
        self._members, self._first, self._second = sets.members, sets.members.first, sets.members.second
        self.builder = _CoupledProblems(sets.costs, self._is_max)

    def _groups(self) -> list[_Group]:
        first, second = self._first, self._second
        sizes, groups = (first.rows >= 0).sum(1), []
        for size in np.unique(sizes[sizes > 0])[::-1].tolist():
            items = np.flatnonzero(sizes == size)
            own, other = (np.nonzero(side.rows[items] >= 0)[1].reshape(-1, size) for side in (first, second))
            groups.append(_Group(items, own, other))
        return groups

    def match(self) -> tuple[np.ndarray, Terms, list[SolvedPairs]]:
        """The best order, its terms, and their solves."""
        sets, first, second = self._sets, self._first, self._second
        refuse_unequal_sets(sets)
        if self._is_max and sets.costs.shares_bins and len(first.slots):
            sets.costs.table()  # It checks the cost, in words that name the user's own batch item.
        for side in (first, second):
            _refuse_own_points(self._members, side)
        order = np.full((len(sets), 2 * first.size + second.size), UNMATCHED, np.int64)
        (cross, own_order, other_order), known = self._parts_of(order), []
        for items, own, other in self._groups():
            bins, column = (first.bins, second.bins), items[:, None]
            check_coupled_limits(sets.definition, len(items), own.shape[1], bins, exact=sets.settings.exact)
            rows, other_rows = first.rows[column, own], second.rows[column, other]
            # A whole tensor need not be symmetric in the members, so Q's self term then depends on Q's order.
            with_bias = sets.definition.debias and not self._is_max
            best = [
                self._best(between(self._members, first, rows, second, other_rows), searches=True, with_bias=with_bias)
            ]
            cross[column, own] = np.take_along_axis(other, best[0].permutation, 1)
            if sets.definition.debias:
                other_rows = other_rows if self._is_max else second.rows[column, cross[column, own]]
                best += [self._best_against_itself(first, rows), self._best_against_itself(second, other_rows)]
                own_order[column, own] = np.take_along_axis(own, best[1].permutation, 1)
                other_order[column, other] = np.take_along_axis(other, best[2].permutation, 1)
            known.append([found.duals for found in best])
        terms, by_family = self.terms(order), itertools.chain(*zip(*known))
        return (
            order,
            terms,
            [solve_pairs(sets.settings, self.builder, *batch) for batch in zip(terms.batches, by_family)],
        )

    def _parts_of(self, order: np.ndarray) -> list[np.ndarray]:
        return np.split(order, [self._first.size, 2 * self._first.size], 1)

    def terms(self, order: np.ndarray) -> Terms:
        """Those of an order."""
        sets, first, second, groups = self._sets, self._first, self._second, self._groups()
        cross, own_order, other_order = self._parts_of(order)
        compared, own_terms, other_terms = [], [], []
        for items, own, other in groups:
            column = items[:, None]
            rows, matched = first.rows[column, own], second.rows[column, cross[column, own]]
            compared.append(between(self._members, first, rows, second, matched))
            own_terms.append(between(self._members, first, rows, first, first.rows[column, own_order[column, own]]))
            ends = second.rows[column, other], second.rows[column, other_order[column, other]]
            other_terms.append(
                between(self._members, second, ends[0], second, ends[1])
                if self._is_max
                else between(self._members, second, matched, second, matched)
            )
        items, count = (
            np.concatenate([np.empty(0, np.int64), *(g.items for g in groups)]),
            1 + 2 * sets.definition.debias,
        )
        families = [Family(items, np.arange(len(sets)), 1)] * count
        batches = compared + own_terms + other_terms if sets.definition.debias else compared
        return Terms(
            batches, families, compared, items, np.arange(count * len(items)).reshape(count, -1).T, count * len(items)
        )

    def separations(self, terms: Terms, comparisons: np.ndarray) -> np.ndarray:
        """0 for the comparisons between sets that have the same members, and infinite for the others."""
        in_any_order = self._is_max and not self._sets.definition.ordered
        are_equal = np.concatenate([_are_equal_sets(sets, in_any_order=in_any_order) for sets in terms.compared])
        return np.where(are_equal[comparisons], 0.0, math.inf)

    def _best_against_itself(self, side: Side, rows: np.ndarray) -> _Best:
        """A set that several items share is solved once."""
        distinct, index = np.unique(rows, axis=0, return_inverse=True)
        sets, settings = between(self._members, side, distinct, side, distinct), self._sets.settings
        permutation, duals = self._best(sets, searches=self._is_max, with_bias=False)
        if duals is None and not settings.unrolls:
            permuted = between(self._members, side, distinct, side, np.take_along_axis(distinct, permutation, 1))
            duals = solve_pairs(settings, self.builder, permuted).solved.duals
        return _Best(permutation[index.ravel()], None if duals is None else duals.take(index.ravel()))

    def _best(self, sets: Pairs, *, searches: bool, with_bias: bool) -> _Best:
        """The best of all `l!` orders. Its error is also that of any self term that had a say."""
        members, (own, other) = self._members, np.hsplit(sets.rows, 2)
        count, size = own.shape
        if not searches or self._sets.definition.ordered or size == 1:
            return _Best(np.tile(np.arange(size), (count, 1)), None)
        centred, orders = self.builder.centred(sets), np.array(list(itertools.permutations(range(size))))
        least, permutation, self_term_error = (
            np.full(count, math.inf),
            orders[np.zeros(count, np.int64)],
            np.zeros(count),
        )
        duals: Duals | None = None
        per_order = count * max(centred.problem.weights[0].numel(), centred.problem.cost.tensors[0][0].numel() // 8)
        for part in np.array_split(orders, math.ceil(len(orders) / max(BINS_AT_ONCE // per_order, 1))):
            owners, permuted = np.arange(count).repeat(len(part)), other[:, part].reshape(-1, size)
            table = self._candidates(between(members, sets.first, own[owners], sets.second, permuted), centred, owners)
            bias = np.zeros(len(owners))
            if with_bias:
                bias, errors = self._halved_self_terms(between(members, sets.second, permuted, sets.second, permuted))
                self_term_error = np.maximum(self_term_error, errors.reshape(count, -1).max(1))
            winners, scores = _settle(table, bias.reshape(count, -1), least)
            if len(better := np.flatnonzero(scores < least)):
                news = table.found(winners[better])
                assert news is not None
                duals = duals or news.placed(better, count)
                duals.put(better, news)
                least[better], permutation[better] = scores[better], part[winners[better] % len(part)]
        if duals is None or not np.isfinite(least).all():
            return _Best(permutation, None)
        return _Best(permutation, duals._replace(error=np.maximum(duals.error, self_term_error)))

    def _halved_self_terms(self, sets: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Half of each value, and its error."""
        everyone = np.arange(len(sets.rows))
        terms = self._candidates(sets, self.builder.centred(sets), everyone)
        terms.finish(everyone)
        return np.nan_to_num(terms.bounds, posinf=0) / 2, terms.errors

    def _candidates(self, sets: Pairs, centred: Centred, owners: np.ndarray) -> Candidates:
        problem = replace(centred.problem.take(owners), weights=sets.weights())
        return Candidates(self._sets.settings, problem, centred.bounds.take(owners), sets.describe)


def _settle(table: Candidates, bias: np.ndarray, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finish candidates `(sets, orders)` until each row's least is finished or no better than `best`. Returns those."""
    starts = np.arange(len(bias)) * bias.shape[1]
    while True:
        scores = table.bounds.reshape(bias.shape) - bias
        winners, least = starts + scores.argmin(1), scores.min(1)
        unsettled = (least < best) & ~table.is_finished[winners]
        if not unsettled.any():
            return winners, least
        table.finish(np.flatnonzero(unsettled[:, None] & (scores <= (least + table.expected_rise[winners])[:, None])))


def _are_equal_sets(sets: Pairs, *, in_any_order: bool) -> np.ndarray:
    first, second = np.hsplit(sets.rows, 2)
    count, size = first.shape
    if sets.first.bins != sets.second.bins:
        return np.zeros(count, np.bool_)

    def are_equal(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        gaps = separations(sets.members, own.repeat(size, 1).ravel(), np.tile(other, size).ravel())
        return gaps.reshape(count, size, size) == 0

    across = are_equal(first, second)
    if not in_any_order:
        return np.all(across.diagonal(axis1=1, axis2=2), 1)
    return np.all(across.sum(2) == are_equal(first, first).sum(2), 1)


def _refuse_own_points(members: Members, side: Side) -> None:
    if members.points and len(side.slots):
        clouds = np.ma.masked_array(members.cloud_index[side.rows], side.rows < 0)
        if (clouds.max(1) != clouds.min(1)).filled(False).any():
            raise ValueError(
                f'The members of {"PQ"[side.number]} have points of their own, but combine="max" needs the same bins '
                'for a whole set. Pass points (n, dim) or (*batch, 1, n, dim), or use combine="sum".'
            )

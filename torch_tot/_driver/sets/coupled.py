"""The set distance under `combine="max"` and `"none"`: all members are the marginals of one problem."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._costs.bottleneck import Bottleneck
from ..._problem.centering import CostBounds, center_cost
from ..._problem.problem import Problem
from ..engine import Found, Status
from ..evaluate import evaluate
from .arguments import Arguments
from .assignment import refuse_unequal_sets
from .candidates import BINS_AT_ONCE, Candidates, placed
from .grounds import Ground
from .limits import check_coupled_limits
from .members import UNMATCHED, Members, Pairs, select
from .pairs import Solved, Total, are_equal, solve_pairs, total_of, zero_where


def coupled_distance(arguments: Arguments, ground: Ground, first: Members, second: Members) -> Total:
    """Items whose sets have equally many members are solved together."""
    refuse_unequal_sets(arguments, first, second)
    for members in (first, second):
        _refuse_own_points(members)
    sizes, nobody = (first.rows >= 0).sum(1), np.zeros(0, np.int64)
    # Attached to the graph, also where no set has a member.
    nothing = solve_pairs(arguments.engine, ground, Pairs(first, nobody, second, nobody)).value.sum()
    total, order, behind = nothing.expand(len(sizes)), np.full(first.rows.shape, UNMATCHED), []
    for size in np.unique(sizes[sizes > 0])[::-1].tolist():
        items = np.flatnonzero(sizes == size)
        bins = first.weights.shape[1], second.weights.shape[1]
        check_coupled_limits(arguments.definition, len(items), size, bins, exact=arguments.engine.exact)
        own, other = (np.nonzero(members.rows[items] >= 0)[1].reshape(-1, size) for members in (first, second))
        sets = Pairs(first, first.rows[items[:, None], own], second, second.rows[items[:, None], other])
        distances, permutation, solves = _Coupling(arguments, ground, size).distance(sets)
        total = total.index_put((torch.from_numpy(items).to(total.device),), distances)
        order[items[:, None], own] = np.take_along_axis(other, permutation, 1)
        problems = np.full((len(sizes), 1), UNMATCHED)
        problems[items, 0] = np.arange(len(items))
        behind += [(solved.status, problems) for solved in solves]
    return total_of(arguments.engine, total, order, behind)


class _Least(NamedTuple):
    """The best order of the second sets, `(sets, l)`, with its problems."""

    permutation: np.ndarray
    solved: Solved


class _Coupling:
    """The distance between sets of `size` members."""

    def __init__(self, arguments: Arguments, ground: Ground, size: int) -> None:
        self._engine, self._ground, self._size = arguments.engine, ground, size
        self._debias, self._is_max = arguments.definition.debias, arguments.definition.combine == "max"
        self._searches = not arguments.definition.ordered and size > 1

    def distance(self, sets: Pairs) -> tuple[Tensor, np.ndarray, list[Solved]]:
        """The distances, the order, and the solves that they rest on."""
        # A whole tensor need not be symmetric in the members, so Q's self term then depends on Q's order.
        permutation, cross = self._least(sets, searches=self._searches, with_bias=self._debias and not self._is_max)
        if not self._debias:
            return cross.value, permutation, [cross]
        matched = sets._replace(second_rows=np.take_along_axis(sets.second_rows, permutation, 1))
        own = self._self_terms(sets.first, sets.first_rows)
        other = self._self_terms(sets.second, sets.second_rows if self._is_max else matched.second_rows)
        equal = _are_equal_sets(matched, in_any_order=self._searches and self._is_max)
        return zero_where(equal, cross.value - (own.value + other.value) / 2), permutation, [cross, own, other]

    def _self_terms(self, members: Members, rows: np.ndarray) -> Solved:
        distinct, places = np.unique(rows, axis=0, return_inverse=True)
        sets = Pairs(members, distinct, members, distinct)
        value, status = self._least(sets, searches=self._searches and self._is_max, with_bias=False).solved
        return Solved(select(value, places.ravel()), Status(*(select(field, places.ravel()) for field in status)))

    def _least(self, sets: Pairs, *, searches: bool, with_bias: bool) -> _Least:
        problem, bounds = self._surveyed(sets)
        permutation, found, doubt = np.tile(np.arange(self._size), (len(problem), 1)), None, None
        if searches:
            permutation, found, doubt = self._search(sets, problem.detach(), bounds, with_bias)
        sets = sets._replace(second_rows=np.take_along_axis(sets.second_rows, permutation, 1))
        if self._engine.options.grad == "unroll" and not self._engine.exact:
            found = None
        evaluated = evaluate(self._engine, replace(problem, weights=sets.weights()), bounds, sets.describe, found=found)
        status = (
            evaluated.status
            if doubt is None
            else evaluated.status._replace(error=evaluated.status.error.maximum(doubt))
        )
        return _Least(permutation, Solved(evaluated.value, status))

    def _surveyed(self, sets: Pairs) -> tuple[Problem, CostBounds]:
        """The problems, surveyed over the bins that any order of the second set occupies."""
        leaders = sets._replace(first_rows=sets.first_rows[:, 0], second_rows=sets.second_rows[:, 0])
        cost, weights = self._ground.cost(leaders), sets.weights().detach()
        if self._is_max:
            cost = Bottleneck(cost.dense().to(weights.dtype), self._size)
        own, other = weights.chunk(2, 1)
        pooled = torch.cat([own, other.mean(1, keepdim=True).expand_as(other)], 1)
        posed = self._ground.posed(cost, pooled, sets.first.settings[leaders.first_rows])
        return center_cost(posed, levels_slices=not self._is_max)

    def _search(
        self, sets: Pairs, problem: Problem, bounds: CostBounds, with_bias: bool
    ) -> tuple[np.ndarray, Found | None, Tensor]:
        """The best of all `l!` orders, what was found for it, and the worst error of a self term that had a say."""
        count, everyone = len(problem), np.arange(len(problem))
        orders = np.array(list(itertools.permutations(range(self._size))))
        own = Pairs(sets.second, sets.second_rows, sets.second, sets.second_rows)
        best, permutation, found = np.full(count, math.inf), orders[np.zeros(count, np.int64)], None
        doubt = problem.weights.new_zeros(count)
        per_order = count * max(problem.weights[0].numel(), problem.cost.tensors[0][0].numel() // 8)
        for part in np.array_split(orders, math.ceil(len(orders) / max(BINS_AT_ONCE // per_order, 1))):
            owners, permuted = everyone.repeat(len(part)), sets.second_rows[:, part].reshape(-1, self._size)
            table = self._candidates(
                sets._replace(first_rows=sets.first_rows[owners], second_rows=permuted), problem, bounds, owners
            )
            bias = np.zeros(len(owners))
            if with_bias:
                mirrored = own._replace(first_rows=permuted, second_rows=permuted)
                terms = self._candidates(mirrored, *self._surveyed(mirrored), np.arange(len(owners)))
                terms.finish(np.arange(len(owners)))
                bias = np.nan_to_num(terms.bounds, posinf=0) / 2
                doubt = doubt.maximum(terms.errors.view(count, -1).amax(1))
            winners, least = _settle(table, bias.reshape(count, -1), best)
            better = np.flatnonzero(least < best)
            if len(better):
                news = table.found(winners[better])
                assert news is not None
                found = placed(found, count, torch.from_numpy(better), news)
                best[better], permutation[better] = least[better], part[winners[better] % len(part)]
        return permutation, found if np.isfinite(best).all() else None, doubt

    def _candidates(self, sets: Pairs, problem: Problem, bounds: CostBounds, owners: np.ndarray) -> Candidates:
        index = torch.from_numpy(owners).to(problem.weights.device)
        return Candidates(
            self._engine, replace(problem.take(index), weights=sets.weights()), bounds.take(index), sets.describe
        )


def _settle(table: Candidates, bias: np.ndarray, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finish candidates `(sets, orders)` until each row's least is finished or no better than `best`. Returns those."""
    starts = np.arange(len(bias)) * bias.shape[1]
    while True:
        scores = table.bounds.reshape(bias.shape) - bias
        winners, least = starts + scores.argmin(1), scores.min(1)
        unsettled = (least < best) & ~table.is_finished[winners]
        if not unsettled.any():
            return winners, least
        table.finish(np.flatnonzero(unsettled[:, None] & (scores <= (least + table.room[winners])[:, None])))


def _are_equal_sets(sets: Pairs, *, in_any_order: bool) -> Tensor | None:
    """Which pairs of sets have the same members; `None` if none has."""
    count, size = sets.first_rows.shape

    def table(first: Members, own: np.ndarray, second: Members, other: np.ndarray) -> Tensor | None:
        equal = are_equal(Pairs(first, own.repeat(size, 1).ravel(), second, np.tile(other, size).ravel()))
        return None if equal is None else equal.view(count, size, size)

    across = table(*sets)
    if across is None or not in_any_order:
        return None if across is None else across.diagonal(dim1=1, dim2=2).all(1)
    within = table(sets.first, sets.first_rows, sets.first, sets.first_rows)
    assert within is not None
    return (across.sum(2) == within.sum(2)).all(1)


def _refuse_own_points(members: Members) -> None:
    if members.clouds is not None and len(members):
        clouds = np.ma.masked_array(members.clouds[members.rows], members.rows < 0)
        if (clouds.max(1) != clouds.min(1)).filled(False).any():
            raise ValueError(
                f'The members of {members.name} have points of their own, but combine="max" needs the same bins for a '
                'whole set. Pass points (n, dim) or (*batch, 1, n, dim), or use combine="sum".'
            )

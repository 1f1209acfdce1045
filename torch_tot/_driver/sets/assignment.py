"""Who is matched to whom: the partial matching of least total, with as few and as rough solves as that takes."""

import math
from typing import NoReturn

import numpy as np

from ..._backends.interface import Matched, MatchedSide, Matchings
from ..._backends.scipy.assignment import best_order
from ..._base.tensors import Shape, batch_item, slices, to_host
from ..selection import select
from .members import UNMATCHED, Members
from .pair_costs import OwnMatrices
from .rounds import Choice, match_in_place, match_in_rounds
from .sets import Sets
from .tables import best_orders, read_numbers, refuse_impossible

# A table of fewer pairs is solved sooner than its members are looked at, to see whether they are single bins.
_FEW_PAIRS = 2**8
# The costs between single bins that are held at once.
_PAIRS_AT_ONCE = 2**22


def only_order(sets: Sets) -> np.ndarray | None:
    """The matching, if there is no other to choose. Refuses sets that have none."""
    first = sets.first
    if first.prices is None:
        refuse_unequal_sets(sets)
    if (sets.definition.ordered or first.size == sets.second.size == 1) and not _has_terms(sets):
        return np.where(first.rows >= 0, np.arange(first.size, dtype=np.int64), UNMATCHED)
    return None


def _has_terms(sets: Sets) -> bool:
    return sets.first.prices is not None or sets.pair_cost is not None


def refuse_unequal_sets(sets: Sets) -> None:
    """Without prices, every member needs a partner."""
    first, second = sets.first, sets.second
    has_masks = first.has_mask or second.has_mask
    if not has_masks and first.size == second.size:
        return
    own, other = first.rows >= 0, second.rows >= 0
    remedy = "Pass unmatched, the price of a member without a partner"
    remedy += "." if sets.definition.combine == "sum" else ', with combine="sum".'
    for item in np.flatnonzero(own.sum(1) != other.sum(1))[:1].tolist():
        place = f" once the masks are applied{batch_item(item, sets.batch)}" if has_masks else ""
        raise ValueError(
            f"P has sets of {own[item].sum()} histograms, but Q has sets of {other[item].sum()}{place}. {remedy}"
        )
    if sets.definition.ordered:
        for item, slot in np.argwhere(own != other)[:1].tolist():
            raise ValueError(
                f"p_mask and q_mask differ at member {slot}{batch_item(item, sets.batch)}, but ordered=True pairs "
                f"only members in the same place. {remedy}"
            )


def best_matching(sets: Sets, self_terms: np.ndarray | None, *, with_self_terms: bool) -> Matched:
    """The best matching of each item.

    `self_terms` are the values of both sides' members that debiasing will take off. If they are not solved yet, a back
    end may return the matching `with_self_terms`.
    """
    choice = _read_choice(sets, self_terms)
    if sets.definition.ordered:
        rounds = match_in_place(sets.settings, sets.costs, choice)
    elif (
        len(sets.first)
        and len(sets.second)
        and (matched := _match_single_bins(sets, choice) or _match_in_the_backend(sets, choice, with_self_terms))
    ):
        return matched
    else:
        rounds = match_in_rounds(sets.settings, sets.costs, choice)
    # Where all must have partners and nothing is ruled out, solving the pairs says which has no plan, and why.
    if _has_terms(sets) and not rounds.is_possible.all():
        _refuse_impossible(sets, choice, int(rounds.is_possible.argmin()))
    # Such matrices are centred anew for each batch of problems, so potentials do not carry over.
    return Matched(rounds.order, None if isinstance(sets.costs, OwnMatrices) else rounds.duals)


def _read_choice(sets: Sets, self_terms: np.ndarray | None) -> Choice:
    first, second = sets.first, sets.second
    terms = np.zeros(len(first) + len(second)) if self_terms is None else -0.5 * np.nan_to_num(self_terms, posinf=0)
    prices = [_prices(members, sets.batch) for members in (first, second)]
    return Choice(first, second, prices[0], prices[1], terms[: len(first)], terms[len(first) :], _extras(sets))


def _prices(members: Members, batch: Shape) -> np.ndarray:
    if members.prices is None:
        return np.where(members.rows >= 0, math.inf, 0.0)
    return read_numbers(members.prices, members.rows >= 0, f"unmatched for {members.name}", batch, elsewhere=0.0)


def _extras(sets: Sets) -> np.ndarray | None:
    """What each pair pays for its `pair_cost` and for unequal mass: `(items, l, m)`, or `(items, l)` if ordered."""
    first, second, is_ordered = sets.first, sets.second, sets.definition.ordered
    needs_masses = sets.costs.rho is not None and sets.definition.debias and len(first) and len(second)
    if sets.pair_cost is None and not needs_masses:
        return None
    own, other = (first.rows, second.rows) if is_ordered else (first.rows[:, :, None], second.rows[:, None])
    exist = (own >= 0) & (other >= 0)
    if sets.pair_cost is None:
        extras = np.where(exist, 0.0, math.inf)
    else:
        extras = read_numbers(sets.pair_cost, exist, "pair_cost", sets.batch, elsewhere=math.inf)
    if needs_masses:
        gaps = to_host(first.weights).sum(1)[own] - to_host(second.weights).sum(1)[other]
        eps = to_host(sets.costs.eps_of(sets.costs.item_settings()))
        extras += eps.reshape(-1, *[1] * (gaps.ndim - 1)) / 2 * gaps**2
    return extras


def _match_single_bins(sets: Sets, choice: Choice) -> Matched | None:
    """Between members that have all their mass in one bin, a value is the cost between those bins, at any `eps`.

    `None` for any other sets, and if some item has no matching.
    """
    sides = sets.first, sets.second
    if sets.costs.rho is not None or sides[0].size * sides[1].size < _FEW_PAIRS:
        return None
    if any(members.weights.count_nonzero() > len(members) for members in sides):
        return None
    orders = []
    for items in slices(len(sets), _PAIRS_AT_ONCE // (sides[0].size * sides[1].size)):
        tables = to_host(sets.costs.between_single_bins(items))
        if choice.extras is not None or choice.first_terms.any() or choice.second_terms.any():
            tables = tables + choice.additions(items)
        order, is_possible = best_orders(tables, *choice.seats(items), sets.settings.preference)
        if not is_possible.all():
            return None
        orders.append(order)
    return Matched(np.concatenate(orders), None)


def _match_in_the_backend(sets: Sets, choice: Choice, with_self_terms: bool) -> Matched | None:
    """`None` unless the back end has a matcher for these sets, and every item has a matching."""
    if (table := sets.costs.table()) is None:
        return None
    costs, (problem, bounds) = sets.costs, table
    sides = [
        MatchedSide(members.weights, costs.cost_index(members), terms, members.rows, prices, bool(members.extends[0]))
        for members, terms, prices in (
            (choice.first, choice.first_terms, choice.first_prices),
            (choice.second, choice.second_terms, choice.second_prices),
        )
    ]
    backend = select(sets.settings, problem.cost, problem.weights.device)
    return backend.match(
        Matchings(problem, bounds, sides[0], sides[1], choice.extras, costs.shares_bins, with_self_terms)
    )


def _refuse_impossible(sets: Sets, choice: Choice, item: int) -> NoReturn:
    first, second = choice.seats(slice(None))
    own, other, is_ordered = first.prices[item], second.prices[item], sets.definition.ordered
    allowed = choice.additions(slice(item, item + 1), is_ordered=is_ordered)[0] < math.inf
    is_demanded = (own == math.inf) | (other == math.inf) if is_ordered else None
    if is_demanded is not None and (is_demanded & (first.is_member[item] != second.is_member[item])).any():
        cause = "ordered=True allows only members in the same place"
    elif (
        best_order(np.where(allowed, 0.0, math.inf), own, other) is None
        if is_demanded is None
        else (is_demanded & ~allowed).any()
    ):
        cause = "pair_cost rules out (+inf) the pairs that it would need"
    else:
        cause = "the cost's forbidden (+inf) entries leave no plan between the pairs that it would need"
    refuse_impossible(first, second, item, sets.batch, cause)

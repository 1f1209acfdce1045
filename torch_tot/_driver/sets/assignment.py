"""Who is matched to whom: the partial matching of least total, with as few and as rough solves as that takes."""

import math
from typing import NoReturn

import numpy as np

from ..._backends.constants import UNMATCHED
from ..._backends.interface import Matched, Matchings, Slots
from ..._base.tensors import batch_item, slices, to_host
from ..selection import select, select_for_tables
from .members import Side
from .pair_costs import OwnMatrices
from .rounds import Choice, match_in_place, match_in_rounds
from .sets import Sets
from .tables import read_numbers, refuse_impossible

# A table of fewer pairs is solved sooner than its members are looked at, to see whether they are single bins.
_FEW_PAIRS = 2**8
# The costs between single bins that are held at once.
_PAIRS_AT_ONCE = 2**22


def only_order(sets: Sets) -> np.ndarray | None:
    """The matching, if there is no other to choose. Refuses sets that have none."""
    first, second = sets.members.first, sets.members.second
    if not sets.prices:
        refuse_unequal_sets(sets)
    if (sets.definition.ordered or first.size == second.size == 1) and not _has_terms(sets):
        return np.where(first.rows >= 0, np.arange(first.size, dtype=np.int64), UNMATCHED)
    return None


def _has_terms(sets: Sets) -> bool:
    return bool(sets.prices) or sets.pair_cost is not None


def refuse_unequal_sets(sets: Sets) -> None:
    """Without prices, every member needs a partner."""
    first, second = sets.members.first, sets.members.second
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
    elif _has_members(sets) and (
        matched := _match_single_bins(sets, choice) or _match_in_the_backend(sets, choice, with_self_terms)
    ):
        return matched
    else:
        rounds = match_in_rounds(sets.settings, sets.costs, choice)
    # Where all must have partners and nothing is ruled out, solving the pairs says which has no plan, and why.
    if _has_terms(sets) and not rounds.is_possible.all():
        _refuse_impossible(sets, choice, int(rounds.is_possible.argmin()))
    # Such matrices are centred anew for each batch of problems, so potentials do not carry over.
    return Matched(rounds.order, None if isinstance(sets.costs, OwnMatrices) else rounds.duals)


def _has_members(sets: Sets) -> bool:
    return len(sets.members.first.slots) > 0 and len(sets.members.second.slots) > 0


def _read_choice(sets: Sets, self_terms: np.ndarray | None) -> Choice:
    members = sets.members
    halves = np.zeros(len(members.extends)) if self_terms is None else -0.5 * np.nan_to_num(self_terms, posinf=0)
    return Choice(_slots(sets, members.first), _slots(sets, members.second), halves, _extras(sets))


def _slots(sets: Sets, side: Side) -> Slots:
    if not sets.prices:
        return Slots(side.rows, np.where(side.rows >= 0, math.inf, 0.0))
    name = f"unmatched for {'PQ'[side.number]}"
    return Slots(side.rows, read_numbers(sets.prices[side.number], side.rows >= 0, name, sets.batch, elsewhere=0.0))


def _extras(sets: Sets) -> np.ndarray | None:
    """What each pair pays for its `pair_cost` and for unequal mass: `(items, l, m)`, or `(items, l)` if ordered."""
    needs_masses = sets.costs.rho is not None and sets.definition.debias and _has_members(sets)
    if sets.pair_cost is None and not needs_masses:
        return None
    first, second = sets.members.first.rows, sets.members.second.rows
    own, other = (first, second) if sets.definition.ordered else (first[:, :, None], second[:, None])
    exist = (own >= 0) & (other >= 0)
    if sets.pair_cost is None:
        extras = np.where(exist, 0.0, math.inf)
    else:
        extras = read_numbers(sets.pair_cost, exist, "pair_cost", sets.batch, elsewhere=math.inf)
    if needs_masses:
        masses, eps = to_host(sets.members.weights.sum(1)), to_host(sets.costs.eps_of(sets.costs.item_rows()))
        extras += eps.reshape(-1, *[1] * (own.ndim - 1)) / 2 * (masses[own] - masses[other]) ** 2
    return extras


def _match_single_bins(sets: Sets, choice: Choice) -> Matched | None:
    """Between members that have all their mass in one bin, a value is the cost between those bins, at any `eps`.

    `None` for any other sets, and if some item has no matching.
    """
    weights, pairs = sets.members.weights, sets.members.first.size * sets.members.second.size
    if sets.costs.rho is not None or pairs < _FEW_PAIRS or weights.count_nonzero() > len(weights):
        return None
    backend, orders = select_for_tables(sets.settings.preference), []
    for items in slices(len(sets), _PAIRS_AT_ONCE // pairs):
        tables = to_host(sets.costs.between_single_bins(items))
        if choice.extras is not None or choice.member_costs.any():
            tables = tables + choice.additions(items)
        order, is_possible = backend.assign(tables, *choice.slots(items))
        if not is_possible.all():
            return None
        orders.append(order)
    return Matched(np.concatenate(orders), None)


def _match_in_the_backend(sets: Sets, choice: Choice, with_self_terms: bool) -> Matched | None:
    """`None` unless the back end has a matcher for these sets, and every item has a matching."""
    if (table := sets.costs.table()) is None:
        return None
    costs, members, (problem, bounds) = sets.costs, sets.members, table
    matchings = Matchings(
        problem,
        bounds,
        members.weights,
        costs.cost_index(),
        members.extends,
        choice.member_costs,
        choice.first,
        choice.second,
        choice.extras,
        costs.shares_bins,
        with_self_terms,
    )
    return select(sets.settings, problem.cost, problem.weights.device).match(matchings)


def _refuse_impossible(sets: Sets, choice: Choice, item: int) -> NoReturn:
    first, second = choice.slots(slice(item, item + 1))
    is_ordered, backend = sets.definition.ordered, select_for_tables(sets.settings.preference)
    allowed = choice.additions(slice(item, item + 1), is_ordered=is_ordered) < math.inf
    if is_ordered:
        is_demanded = (first.prices == math.inf) | (second.prices == math.inf)
        is_misplaced = (is_demanded & ((first.members < 0) != (second.members < 0))).any()
        is_ruled_out = (is_demanded & ~allowed).any()
    else:
        is_misplaced, is_ruled_out = (
            False,
            not backend.assign(np.where(allowed, 0.0, math.inf), first, second).is_possible[0],
        )
    if is_misplaced:
        cause = "ordered=True allows only members in the same place"
    elif is_ruled_out:
        cause = "pair_cost rules out (+inf) the pairs that it would need"
    else:
        cause = "the cost's forbidden (+inf) entries leave no plan between the pairs that it would need"
    refuse_impossible(choice.first, choice.second, item, sets.batch, cause)

"""Who is matched to whom: the partial matching of least total, with as few and as rough solves as that takes."""

import math
from typing import NoReturn

import numpy as np
from torch import Tensor

from ..._backends.interface import Matched, Matchings, Side
from ..._backends.scipy.assignment import best_order
from ..._base.tensors import Shape, batch_item, to_host, working_dtype
from ..selection import select
from .members import UNMATCHED, Members
from .rounds import Choice, match_in_place, match_in_rounds
from .sets import Sets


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
        and (matched := _match_in_the_backend(sets, choice, with_self_terms)) is not None
    ):
        return matched
    else:
        rounds = match_in_rounds(sets.settings, sets.costs, choice)
    # Where all must have partners and nothing is ruled out, solving the pairs says which has no plan, and why.
    if _has_terms(sets) and not rounds.is_possible.all():
        _refuse_impossible(sets, choice, int(rounds.is_possible.argmin()))
    return Matched(rounds.order, rounds.duals)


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


def read_numbers(flat: Tensor, counts: np.ndarray, name: str, batch: Shape, *, elsewhere: float) -> np.ndarray:
    """The prices or pair costs `(items, ...)` where an entry `counts`, in float64. Refuses NaN and `-inf` there."""
    numbers = np.where(counts, to_host(flat.detach().to(working_dtype(flat.device))), elsewhere)
    if not numbers.min(initial=0) > -math.inf:
        item, *slots = np.argwhere(~(numbers > -math.inf))[0].tolist()
        found = "NaN" if np.isnan(numbers[item][tuple(slots)]) else "-inf"
        place = f"the pair {(slots[0], slots[-1])}" if name == "pair_cost" else f"member {slots[0]}"
        raise ValueError(f"{name} is {found} at {place}{batch_item(item, batch)}; expected a number, or +inf.")
    return numbers


def _match_in_the_backend(sets: Sets, choice: Choice, with_self_terms: bool) -> Matched | None:
    """`None` unless the back end has a matcher for these sets, and every item has a matching."""
    costs, (problem, bounds) = sets.costs, sets.costs.table()
    sides = [
        Side(members.weights, costs.cost_index(members), terms, members.rows, prices, bool(members.extends[0]))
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
    own, other = choice.first_prices[item], choice.second_prices[item]
    has_own, has_other = choice.first.rows[item] >= 0, choice.second.rows[item] >= 0
    demanded, is_ordered = [(own == math.inf).sum(), (other == math.inf).sum()], sets.definition.ordered
    allowed = choice.additions(slice(item, item + 1), is_ordered=is_ordered)[0] < math.inf
    is_demanded = (own == math.inf) | (other == math.inf) if is_ordered else None
    if demanded[0] > has_other.sum() or demanded[1] > has_own.sum():
        cause = f"P has {has_own.sum()} members and Q has {has_other.sum()}"
    elif is_demanded is not None and (is_demanded & (has_own != has_other)).any():
        cause = "ordered=True allows only members in the same place"
    elif (
        best_order(np.where(allowed, 0.0, math.inf), own, other) is None
        if is_demanded is None
        else (is_demanded & ~allowed).any()
    ):
        cause = "pair_cost rules out (+inf) the pairs that it would need"
    else:
        cause = "the cost's forbidden (+inf) entries leave no plan between the pairs that it would need"
    raise ValueError(
        f"No matching has a finite total{batch_item(item, sets.batch)}: unmatched demands a partner for "
        f"{demanded[0]} members of P and {demanded[1]} of Q, but {cause}. Give more members a finite price in "
        "unmatched."
    )

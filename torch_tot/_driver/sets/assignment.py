"""Who is matched to whom: the partial matching of least total, with as few and as rough solves as that takes."""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from ..._backends.numba.backend import Histograms, Matchings, Slots, Table, outcome_of
from ..._backends.scipy.assignment import best_order
from ..._base.tensors import batch_item, to_host
from ..engine import Found
from .arguments import Arguments
from .grounds import Ground
from .members import UNMATCHED, Members
from .pairs import SelfTerms
from .rounds import Choice, match_in_rounds
from .terms import read_numbers


class Assigned(NamedTuple):
    """For each slot of P, a slot of Q or `UNMATCHED`. `found` is for those pairs in order, if they are solved."""

    order: np.ndarray
    found: Found | None


def assign(arguments: Arguments, ground: Ground, first: Members, second: Members, own: SelfTerms | None) -> Assigned:
    """The best matching of each item. `own` are the self terms that the distances will have taken off."""
    if (order := only_partners(arguments, first, second)) is not None:
        return Assigned(order, None)
    own_values = np.concatenate([to_host(solved.value) for solved in own]) if own and has_prices(arguments) else None
    choice = read_choice(arguments, ground, first, second, own_values)
    assigned = _match_on_the_core(arguments, ground, choice) if len(first) and len(second) else None
    if assigned is None:
        order, found, is_possible = match_in_rounds(arguments.engine, ground, choice)
        # Where all must have partners and nothing is ruled out, solving the pairs says which has no plan, and why.
        if _has_terms(arguments) and not is_possible.all():
            _refuse_impossible(arguments, choice, int(is_possible.argmin()))
        assigned = Assigned(order, found)
    # Unrolling needs the iterations of one whole solve.
    return (
        assigned._replace(found=None)
        if arguments.engine.options.grad == "unroll" and not arguments.engine.exact
        else assigned
    )


def has_prices(arguments: Arguments) -> bool:
    """Whether members may stay without a partner."""
    return arguments.sides[0].price in arguments.tensors


def _has_terms(arguments: Arguments) -> bool:
    return has_prices(arguments) or "pair_cost" in arguments.tensors


def only_partners(arguments: Arguments, first: Members, second: Members) -> np.ndarray | None:
    """The matching, if there is no other to choose. Refuses sets that have none."""
    if not has_prices(arguments):
        refuse_unequal_sets(arguments, first, second)
    is_in_order = arguments.definition.ordered or first.size == second.size == 1
    if not arguments.count or (is_in_order and not _has_terms(arguments)):
        return np.where(first.rows >= 0, np.arange(first.size), UNMATCHED)
    return None


def refuse_unequal_sets(arguments: Arguments, first: Members, second: Members) -> None:
    """Without prices, every member needs a partner."""
    has_masks = any(side.mask in arguments.tensors for side in arguments.sides)
    if not has_masks and first.size == second.size:
        return
    (own, other), remedy = (
        (first.rows >= 0, second.rows >= 0),
        "Pass unmatched, the price of a member without a partner",
    )
    remedy += "." if arguments.definition.combine == "sum" else ', with combine="sum".'
    for item in np.flatnonzero(own.sum(1) != other.sum(1))[:1].tolist():
        place = f" once the masks are applied{batch_item(item, arguments.batch)}" if has_masks else ""
        raise ValueError(
            f"P has sets of {own[item].sum()} histograms, but Q has sets of {other[item].sum()}{place}. {remedy}"
        )
    if arguments.definition.ordered:
        for item, slot in np.argwhere(own != other)[:1].tolist():
            raise ValueError(
                f"p_mask and q_mask differ at member {slot}{batch_item(item, arguments.batch)}, but ordered=True pairs "
                f"only members in the same place. {remedy}"
            )


def read_choice(
    arguments: Arguments, ground: Ground, first: Members, second: Members, own: np.ndarray | None
) -> Choice:
    """`own` has the self terms of both sides' members. Without prices, every matching pays them all."""
    prices, terms = [], np.zeros(len(first) + len(second)) if own is None else -0.5 * np.nan_to_num(own, posinf=0)
    for side, members in zip(arguments.sides, (first, second)):
        if side.price in arguments.tensors:
            given = arguments.flat(side.price, arguments.batch)
            prices.append(read_numbers(given, members.rows >= 0, side.price, arguments.batch, elsewhere=0.0))
        else:
            prices.append(np.where(members.rows >= 0, math.inf, 0.0))
    extras = None
    needs_masses = ground.has_rho and arguments.definition.debias and len(first) and len(second)
    if "pair_cost" in arguments.tensors or arguments.definition.ordered or needs_masses:
        exist = (first.rows >= 0)[:, :, None] & (second.rows >= 0)[:, None]
        if arguments.definition.ordered:
            exist &= np.eye(exist.shape[1], dtype=np.bool_)
        if "pair_cost" in arguments.tensors:
            extras = read_numbers(
                arguments.flat("pair_cost", arguments.batch), exist, "pair_cost", arguments.batch, elsewhere=math.inf
            )
        else:
            extras = np.where(exist, 0.0, math.inf)
    if needs_masses:
        own_masses, other_masses = (_masses(members)[members.rows] for members in (first, second))
        eps = ground.eps_of(first.settings[first.rows.max(1)]).numpy(force=True)
        extras += eps[:, None, None] / 2 * (own_masses[:, :, None] - other_masses[:, None]) ** 2
    return Choice(first, second, prices[0], prices[1], terms[: len(first)], terms[len(first) :], extras)


def _masses(members: Members) -> np.ndarray:
    return to_host(members.weights).sum(1)


def _match_on_the_core(arguments: Arguments, ground: Ground, choice: Choice) -> Assigned | None:
    """The matching in one compiled call, unless the core does not serve it or some item has none."""
    table = table_of(ground, choice.first, choice.second)
    core = arguments.engine.core(table.problem)
    compared = None if core is None else core.compare(table, matchings_of(choice))
    return None if compared is None else Assigned(compared.order, outcome_of(compared.matched))


def table_of(ground: Ground, first: Members, second: Members) -> Table:
    """The members and their costs, as the core takes them."""
    sides = [Histograms(members.weights, ground.places(members)) for members in (first, second)]
    return Table(*ground.table(), sides[0], sides[1], ground.shares_bins)


def matchings_of(choice: Choice) -> Matchings:
    """The choice, as the core takes it."""
    first = Slots(choice.first.rows, choice.first_prices, choice.first_terms)
    return Matchings(first, Slots(choice.second.rows, choice.second_prices, choice.second_terms), choice.extras)


def _refuse_impossible(arguments: Arguments, choice: Choice, item: int) -> NoReturn:
    allowed = np.where(choice.additions(slice(item, item + 1))[0] < math.inf, 0.0, math.inf)
    own, other = choice.first_prices[item], choice.second_prices[item]
    if best_order(allowed, own, other) is not None:
        cause = "the cost's forbidden (+inf) entries leave no plan between the pairs that it would need"
    elif "pair_cost" in arguments.tensors:
        cause = "pair_cost rules out (+inf) the pairs that it would need"
    elif arguments.definition.ordered:
        cause = "ordered=True allows only members in the same place"
    else:
        cause = (
            f"P has {(choice.first.rows[item] >= 0).sum()} members and Q has {(choice.second.rows[item] >= 0).sum()}"
        )
    raise ValueError(
        f"No matching has a finite total{batch_item(item, arguments.batch)}: unmatched demands a partner for "
        f"{(own == math.inf).sum()} members of P and {(other == math.inf).sum()} of Q, but {cause}. Give more "
        "members a finite price in unmatched."
    )

"""Who is matched to whom: the partial matching of least total, with as few and as rough solves as that takes."""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from .._base.tensors import batch_item, to_host
from .._solve.core import Slots, Table
from .._solve.engine import Found
from .arguments import Arguments
from .grounds import Ground
from .members import NOBODY, Members
from .pairs import SelfTerms
from .rounds import Choice, best_partners, match_in_rounds
from .terms import read_numbers


class Assigned(NamedTuple):
    """For each slot of P, a slot of Q or `NOBODY`. `found` is for those pairs in order, if they are solved."""

    partners: np.ndarray
    found: Found | None


def assign(arguments: Arguments, ground: Ground, first: Members, second: Members, own: SelfTerms | None) -> Assigned:
    """The best matching of each item. `own` are the self terms that the distances will have taken off."""
    has_prices = arguments.sides[0].price in arguments.tensors
    if not has_prices:
        refuse_unequal_sets(arguments, first, second)
    is_forced = not has_prices and "pair_cost" not in arguments.tensors
    if not arguments.count or (is_forced and (arguments.definition.ordered or first.size == second.size == 1)):
        return Assigned(np.where(first.rows >= 0, np.arange(first.size), NOBODY), None)
    choice = _read_choice(arguments, ground, first, second, own if has_prices else None)
    assigned = _match_on_the_core(arguments, ground, choice) if len(first) and len(second) else None
    if assigned is None:
        partners, found, is_possible = match_in_rounds(arguments.engine, ground, choice)
        # Where all must have partners and nothing is ruled out, solving the pairs says which has no plan, and why.
        if not is_forced and not is_possible.all():
            _refuse_impossible(arguments, choice, int(is_possible.argmin()))
        assigned = Assigned(partners, found)
    # Unrolling needs the iterations of one whole solve.
    return (
        assigned._replace(found=None)
        if arguments.engine.options.grad == "unroll" and not arguments.engine.exact
        else assigned
    )


def refuse_unequal_sets(arguments: Arguments, first: Members, second: Members) -> None:
    """Without prices, every member needs a partner."""
    (own, other), remedy = (
        (first.rows >= 0, second.rows >= 0),
        "Pass unmatched, the price of a member without a partner",
    )
    remedy += "." if arguments.definition.combine == "sum" else ', with combine="sum".'
    for item in np.flatnonzero(own.sum(1) != other.sum(1))[:1].tolist():
        has_masks = any(side.mask in arguments.tensors for side in arguments.sides)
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


def _read_choice(
    arguments: Arguments, ground: Ground, first: Members, second: Members, own: SelfTerms | None
) -> Choice:
    prices, terms = [], []
    for side, members, solved in zip(arguments.sides, (first, second), own or (None, None)):
        if side.price in arguments.tensors:
            given = arguments.flat(side.price, arguments.batch)
            prices.append(read_numbers(given, members.rows >= 0, side.price, arguments.batch, elsewhere=0.0))
        else:
            prices.append(np.where(members.rows >= 0, math.inf, 0.0))
        terms.append(
            np.zeros(len(members)) if solved is None else -0.5 * np.nan_to_num(to_host(solved.value), posinf=0)
        )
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
    return Choice(first, second, prices[0], prices[1], terms[0], terms[1], extras)


def _masses(members: Members) -> np.ndarray:
    return to_host(members.weights).sum(1)


def _match_on_the_core(arguments: Arguments, ground: Ground, choice: Choice) -> Assigned | None:
    """The matching in one compiled call, unless the core does not serve it or some item has none."""
    problem, survey = ground.table()
    core = arguments.engine.core(problem)
    if core is None:
        return None
    sides = [
        Slots(members.weights, members.rows, prices, terms, ground.places(members))
        for members, prices, terms in (
            (choice.first, choice.first_prices, choice.first_terms),
            (choice.second, choice.second_prices, choice.second_terms),
        )
    ]
    matched = core.match(Table(problem, survey, sides[0], sides[1], choice.extras, ground.shares_bins))
    return None if matched is None else Assigned(*matched)


def _refuse_impossible(arguments: Arguments, choice: Choice, item: int) -> NoReturn:
    allowed = np.where(choice.additions(slice(item, item + 1))[0] < math.inf, 0.0, math.inf)
    own, other = choice.first_prices[item], choice.second_prices[item]
    if best_partners(allowed, own, other) is not None:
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

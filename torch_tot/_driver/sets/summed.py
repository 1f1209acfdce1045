"""The set distance under `combine="sum"`, from its definition."""

import numpy as np
import torch
from torch import Tensor

from .arguments import Arguments
from .assignment import assign, has_prices
from .at_once import match_at_once
from .grounds import Ground
from .matched import Matched, couples_of, sum_by_item, sum_matched
from .members import Members
from .pairs import Total, solve_self_terms, total_of


def summed_distance(arguments: Arguments, ground: Ground, first: Members, second: Members) -> Total:
    """The distances of the matched pairs, their `pair_cost`, and the prices of the members that are left."""
    matched = match_at_once(arguments, ground, first, second) or _match_in_steps(arguments, ground, first, second)
    total = matched.total
    if "pair_cost" in arguments.tensors:
        total = total + _pair_costs(arguments, matched.order, total.dtype)
    if has_prices(arguments):
        total = total + _prices(arguments, first, second, matched.order, total.dtype)
    return total_of(arguments.engine, total, matched.order, matched.behind)


def _match_in_steps(arguments: Arguments, ground: Ground, first: Members, second: Members) -> Matched:
    own = solve_self_terms(arguments.engine, ground, first, second) if arguments.definition.debias else None
    order, found = assign(arguments, ground, first, second, own)
    return sum_matched(arguments.engine, ground, first, second, order, found, own)


def _pair_costs(arguments: Arguments, order: np.ndarray, dtype: torch.dtype) -> Tensor:
    table = arguments.flat("pair_cost", arguments.batch)
    places = tuple(torch.from_numpy(indices).to(table.device) for indices in couples_of(order))
    return sum_by_item(table[places].to(dtype), order)


def _prices(arguments: Arguments, first: Members, second: Members, order: np.ndarray, dtype: torch.dtype) -> Tensor:
    couples, paid = couples_of(order), []
    for side, members, slots in zip(arguments.sides, (first, second), (couples.slots, couples.others)):
        is_alone = members.rows >= 0
        is_alone[couples.items, slots] = False
        prices = arguments.flat(side.price, arguments.batch).to(dtype)
        paid.append(torch.where(torch.from_numpy(is_alone).to(prices.device), prices, 0).sum(1))
    return paid[0] + paid[1]

"""The set distance under `combine="sum"`, from its definition."""

import numpy as np
import torch
from torch import Tensor

from .arguments import Arguments
from .assignment import assign
from .grounds import Ground
from .members import NOBODY, Members, Pairs
from .pairs import Total, debiased, solve_pairs, solve_self_terms, total_of


def summed_distance(arguments: Arguments, ground: Ground, first: Members, second: Members) -> Total:
    """The distances of the matched pairs, their `pair_cost`, and the prices of the members that are left."""
    engine = arguments.engine
    own = solve_self_terms(engine, ground, first, second) if arguments.definition.debias else None
    partners, found = assign(arguments, ground, first, second, own)

    items, slots = np.nonzero(partners >= 0)
    others = partners[items, slots]
    pairs = Pairs(first, first.rows[items, slots], second, second.rows[items, others])
    solved = solve_pairs(engine, ground, pairs, found)
    distances = solved.value if own is None else debiased(ground, pairs, solved.value, own)
    if "pair_cost" in arguments.tensors:
        distances = distances + arguments.flat("pair_cost", arguments.batch)[_indices(distances, items, slots, others)]
    total = _sum_by_item(distances, partners)
    if arguments.sides[0].price in arguments.tensors:
        for side, members, matched in zip(arguments.sides, (first, second), (slots, others)):
            is_alone = members.rows >= 0
            is_alone[items, matched] = False
            prices = arguments.flat(side.price, arguments.batch).to(total.dtype)
            total = total + torch.where(torch.from_numpy(is_alone).to(total.device), prices, 0).sum(1)

    problems = np.where(partners >= 0, np.cumsum(partners >= 0).reshape(partners.shape) - 1, NOBODY)
    behind = [] if own is None else [(own.first.status, first.rows), (own.second.status, second.rows)]
    return total_of(engine, total, partners, [(solved.status, problems), *behind])


def _indices(like: Tensor, *arrays: np.ndarray) -> tuple[Tensor, ...]:
    return tuple(torch.from_numpy(array).to(like.device) for array in arrays)


def _sum_by_item(distances: Tensor, partners: np.ndarray) -> Tensor:
    if len(distances) < partners.size:
        distances = distances.new_zeros(partners.size).index_put(
            _indices(distances, np.flatnonzero(partners >= 0)), distances
        )
    return distances.view(partners.shape).sum(1)

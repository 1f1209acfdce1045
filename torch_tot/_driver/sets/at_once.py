"""What a training step asks for: all solves in one call of the core, and their sum as one node of the graph.

Its first derivative in the weights is a sum of potentials. Any higher one is that of `sum_matched`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backends.numba.backend import Compared, Core, Table, outcome_of
from ..._backends.numba.loading import as_array
from ..._base.opaque import Gradients, is_transformed, opaque, recomputed_gradients
from ..engine import Status
from .arguments import SETTINGS, Arguments
from .assignment import has_prices, matchings_of, only_partners, read_choice, table_of
from .grounds import Ground, ground_of
from .matched import Matched, couples_of, pair_numbers, sum_matched
from .members import Members
from .pairs import solve_self_terms

_NO_WEIGHTS = torch.empty(0)


def match_at_once(arguments: Arguments, ground: Ground, first: Members, second: Members) -> Matched | None:
    """`None` unless the core serves, all problems are balanced and have one finite cost, and only weights learn."""
    settings = {name: arguments.tensors[name] for name in SETTINGS if name in arguments.tensors}
    learns = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in settings.values())
    is_shared = ground.shares_bins and not ground.has_rho and math.prod(arguments.settings_batch) == 1
    if learns or not is_shared or not len(first) or not len(second) or not first.weights.is_cpu:
        return None
    table = table_of(ground, first, second)
    core = arguments.engine.core(table.problem)
    if core is None or table.bounds.may_forbid():
        return None
    compared = _compare(arguments, ground, core, table, first, second)
    if compared is None:
        return None
    couples = couples_of(compared.order)
    pairs = couples.pairs(first, second)
    values = compared.matched.value + (0.0 if arguments.definition.debias else float(table.bounds.offset))
    if arguments.definition.debias:
        values = _debiased(values, compared.listed.value, first, pairs.first_rows, second, pairs.second_rows)
    totals = torch.from_numpy(np.bincount(couples.items, values, len(compared.order)).astype(np.float64, copy=False))

    rule = _Rule(
        arguments=replace(arguments, tensors={}),
        settings=list(settings),
        sides=[replace(members, weights=_NO_WEIGHTS) for members in (first, second)],
        compared=Compared(compared.order, *(found._replace(potentials=None) for found in compared[1:])),
        items=couples.items,
        rows=[pairs.first_rows, pairs.second_rows],
    )
    potentials = [torch.from_numpy(found.potentials) for found in (compared.matched, compared.listed)]
    (total,) = opaque(lambda *_: [totals], first.weights, second.weights, *potentials, *settings.values(), rule=rule)
    return Matched(total, compared.order, _missed(arguments, compared, first, second))


def _compare(
    arguments: Arguments, ground: Ground, core: Core, table: Table, first: Members, second: Members
) -> Compared | None:
    """The `listed` outcomes are those of the members against themselves."""
    everyone = np.arange(len(first) + len(second) if arguments.definition.debias else 0)
    if (order := only_partners(arguments, first, second)) is not None:
        pairs = couples_of(order).pairs(first, second)
        ends = (np.concatenate([rows, everyone]) for rows in (pairs.first_rows, pairs.second_rows + len(first)))
        compared, count = core.compare(table, None, *ends), len(pairs.first_rows)
        if compared is None:
            return None
        parts = ([field[part] for field in compared.listed] for part in (slice(count), slice(count, None)))
        return Compared(order, *map(compared.listed._make, parts))
    if not (len(everyone) and has_prices(arguments)):
        return core.compare(table, matchings_of(read_choice(arguments, ground, first, second, None)), *[everyone] * 2)
    # A price is weighed against a debiased distance, so the self terms come first.
    if (own := core.compare(table, None, everyone, everyone)) is None:
        return None
    choice = read_choice(arguments, ground, first, second, own.listed.value + float(table.bounds.offset))
    compared = core.compare(table, matchings_of(choice))
    return compared and compared._replace(listed=own.listed)


def _debiased(
    values: np.ndarray, own: np.ndarray, first: Members, rows: np.ndarray, second: Members, others: np.ndarray
) -> np.ndarray:
    """As `debiased`. Equal members have equal self terms, so few pairs need a closer look."""
    own_first, own_second = own[rows], own[others + len(first)]
    distances, (alike,) = values - 0.5 * (own_first + own_second), np.nonzero(own_first == own_second)
    if len(alike):
        are_equal = (as_array(first.weights)[rows[alike]] == as_array(second.weights)[others[alike]]).all(1)
        distances[alike[are_equal]] = 0.0
    return distances


def _missed(arguments: Arguments, compared: Compared, first: Members, second: Members) -> list[Any]:
    """The solves behind the totals, if one of them missed `tol`."""
    errors = np.concatenate([compared.matched.error, compared.listed.error, [0.0]])
    if errors.max() <= arguments.engine.tol:
        return []
    matched, own = (Status(*outcome_of(found)[2:]) for found in (compared.matched, compared.listed))
    later_rows = np.where(second.rows < 0, second.rows, second.rows + len(first))
    return [(matched, pair_numbers(compared.order)), (own, np.hstack([first.rows, later_rows]))]


@dataclass(frozen=True)
class _Rule:
    """The backward pass, which holds nothing large.

    Its inputs are each side's weights, the potentials of the matched pairs and of the self terms, and the `settings`.
    Each pair has one of the `items`, and one of the `rows` of each side.
    """

    arguments: Arguments
    settings: list[str]
    sides: list[Members]
    compared: Compared
    items: np.ndarray
    rows: list[np.ndarray]

    def __call__(self, inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        if torch.is_grad_enabled() or is_transformed():
            return recomputed_gradients(self._in_steps, inputs, grad_output, needs)
        matched, own = as_array(inputs[2]), as_array(inputs[3])
        factors = as_array(grad_output[0])[self.items] * float(inputs[4 + self.settings.index("eps")])
        gradients: list[Tensor | None] = [None] * len(inputs)
        for axis, (rows, start) in enumerate(zip(self.rows, (0, len(inputs[0])))):
            if needs[axis]:
                count, bins = inputs[axis].shape
                slopes = _sum_rows(matched[:, axis, :bins] * factors[:, None], rows, count)
                if len(own):
                    both = own[start : start + count, 0] + own[start : start + count, 1]
                    slopes -= both * (0.5 * np.bincount(rows, factors, count))[:, None]
                gradients[axis] = torch.from_numpy(slopes)
        return gradients

    def _in_steps(self, first: Tensor, second: Tensor, matched: Tensor, own: Tensor, *settings: Tensor) -> list[Tensor]:
        arguments = replace(self.arguments, tensors=dict(zip(self.settings, settings)))
        sides = [replace(members, weights=weights) for members, weights in zip(self.sides, (first, second))]
        engine, ground = arguments.engine, ground_of(arguments, *sides)
        found, found_own = (
            outcome_of(rest._replace(potentials=as_array(potentials)))
            for rest, potentials in ((self.compared.matched, matched), (self.compared.listed, own))
        )
        terms = solve_self_terms(engine, ground, sides[0], sides[1], found_own) if len(own) else None
        return [sum_matched(engine, ground, sides[0], sides[1], self.compared.order, found, terms).total]


def _sum_rows(terms: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Add up the `terms` that have the same one of the `rows`."""
    sums = np.zeros((count, terms.shape[1]))
    if len(rows) and np.bincount(rows).max() == 1:
        sums[rows] = terms
    else:
        torch.from_numpy(sums).index_add_(0, torch.from_numpy(rows), torch.from_numpy(terms))
    return sums

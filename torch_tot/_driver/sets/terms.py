"""A set distance as a sum of transport values. This is the one statement of debiasing.

A *comparison* is a matched pair of members, or of whole sets if they are coupled. It adds `V(p, q)`, and with `debias`
takes off `V(p, p)/2 + V(q, q)/2`. The values of all terms stand in one vector: first the cross terms, in the order of
the comparisons, then the first side's self terms, then the second's.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.arrays import Same
from ..._base.recompute import recording
from ..._base.tensors import from_host, to_host, to_index
from ..solved import Seed
from .members import Members, Pairs, take_rows
from .sets import Sets

# The coefficient of a comparison's cross term, and those of its two self terms.
_COEFFICIENTS = np.array([1.0, -0.5, -0.5])


class Family(NamedTuple):
    """The cross terms, or one side's self terms, and their places in a table of `size` slots for each of some sets.

    Attributes:
        slots: For each term, its flat index in that table.
        sets: For each item, its row of the table.
    """

    slots: np.ndarray
    sets: np.ndarray
    size: int


class Terms(NamedTuple):
    """The problems that a batch of distances rests on.

    Attributes:
        batches: The terms in their order, in as few batches as can be solved together.
        families: The cross terms, and with `debias` the two kinds of self terms.
        compared: The cross terms alone, in one batch for each number of coupled members.
        items: The item of each comparison.
        positions: `(comparisons, families)`: where its terms are in the vector of `total` values.
    """

    batches: list[Pairs]
    families: list[Family]
    compared: list[Pairs]
    items: np.ndarray
    positions: np.ndarray
    total: int


def combined(terms: Terms, values: Same) -> Same:
    """For each comparison, the sum of its terms' `values` times their coefficients."""
    coefficients = _COEFFICIENTS[: terms.positions.shape[1]]
    if isinstance(values, Tensor):
        return values[to_index(terms.positions, values)] @ from_host(coefficients, values)
    return values[terms.positions] @ coefficients


def combined_vjp(terms: Terms, grad_output: np.ndarray) -> np.ndarray:
    """The transpose of `combined`."""
    shares = grad_output[:, None] * _COEFFICIENTS[: terms.positions.shape[1]]
    return np.bincount(terms.positions.ravel(), shares.ravel(), terms.total)


def mass_term(sets: Sets, terms: Terms) -> Tensor | None:
    """Under `rho`, a debiased distance also has `eps/2·(mass(p) − mass(q))²`, without which it could be negative."""
    if not _has_mass_term(sets, terms):
        return None
    eps, gaps = _eps_and_gaps(sets, *terms.compared)
    return eps / 2 * gaps.square()


def mass_term_vjp(sets: Sets, terms: Terms, grad_output: np.ndarray, in_members: Tensor | None) -> Sequence[Seed]:
    """Add that term's gradient in the weights to `in_members`, and return the one in `eps`."""
    if not _has_mass_term(sets, terms):
        return ()
    (pairs,), (eps, gaps) = terms.compared, _eps_and_gaps(sets, *terms.compared)
    scales = from_host(grad_output, gaps)
    if in_members is not None:
        slopes = torch.outer(scales * eps * gaps, gaps.new_tensor([1.0, -1.0])).view(-1, 1)
        in_members.index_add_(0, to_index(pairs.rows.ravel(), slopes), slopes.expand(-1, in_members.shape[1]))
    return [Seed(eps, (scales * gaps.square() / 2).sum_to_size(eps.shape))]


def _has_mass_term(sets: Sets, terms: Terms) -> bool:
    return sets.costs.rho is not None and sets.definition.debias and len(terms.items) > 0


def _eps_and_gaps(sets: Sets, pairs: Pairs) -> tuple[Tensor, Tensor]:
    own, other = sets.members.weights.sum(1)[to_index(pairs.rows.T, sets.costs.eps)]
    with recording() if sets.costs.eps.requires_grad else contextlib.nullcontext():
        return sets.costs.eps_of(pairs.rows[:, 0]), own - other


def separations(members: Members, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`‖p − q‖₁` between rows on equally many bins. It is infinite unless any points are the same too."""
    gaps = to_host((take_rows(members.weights, own) - take_rows(members.weights, other)).abs_().sum(1))
    if not members.points:
        return gaps
    x, y = (members.points[int(rows[0] >= members.second.span.start)] for rows in (own, other))
    if len(x) == len(y) == 1:
        return gaps if torch.equal(x, y) else gaps + math.inf
    are_same = take_rows(x, members.cloud_index[own]) == take_rows(y, members.cloud_index[other])
    return np.where(are_same.flatten(1).all(1).numpy(force=True), gaps, math.inf)

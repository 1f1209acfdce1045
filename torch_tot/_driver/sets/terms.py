"""A set distance as a sum of transport values. This is the one statement of debiasing.

A *comparison* is a matched pair of members, or of whole sets if they are coupled. It adds `V(p, q)`, and with `debias`
takes off `V(p, p)/2 + V(q, q)/2`. The values of all terms stand in one vector: first the cross terms, in the order of
the comparisons, then the first side's self terms, then the second's.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.opaque import recording
from ..._base.tensors import to_index
from ..solved import Seed
from .members import Pairs, take_rows
from .sets import Sets

# The coefficient of a comparison's cross term, and those of its two self terms.
_COEFFICIENTS = 1.0, -0.5, -0.5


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
        positions: `(comparisons, families)`: where its terms are in the vector of values.
    """

    batches: list[Pairs]
    families: list[Family]
    compared: list[Pairs]
    items: np.ndarray
    positions: np.ndarray


def combined(terms: Terms, values: Tensor) -> Tensor:
    """For each comparison, the sum of its terms' `values` times their coefficients."""
    count, width = terms.positions.shape
    if width == 1:
        return values
    chosen = values.index_select(0, to_index(terms.positions.ravel(), values)).view(count, width)
    return chosen @ values.new_tensor(_COEFFICIENTS)


def combined_vjp(terms: Terms, grad_output: Tensor) -> Tensor:
    """The transpose of `combined`."""
    if terms.positions.shape[1] == 1:
        return grad_output
    shares = torch.outer(grad_output, grad_output.new_tensor(_COEFFICIENTS)).view(-1)
    total = grad_output.new_zeros(sum([len(family.slots) for family in terms.families]))
    return total.index_add_(0, to_index(terms.positions.ravel(), total), shares)


def with_mass_term(sets: Sets, terms: Terms, distances: Tensor) -> Tensor:
    """Under `rho`, a debiased distance also has `eps/2·(mass(p) − mass(q))²`, without which it could be negative."""
    if not _has_mass_term(sets, terms):
        return distances
    eps, gaps = _eps_and_gaps(sets, *terms.compared)
    return distances + eps / 2 * gaps.square()


def mass_term_vjp(sets: Sets, terms: Terms, grad_output: Tensor, in_members: Tensor | None) -> Sequence[Seed]:
    """Add that term's gradient in the weights to `in_members`, which has both sides, and return the one in `eps`."""
    if not _has_mass_term(sets, terms):
        return ()
    (pairs,), (eps, gaps) = terms.compared, _eps_and_gaps(sets, *terms.compared)
    if in_members is not None:
        slopes = torch.outer(grad_output * eps * gaps, gaps.new_tensor([1.0, -1.0])).view(-1, 1)
        rows = to_index(pairs.rows_among_both().ravel(), slopes)
        in_members.index_add_(0, rows, slopes.expand(-1, in_members.shape[1]))
    return [Seed(eps, (grad_output * gaps.square() / 2).sum_to_size(eps.shape))]


def _has_mass_term(sets: Sets, terms: Terms) -> bool:
    return sets.definition.debias and sets.costs.rho is not None and len(terms.items) > 0


def _eps_and_gaps(sets: Sets, pairs: Pairs) -> tuple[Tensor, Tensor]:
    own = take_rows(pairs.first.weights.sum(1), pairs.first_rows)
    other = take_rows(pairs.second.weights.sum(1), pairs.second_rows)
    with recording() if sets.costs.eps.requires_grad else contextlib.nullcontext():
        return sets.costs.eps_of(pairs.first.setting_index[pairs.first_rows]), own - other


def are_equal(pairs: Pairs) -> np.ndarray:
    """Which pairs of members are one histogram twice, on the same points."""
    first, second = pairs.first, pairs.second
    if first.weights.shape[1] != second.weights.shape[1]:
        return np.zeros(len(pairs.first_rows), np.bool_)
    equal = _equal_rows(first.weights, pairs.first_rows, second.weights, pairs.second_rows)
    if first.points is not None and second.points is not None:
        assert first.cloud_index is not None and second.cloud_index is not None
        own, other = first.cloud_index[pairs.first_rows], second.cloud_index[pairs.second_rows]
        equal = equal & _equal_rows(first.points, own, second.points, other)
    return equal.numpy(force=True)


def _equal_rows(first: Tensor, first_rows: np.ndarray, second: Tensor, second_rows: np.ndarray) -> Tensor:
    if len(first) == len(second) == 1:
        return (first == second).all().expand(len(first_rows))
    return (take_rows(first, first_rows) == take_rows(second, second_rows)).flatten(1).all(1)

"""A batch of set distances, from the checked sets to their totals and back to their gradients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.opaque import recording
from ..._base.tensors import to_host, to_index
from ..report import Status, report
from ..solved import Pullback, Seed, Values, mark_infeasible
from .coupled import Coupled
from .limits import is_coupled
from .members import take_rows
from .refinement import refined, tight_enough
from .sets import Sets, SolvedPairs, restore_pairs
from .summed import Summed, paid_besides
from .terms import Terms, combined, combined_vjp, mass_term_vjp, with_mass_term


class Compared(NamedTuple):
    """What is found for each item.

    Attributes:
        total: The distance before its root.
        order: `(items, l)`, and for coupled sets the orders of their self terms too, side by side.
        states: The state of each family of terms, with a row for each slot of its table.
    """

    total: Tensor
    converged: Tensor
    order: np.ndarray
    states: list[Tensor]


def _combiner(sets: Sets) -> Summed | Coupled:
    return Coupled(sets) if is_coupled(sets.definition, (sets.first.size, sets.second.size)) else Summed(sets)


def compare(sets: Sets, width: int, table_sizes: Sequence[int]) -> Compared:
    """Match, solve, debias, add the prices and report. The state of each family has so many rows of this `width`."""
    combiner, like = _combiner(tight_enough(sets)), sets.first.weights
    order, terms, parts = combiner.match()
    if not parts:
        total, states = _totals(sets, terms, order, like.new_zeros(0)), [like.new_zeros(n, width) for n in table_sizes]
        return Compared(total, torch.ones_like(total, dtype=torch.bool), order, states)
    parts, values, distances = refined(sets, terms, parts, combiner.are_equal)
    total, state = _totals(sets, terms, order, distances), _joined([part.solved.state(width) for part in parts])
    converged = torch.ones_like(total, dtype=torch.bool)
    if not to_host(values.status.error).max() <= sets.settings.tol:
        worst = _worst_of_items(sets, terms, values)
        # The infinite values of problems without a plan, or with one that overflows, may have cancelled.
        is_lost = worst.infeasible | (worst.error.isinf() & total.isnan())
        mark_infeasible(state[: len(terms.items)], is_lost[to_index(terms.items, total)])
        total, converged = total.masked_fill(is_lost, math.inf), report(sets.settings, worst, sets.batch)
    own = state.split_with_sizes([len(family.slots) for family in terms.families])
    states = [_in_table(rows, family.slots, size) for rows, family, size in zip(own, terms.families, table_sizes)]
    return Compared(total, converged, order, states)


def _joined(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)


def _by_batch(rows: Tensor, terms: Terms) -> Sequence[Tensor]:
    counts = [len(pairs.first_rows) for pairs in terms.batches]
    return rows.split_with_sizes(counts) if len(counts) > 1 else [rows] * len(counts)


def _in_table(rows: Tensor, slots: np.ndarray, size: int) -> Tensor:
    if len(slots) == size and (size == 1 or (slots[1:] > slots[:-1]).all()):
        return rows
    return rows.new_zeros(size, *rows.shape[1:]).index_copy_(0, to_index(slots, rows), rows)


def _totals(sets: Sets, terms: Terms, order: np.ndarray, distances: Tensor) -> Tensor:
    paid = paid_besides(sets, order)
    start = distances.new_zeros(len(order)) if paid is None else paid
    return start.index_add(0, to_index(terms.items, distances), distances)


def _worst_of_items(sets: Sets, terms: Terms, values: Values) -> Status:
    """For each item, the worst status among the solves that it rests on and that missed `tol`."""
    is_fine, counts = values.status.error <= sets.settings.tol, [len(family.slots) for family in terms.families]

    def worst(field: Tensor) -> Tensor:
        columns = [field.new_zeros(len(sets), 1)]
        for family, own in zip(terms.families, field.masked_fill(is_fine, 0).split(counts)):
            table = _in_table(own, family.slots, (int(family.sets.max()) + 1) * family.size)
            columns.append(table.view(int(family.sets.max()) + 1, family.size)[to_index(family.sets, own)])
        return torch.cat(columns, 1).amax(1)

    return Status(*map(worst, values.status))


class RestoredSets(NamedTuple):
    """Sets that have been compared."""

    sets: Sets
    order: np.ndarray
    terms: Terms
    parts: list[SolvedPairs]

    def _is_lost(self) -> Tensor:
        """Which comparisons belong to an item without a finite distance."""
        return _joined([part.solved.duals.infeasible for part in self.parts])[: len(self.terms.items)]

    def total(self) -> Tensor:
        """The totals, differentiable to the order that each term's value is."""
        sets, terms, distances = self.sets, self.terms, self.sets.first.weights.new_zeros(0)
        if self.parts:
            values = _joined([part.solved.readout().value() for part in self.parts])
            distances = with_mass_term(sets, terms, combined(terms, values)).masked_fill(self._is_lost(), 0)
        return _totals(sets, terms, self.order, distances)

    def vjp(self, grad_output: Tensor, *, needs_weights: Sequence[bool], is_extended: bool) -> Pullback:
        """The gradient of `Σ grad_output·total`. That in the weights has a row for each member of both sides."""
        sets, terms, first, second = self.sets, self.terms, self.sets.first, self.sets.second
        shape = len(first) + len(second), max(first.weights.shape[1], second.weights.shape[1])
        in_members, seeds = (
            first.weights.new_zeros(shape) if any(needs_weights) else None,
            self._seeds_besides(grad_output),
        )
        if not self.parts:
            return Pullback(in_members, seeds)
        scales = grad_output.index_select(0, to_index(terms.items, grad_output)).masked_fill_(self._is_lost(), 0)
        seeds += mass_term_vjp(sets, terms, scales, in_members)
        for (pairs, solved), own in zip(self.parts, _by_batch(combined_vjp(terms, scales), terms)):
            sides = [side for members in (pairs.first, pairs.second) for side in members.sides or [members]]
            is_wanted = any(needs_weights[side is second] for side in sides)
            pulled = solved.vjp(own, needs_weights=is_wanted, is_extended=is_extended)
            seeds += pulled.seeds
            if in_members is not None and pulled.weights is not None:
                rows, slopes = to_index(pairs.rows_among_both().ravel(), own), pulled.weights.flatten(0, 1)
                in_members[:, : slopes.shape[1]].index_add_(0, rows, slopes)
        return Pullback(in_members, seeds)

    def _seeds_besides(self, grad_output: Tensor) -> list[Seed]:
        sets = self.sets
        if not any(t is not None and t.requires_grad for t in (sets.pair_cost, sets.first.prices, sets.second.prices)):
            return []
        with recording():
            paid = paid_besides(sets, self.order)
        assert paid is not None
        return [Seed(paid, grad_output)]


def restore(sets: Sets, order: np.ndarray, states: Sequence[Tensor]) -> RestoredSets:
    """What `compare` found, from its order and states."""
    combiner = _combiner(sets)
    terms = combiner.terms(order)
    state = _joined([take_rows(table, family.slots) for table, family in zip(states, terms.families)])
    own = _by_batch(state, terms)
    parts = [restore_pairs(sets.settings, combiner.poser, *batch) for batch in zip(terms.batches, own)]
    return RestoredSets(sets, order, terms, parts)

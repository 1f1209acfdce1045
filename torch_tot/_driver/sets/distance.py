"""A batch of set distances, from the checked sets to their totals and back to their gradients."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.arrays import ArrayOrTensor, tensor_of
from ..._base.recompute import recording
from ..._base.tensors import from_host, to_host, to_index
from ..report import Status, report
from ..solved import Pullback, Seed, Values, mark_infeasible
from .coupled import Coupled
from .limits import is_coupled
from .members import is_everything, take_rows
from .refinement import refined, tight_enough
from .sets import Sets, SolvedPairs, restore_pairs
from .summed import Summed, paid_besides
from .terms import Terms, combined, combined_vjp, mass_term, mass_term_vjp


class Compared(NamedTuple):
    """What is found for each item.

    Attributes:
        total: The distance before its root.
        order: `(items, l)`, and for coupled sets the orders of their self terms too, side by side.
        states: The state of each family of terms, with a row for each slot of its table.
    """

    total: np.ndarray
    converged: np.ndarray
    order: np.ndarray
    states: list[ArrayOrTensor]


def _combiner(sets: Sets) -> Summed | Coupled:
    slots = sets.members.first.size, sets.members.second.size
    return Coupled(sets) if is_coupled(sets.definition, slots) else Summed(sets)


def compare(sets: Sets, width: int, table_sizes: Sequence[int]) -> Compared:
    """Match, solve, debias, add the prices and report. The state of each family has so many rows of this `width`."""
    combiner = _combiner(tight_enough(sets))
    order, terms, parts = combiner.match()
    paid, converged = paid_besides(sets, order), np.ones(len(order), np.bool_)
    total = np.zeros(len(order)) if paid is None else to_host(paid)
    if not parts:
        return Compared(total, converged, order, [sets.members.weights.new_zeros(n, width) for n in table_sizes])
    parts, values, distances = refined(sets, terms, parts, combiner.separations)
    total = total + np.bincount(terms.items, distances, len(order))
    state = _joined([part.solved.state(width, own) for part, own in zip(parts, _by_batch(values.total(), terms))])
    if not values.status.error.max() <= sets.settings.tol:
        worst = _worst_of_items(sets, terms, values)
        # The infinite values of problems without a plan, or with one that overflows, may have cancelled.
        is_lost = worst.infeasible | (np.isinf(worst.error) & np.isnan(total))
        mark_infeasible(state[: len(terms.items)], is_lost[terms.items])
        total, converged = np.where(is_lost, math.inf, total), report(sets.settings, worst, sets.batch)
    own = _split(state, [len(family.slots) for family in terms.families])
    states = [_in_table(rows, family.slots, size) for rows, family, size in zip(own, terms.families, table_sizes)]
    return Compared(total, converged, order, states)


def _joined(parts: list[ArrayOrTensor]) -> ArrayOrTensor:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if set(map(type, parts)) == {np.ndarray} else torch.cat(list(map(tensor_of, parts)))


def _split(rows: ArrayOrTensor, counts: list[int]) -> list[ArrayOrTensor]:
    return [rows[start:stop] for start, stop in itertools.pairwise(itertools.accumulate(counts, initial=0))]


def _by_batch(rows: ArrayOrTensor, terms: Terms) -> list[ArrayOrTensor]:
    return [rows] if len(terms.batches) == 1 else _split(rows, [len(pairs.rows) for pairs in terms.batches])


def _in_table(rows: ArrayOrTensor, slots: np.ndarray, size: int) -> ArrayOrTensor:
    if is_everything(slots, size):
        return rows
    held = tensor_of(rows)
    return held.new_zeros(size, *held.shape[1:]).index_copy_(0, to_index(slots, held), held)


def _worst_of_items(sets: Sets, terms: Terms, values: Values) -> Status:
    """For each item, the worst status among the solves that it rests on and that missed `tol`."""
    is_fine, ends = values.status.error <= sets.settings.tol, np.cumsum([len(own.slots) for own in terms.families])

    def worst(field: np.ndarray) -> np.ndarray:
        columns = [np.zeros((len(sets), 1), field.dtype)]
        for family, own in zip(terms.families, np.split(np.where(is_fine, field.dtype.type(0), field), ends)):
            table = np.zeros((family.sets.max() + 1, family.size), field.dtype)
            table.flat[family.slots] = own
            columns.append(table[family.sets])
        return np.hstack(columns).max(1)

    return Status(*map(worst, values.status))


class RestoredSets(NamedTuple):
    """Sets that have been compared."""

    sets: Sets
    order: np.ndarray
    terms: Terms
    parts: list[SolvedPairs]

    def _is_lost(self) -> np.ndarray:
        """Which comparisons belong to an item without a finite distance."""
        return np.concatenate([part.solved.duals.infeasible for part in self.parts])[: len(self.terms.items)]

    def total(self) -> Tensor:
        """The totals, differentiable to the order that each term's value is."""
        sets, terms, paid = self.sets, self.terms, paid_besides(self.sets, self.order)
        total = sets.members.weights.new_zeros(len(sets)) if paid is None else paid
        if not self.parts:
            return total
        distances = combined(terms, _joined([part.solved.readout().value() for part in self.parts]))
        if (excess := mass_term(sets, terms)) is not None:
            distances = distances + excess
        return total.index_add(
            0, to_index(terms.items, total), distances.masked_fill(from_host(self._is_lost(), total), 0)
        )

    def vjp(self, grad_output: np.ndarray, *, needs_weights: Sequence[bool], is_extended: bool) -> Pullback:
        """The gradient of `Σ grad_output·total`. That in the weights is like their table, if either side needs it."""
        sets, terms, seeds = self.sets, self.terms, self._seeds_besides(grad_output)
        in_members = torch.zeros_like(sets.members.weights) if any(needs_weights) else None
        if not self.parts:
            return Pullback(in_members, seeds)
        scales = np.where(self._is_lost(), 0.0, grad_output[terms.items])
        seeds += mass_term_vjp(sets, terms, scales, in_members)
        for (pairs, solved), own in zip(self.parts, _by_batch(combined_vjp(terms, scales), terms)):
            is_wanted = needs_weights[pairs.first.number] or needs_weights[pairs.second.number]
            pulled = solved.vjp(own, needs_weights=is_wanted, is_extended=is_extended)
            seeds += pulled.seeds
            if in_members is not None and pulled.weights is not None:
                slopes = pulled.weights.flatten(0, 1)
                own_bins = in_members if in_members.shape[1] == slopes.shape[1] else in_members[:, : slopes.shape[1]]
                own_bins.index_add_(0, to_index(pairs.rows.ravel(), slopes), slopes)
        return Pullback(in_members, seeds)

    def _seeds_besides(self, grad_output: np.ndarray) -> list[Seed]:
        sets = self.sets
        if not any(tensor is not None and tensor.requires_grad for tensor in (sets.pair_cost, *sets.prices)):
            return []
        with recording():
            paid = paid_besides(sets, self.order)
        assert paid is not None
        return [Seed(paid, from_host(grad_output, paid))]


def restore(sets: Sets, order: np.ndarray, states: Sequence[ArrayOrTensor]) -> RestoredSets:
    """What `compare` found, from its order and states."""
    combiner = _combiner(sets)
    terms = combiner.terms(order)
    state = _joined([take_rows(table, family.slots) for table, family in zip(states, terms.families)])
    own = _by_batch(state, terms)
    parts = [restore_pairs(sets.settings, combiner.builder, *batch) for batch in zip(terms.batches, own)]
    return RestoredSets(sets, order, terms, parts)

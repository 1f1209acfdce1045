"""The best order of one set against another. Plain tensors only: gradients are attached to the winner afterwards.

The dual objective of any potentials is a lower bound on a problem's value. So all candidates are solved roughly, and
only those that look best are finished, until the best are all finished.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import per_item, slices, take
from .._problem.dead_bins import dead_bins
from .._problem.outcome import Outcome
from .._problem.problem import Problem
from .._problem.survey import prepare
from .._solve.engine import Engine

# The tolerance of the rough solves. Their values are far closer, since the dual's error is of second order.
_ROUGH = 0.4
# Bins of the candidates that are solved at once.
_BINS_AT_ONCE = 2**19
# Finishing adds about this many times eps·error to a value. Rivals within that are finished too, which saves rounds.
_ROOM = 2.0


class Match(NamedTuple):
    """For each pair of sets, the best order and its solved problems, whose fields are `(sets, problems, ...)`.

    Attributes:
        order: `(sets, l)`.
        doubt: The worst error among the finished candidates, on which the choice rests.
        offset: What was taken out of the cost that the remaining fields, those of `Outcome`, belong to.
    """

    order: Tensor
    doubt: Tensor
    offset: Tensor
    potentials: Tensor
    value: Tensor
    error: Tensor
    iterations: Tensor
    infeasible: Tensor

    def outcome(self, offset: Tensor, eps: Tensor) -> Outcome:
        """The flat outcome, for the cost with another offset taken out."""
        own, potentials, value, *status = (field.flatten(0, 1) for field in self[2:])
        moved = own - offset
        return Outcome(potentials + (moved / (eps * potentials.shape[1]))[:, None, None], value + moved, *status)


class _Candidates:
    """Problems `(sets, count)`, each with a lower bound on its value that is exact once it is finished."""

    def __init__(self, engine: Engine, problem: Problem, shape: tuple[int, int]) -> None:
        self._engine = engine
        self._problem, self._survey = prepare(problem)
        dead, options = (dead_bins(problem) & (problem.weights > 0)).flatten(1).any(1), engine.options
        in_two_steps = not engine.exact and options.tol != 0 and options.max_iter is None and engine.tol < _ROUGH
        first = replace(engine, options=replace(options, tol=_ROUGH)) if in_two_steps else engine
        if dead.any():
            zeros = self._survey.offset.new_zeros(len(dead))
            self._outcome = Outcome(torch.zeros_like(problem.weights), zeros, zeros + math.inf, zeros.long(), dead)
            self._solve(first, ~dead, warm=False)
        else:
            self._outcome = first.run(self._problem, self._survey)
        self.finished = (self._outcome.infeasible | (first is engine)).view(shape)

    @property
    def values(self) -> Tensor:
        """The lower bounds; infinite where there is no plan."""
        values = self._outcome.value + self._survey.offset
        return values.masked_fill_(self._outcome.infeasible, math.inf).view_as(self.finished)

    @property
    def room(self) -> Tensor:
        """A guess at how much finishing would add to each value."""
        return (_ROOM * self._problem.eps * self._outcome.error).view_as(self.finished)

    def doubt(self) -> Tensor:
        """For each pair of sets, the worst error of a finished candidate that has a plan."""
        errors = self._outcome.error.masked_fill(self._outcome.infeasible, 0).view_as(self.finished)
        return errors.masked_fill_(~self.finished, 0).amax(1)

    def finish(self, wanted: Tensor) -> None:
        """Solve these to the full tolerance."""
        self._solve(self._engine, (wanted & ~self.finished).flatten(), warm=True)
        self.finished |= wanted

    def _solve(self, engine: Engine, mask: Tensor, *, warm: bool) -> None:
        index = mask.nonzero()[:, 0]
        if len(index):
            start = self._outcome.potentials[index] if warm else None
            for whole, part in zip(
                self._outcome, engine.run(self._problem.take(index), self._survey.take(index), start)
            ):
                whole[index] = part

    def match(self, order: Tensor, winners: Tensor) -> Match:
        """The match whose problems are the candidates `winners` `(sets, problems)` of each pair of sets."""
        sets, count = self.finished.shape
        index = winners + count * torch.arange(sets, device=winners.device)[:, None]
        return Match(order, self.doubt(), *(field[index] for field in (self._survey.offset, *self._outcome)))


Matcher = Callable[[Engine, Problem], Match]


def in_parts(match: Matcher, engine: Engine, problem: Problem) -> list[Tensor]:
    """`match` on a few pairs of sets at a time. The weights of `problem` are `(sets, 2l, n)`: P's, then Q's."""
    parts = slices(len(problem), _BINS_AT_ONCE // (problem.weights[0].numel() * problem.weights.shape[1] // 2))
    return [torch.cat(results) for results in zip(*(match(engine, problem.take(part)) for part in parts))]


def assign_members(engine: Engine, problem: Problem) -> Match:
    """For a cost that splits: a linear assignment on the `l × l` table of two-marginal values."""
    first, second = problem.weights.chunk(2, 1)
    sets, members, bins = first.shape
    weights = torch.stack(torch.broadcast_tensors(first[:, :, None], second[:, None]), 3).view(-1, 2, bins)
    rows = torch.arange(sets, device=first.device)
    table = _Candidates(engine, _repeated(problem, rows.repeat_interleave(members**2), weights), (sets, members**2))
    starts = members * torch.arange(members, device=first.device)
    order, unsettled = torch.empty_like(rows)[:, None].repeat(1, members), rows
    while len(unsettled):
        order[unsettled] = _assignments(table.values[unsettled].view(-1, members, members))
        chosen = torch.zeros_like(table.finished).scatter_(1, starts + order, True)
        unsettled = (chosen & ~table.finished).any(1).nonzero()[:, 0]
        if len(unsettled):
            table.finish(chosen | _rivals(table, order))
    return table.match(order, starts + order)


def _rivals(table: _Candidates, order: Tensor) -> Tensor:
    """The pairs that a swap of two members would bring in, if the chosen ones turn out dearer than they look."""
    sets, members = order.shape
    columns = order[:, None].expand(-1, members, -1)
    values, room = (field.view(sets, members, members).gather(2, columns) for field in (table.values, table.room))
    excess = values - (values + room).diagonal(dim1=1, dim2=2)[:, :, None]
    close = excess + excess.mT < 0
    return torch.zeros_like(close).scatter_(2, columns, close).flatten(1)


def _assignments(tables: Tensor) -> Tensor:
    from scipy.optimize import linear_sum_assignment  # Slow to import, and only needed here.

    orders = []
    for table in tables.cpu().numpy():
        try:
            orders.append(linear_sum_assignment(table)[1])
        except ValueError:
            # Every order has an infeasible pair. Take one with the fewest; solving it reports the cause.
            orders.append(linear_sum_assignment(np.isinf(table))[1])
    return torch.from_numpy(np.stack(orders)).to(tables.device)


def try_permutations(debias: bool, engine: Engine, problem: Problem) -> Match:
    """For a coupled cost: the least over all `l!` orders. With `debias`, `V(αQ, αQ)/2` is subtracted from each."""
    first, second = problem.weights.chunk(2, 1)
    sets, members, _ = first.shape
    rows = torch.arange(sets, device=first.device)
    orders = torch.tensor(list(itertools.permutations(range(members))), device=first.device)
    best, doubt = first.new_full((sets,), math.inf), first.new_zeros(sets)
    match: Match | None = None
    per_order = sets * max(problem.weights[0].numel(), problem.cost.tensors[0][0].numel() // 8)
    for part in orders.split(max(_BINS_AT_ONCE // per_order, 1)):
        permuted, owners, shape = second[:, part], rows.repeat_interleave(len(part)), (sets, len(part))
        weights = torch.cat([first[:, None].expand_as(permuted), permuted], 2).flatten(0, 1)
        table, bias = _Candidates(engine, _repeated(problem, owners, weights), shape), first.new_zeros(shape)
        if debias:
            own = _Candidates(engine, _repeated(problem, owners, permuted.repeat(1, 1, 2, 1).flatten(0, 1)), shape)
            own.finish(~own.finished)
            bias, doubt = own.values.nan_to_num(posinf=0) / 2, doubt.maximum(own.doubt())
        while True:
            scores = table.values - bias
            least, index = scores.min(1)
            unsettled = (least < best) & ~table.finished[rows, index]
            if not unsettled.any():
                break
            table.finish(
                unsettled[:, None] & (scores <= (least + table.room[rows, index].nan_to_num(posinf=0))[:, None])
            )
        found = table.match(part[index], index[:, None])
        match = Match(*(torch.where(per_item(least < best, new), new, old) for new, old in zip(found, match or found)))
        best, doubt = best.minimum(least), doubt.maximum(found.doubt)
    assert match is not None
    return match._replace(doubt=doubt)


def _repeated(problem: Problem, owners: Tensor, weights: Tensor) -> Problem:
    """Problems with these weights, each under the cost and eps of its owner."""
    return problem.rebuilder()(weights, *(take(tensor, owners) for tensor in problem.tensors[1:]))

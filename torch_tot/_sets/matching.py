"""The best order of one set against another. Plain tensors only: gradients are attached to the winner afterwards.

The dual objective of any potentials is a lower bound on a problem's value. So all candidates are solved roughly, and
only those that look best are finished, until the best are all finished.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import slices
from .._costs.problem import Problem, survey
from .._solve.engine import Engine

# The tolerance of the rough solves. Their values are far closer, since the dual's error is of second order.
_ROUGH = 0.1
# Bins of the candidates that are solved at once.
_BINS_AT_ONCE = 2**19
# A candidate whose lower bound is within this share of the best may be finished in the same round, to save rounds.
_CLOSE = 0.02


class _Candidates:
    """Problems `(sets, count)`, each with a lower bound on its value that is exact once it is finished."""

    def __init__(self, engine: Engine, problem: Problem, shape: tuple[int, int]) -> None:
        self._engine = engine
        self._problem, self._survey = survey(problem)
        self.potentials = torch.zeros_like(problem.weights)
        self.finished = (self._survey.dead >= 0).view(shape)
        self.values = torch.full(shape, math.inf, dtype=problem.weights.dtype, device=problem.weights.device)
        self.errors = torch.zeros_like(self.values)
        options = engine.options
        self._in_two_steps = not engine.exact and options.tol != 0 and options.max_iter is None and engine.tol < _ROUGH
        self._solve(
            replace(engine, options=replace(options, tol=_ROUGH)) if self._in_two_steps else engine,
            ~self.finished,
            False,
        )

    def finish(self, wanted: Tensor) -> None:
        """Solve these to the full tolerance."""
        self._solve(self._engine, wanted & ~self.finished, True)

    def _solve(self, engine: Engine, mask: Tensor, warm: bool) -> None:
        index = mask.flatten().nonzero()[:, 0]
        if len(index):
            found = self._survey.take(index)
            outcome = engine.run(self._problem.take(index), found, self.potentials[index] if warm else None)
            self.potentials[index] = outcome.potentials
            self.values.view(-1)[index] = (outcome.value + found.offset).masked_fill(outcome.infeasible, math.inf)
            self.errors.view(-1)[index] = outcome.error.masked_fill(outcome.infeasible, 0)
            self.finished.view(-1)[index] = outcome.infeasible | (engine is self._engine)

    def in_cost_units(self, index: Tensor) -> Tensor:
        """The potentials of some candidates, for the cost as it was given."""
        potentials, problem = self.potentials[index], self._problem.take(index)
        return potentials * problem.eps[:, None, None] + self._survey.offset[index, None, None] / potentials.shape[1]


Matcher = Callable[[Engine, Problem], tuple[Tensor, Tensor, Tensor]]


def in_parts(match: Matcher, engine: Engine, problem: Problem) -> list[Tensor]:
    """`match` on a few pairs of sets at a time. The weights of `problem` are `(sets, 2l, n)`: P's, then Q's.

    Returns:
        The order `(sets, l)`, the winners' potentials `(sets, 2l, n)`, and the worst error among the finished
        candidates, on which the choice rests.
    """
    parts = slices(len(problem), _BINS_AT_ONCE // (problem.weights[0].numel() * problem.weights.shape[1] // 2))
    return [torch.cat(results) for results in zip(*(match(engine, problem.take(part)) for part in parts))]


def assign_members(engine: Engine, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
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
        table.finish(chosen)
    potentials = table.in_cost_units((rows[:, None] * members**2 + starts + order).flatten())
    errors = table.errors.masked_fill(~table.finished, 0).amax(1)
    return order, potentials.view(sets, members, 2, bins).transpose(1, 2).flatten(1, 2), errors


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


def try_permutations(debias: bool, engine: Engine, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """For a coupled cost: the least over all `l!` orders. With `debias`, `V(αQ, αQ)/2` is subtracted from each."""
    first, second = problem.weights.chunk(2, 1)
    sets, members, _ = first.shape
    rows = torch.arange(sets, device=first.device)
    orders = torch.tensor(list(itertools.permutations(range(members))), device=first.device)
    best, errors = first.new_full((sets,), math.inf), first.new_zeros(sets)
    order, potentials = orders[:1].repeat(sets, 1), torch.zeros_like(problem.weights)
    per_order = sets * max(problem.weights[0].numel(), problem.cost.tensors[0][0].numel() // 8)
    for part in orders.split(max(_BINS_AT_ONCE // per_order, 1)):
        permuted, owners, shape = second[:, part], rows.repeat_interleave(len(part)), (sets, len(part))
        weights = torch.cat([first[:, None].expand_as(permuted), permuted], 2).flatten(0, 1)
        table, bias = _Candidates(engine, _repeated(problem, owners, weights), shape), first.new_zeros(shape)
        if debias:
            own = _Candidates(engine, _repeated(problem, owners, permuted.repeat(1, 1, 2, 1).flatten(0, 1)), shape)
            own.finish(~own.finished)
            bias, errors = own.values.nan_to_num(posinf=0) / 2, errors.maximum(own.errors.amax(1))
        while True:
            scores = table.values - bias
            least, index = scores.min(1)
            unsettled = (least < best) & ~table.finished[rows, index]
            if not unsettled.any():
                break
            table.finish(unsettled[:, None] & (scores <= (least + _CLOSE * least.abs())[:, None]))
        errors = errors.maximum(table.errors.masked_fill(~table.finished, 0).amax(1))
        better = least < best
        best[better], order[better] = least[better], part[index[better]]
        potentials[better] = table.in_cost_units(rows * len(part) + index)[better]
    return order, potentials, errors


def _repeated(problem: Problem, owners: Tensor, weights: Tensor) -> Problem:
    """Problems with these weights, each under the cost and eps of its owner."""
    return problem.rebuilder()(weights, *(t if len(t) == 1 else t[owners] for t in problem.tensors[1:]))

"""The distances between members."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_host
from ..engine import Engine, Found, Status
from ..evaluate import evaluate, evaluate_nothing
from .grounds import Ground
from .members import Members, Pairs, joined, select


class Solved(NamedTuple):
    """The `value` of each of some problems, and how its solve ended."""

    value: Tensor
    status: Status


class SelfTerms(NamedTuple):
    """Each member of the two sides against itself."""

    first: Solved
    second: Solved


class Total(NamedTuple):
    """For each item: the distance before its root, the order, and the worst `Status` of a solve that missed `tol`."""

    distance: Tensor
    order: Tensor
    error: Tensor
    iterations: Tensor
    infeasible: Tensor


def solve_pairs(engine: Engine, ground: Ground, pairs: Pairs, found: Found | None = None) -> Solved:
    """The values inside the autograd graph, of problems that may already have been solved."""
    if len(pairs.first_rows):
        evaluated = evaluate(engine, *ground.surveyed(pairs), pairs.describe, found=found)
    else:
        evaluated = evaluate_nothing(ground.posed(ground.cost(pairs), pairs.weights(), pairs.first_rows))
    return Solved(evaluated.value, evaluated.status)


def solve_self_terms(
    engine: Engine, ground: Ground, first: Members, second: Members, found: Found | None = None
) -> SelfTerms:
    """A member that many items share is solved once. Sides on the same bins make one batch, which may be `found`."""
    if not ground.shares_bins:
        return SelfTerms(*(solve_pairs(engine, ground, members.against_themselves()) for members in (first, second)))
    value, status = solve_pairs(engine, ground, joined(first, second).against_themselves(), found)
    parts = [field.split([len(first), len(second)]) for field in (value, *status)]
    return SelfTerms(*(Solved(own, Status(*fields)) for own, *fields in zip(*parts)))


def debiased(ground: Ground, pairs: Pairs, values: Tensor, own: SelfTerms) -> Tensor:
    """`V(p, q) − V(p, p)/2 − V(q, q)/2`, with the term for unequal mass."""
    biases = select(own.first.value, pairs.first_rows) + select(own.second.value, pairs.second_rows)
    distances = torch.add(values, biases, alpha=-0.5)
    if ground.has_rho:
        masses = [
            select(m.weights.sum(1), rows)
            for m, rows in ((pairs.first, pairs.first_rows), (pairs.second, pairs.second_rows))
        ]
        distances = (
            distances + ground.eps_of(pairs.first.settings[pairs.first_rows]) / 2 * (masses[0] - masses[1]).square()
        )
    return zero_where(are_equal(pairs), distances)


def are_equal(pairs: Pairs) -> Tensor | None:
    """Which pairs are one histogram twice, on the same points; `None` if none is."""
    first, second = pairs.first, pairs.second
    if first.weights.shape[1] != second.weights.shape[1]:
        return None
    equal = _equal_rows(first.weights, pairs.first_rows, second.weights, pairs.second_rows)
    if (
        first.points is not None
        and second.points is not None
        and first.clouds is not None
        and second.clouds is not None
    ):
        equal &= _equal_rows(
            first.points, first.clouds[pairs.first_rows], second.points, second.clouds[pairs.second_rows]
        )
    return equal if equal.any() else None


def zero_where(equal: Tensor | None, distances: Tensor) -> Tensor:
    """Equal things must give exactly 0 under a root, whatever their three solves rounded to."""
    return distances if equal is None else distances - torch.where(equal & distances.isfinite(), distances, 0).detach()


def _equal_rows(first: Tensor, first_rows: np.ndarray, second: Tensor, second_rows: np.ndarray) -> Tensor:
    if len(first) == len(second) == 1:
        return (first == second).all().expand(len(first_rows)).clone()
    return (select(first.detach(), first_rows) == select(second.detach(), second_rows)).flatten(1).all(1)


def total_of(engine: Engine, distances: Tensor, order: np.ndarray, behind: list[tuple[Status, np.ndarray]]) -> Total:
    """The result of a batch. Each part of what is `behind` it has the rows `(items, k)` of its problems, or -1."""
    zeros = torch.zeros_like(distances)
    worst = Status(zeros, torch.zeros_like(zeros, dtype=torch.int64), torch.zeros_like(zeros, dtype=torch.bool))
    for status, rows in behind:
        if len(status.error) and not to_host(status.error).max() <= engine.tol:
            index = torch.from_numpy(rows).to(zeros.device)
            is_fine = (status.error <= engine.tol)[index] | (index < 0)
            worst = Status(
                *map(torch.maximum, worst, (field[index].masked_fill(is_fine, 0).amax(1) for field in status))
            )
            # The infinite values of problems without a plan, or with one that overflows, may have cancelled.
            if (is_lost := worst.infeasible | (worst.error.isinf() & distances.isnan())).any():
                distances = distances.masked_fill(is_lost, math.inf)
    return Total(distances, torch.from_numpy(order).to(zeros.device), *worst)

"""The potentials of a `BlockTreeCost` cost, found block by block until the whole plan meets the tolerance.

Each block is fitted exactly at its upper axis, so that the plan is a Markov chain from the roots down. What a block
misses at a lower axis then shows, in part, at every axis below.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.logspace import is_zero, safe_log
from .._base.tensors import pack, to_host, unpack
from .._costs.block_tree import BlockTreeCost
from .._problem.centering import Centred
from .._problem.duals import Duals
from .._problem.problem import Problem
from .selection import Settings, select

# Errors add up down a chain like a random walk, until the plans blur them. The first try allows for so many steps.
_REMEMBERED = 16
# A later try aims at this share of the tolerance, and there are at most so many.
_AIM, _TRIES = 0.5, 4
# A block that misses its upper axis by fewer roundings is left as it is, since a large eps would magnify them.
_NOISE = 32


class BlockDuals(NamedTuple):
    """The outcome of each group, and for each item the `error` of its whole plan."""

    duals: list[Duals]
    error: np.ndarray


class Blocks:
    """A problem whose cost is `BlockTreeCost`, on plain tensors, with each group's centred problems."""

    def __init__(self, settings: Settings, whole: Problem, parts: Sequence[Centred], *, extends: bool) -> None:
        assert isinstance(whole.cost, BlockTreeCost)
        self._settings, self._whole, self._cost, self._extends = settings, whole, whole.cost, extends
        self._parts, self._bounds = [part.problem for part in parts], [part.bounds for part in parts]
        self._backends = [select(settings, part.cost, part.weights.device) for part in self._parts]

    def solve(self, start: Tensor | None) -> BlockDuals:
        """Solve from the whole problem's potentials `start`, if there are any."""
        options, tol, limit = self._settings.options, self._settings.tol, self._settings.options.iteration_limit()
        share = tol / sum(math.sqrt(min(reach, _REMEMBERED)) for reach in self._cost.forest.reaches)
        is_alone = len(self._cost.forest.blocks) == 1
        share = 0 if options.tol == 0 else tol if is_alone else share
        solved = self._try(share, limit, [None] * len(self._parts) if start is None else self._divided(start))
        for _ in range(_TRIES):
            worst, spent = (self._largest(solved, field) for field in ("error", "iterations"))
            goes_on = (solved.error > tol) & (worst <= share) & (spent < limit)
            if share == 0 or not goes_on.any():
                break
            share = max(
                _AIM * tol * float((worst / solved.error)[goes_on].min()), torch.finfo(self._settings.precise).eps
            )
            again = self._try(share, limit - int(spent[goes_on].max()), [found.potentials for found in solved.duals])
            duals = [_continued(*pair, goes_on) for pair in zip(solved.duals, again.duals)]
            solved = BlockDuals(duals, np.where(goes_on, again.error, solved.error))
        return solved

    def _largest(self, solved: BlockDuals, field: str) -> np.ndarray:
        return np.hstack([getattr(found, field).reshape(len(self._whole), -1) for found in solved.duals]).max(1)

    def _divided(self, start: Tensor) -> list[Tensor | None]:
        shares = self._cost.block_potentials(self._whole.weights, self._whole.eps, start)
        starts: list[Tensor | None] = []
        for group, part, backend in zip(self._cost.groups, self._parts, self._backends):
            given = torch.stack([pack(shares[block]) for block in group.blocks], 1).flatten(0, 1)
            given = given.masked_fill(part.weights == 0, 0)
            # A poor start gathers constants along the tree. The mass of 1 decides their sum, and the rest is gauge.
            given = given - (given * part.weights).sum(-1, keepdim=True)
            if backend.needs_unit_mass:
                given = given - part.plan(given).log_mass()[:, None, None] / given.shape[1]
            starts.append(given)
        return starts

    def _try(self, tol: float, max_iter: int, starts: Sequence[Tensor | None]) -> BlockDuals:
        settings, device = self._settings.with_options(tol=tol, max_iter=max_iter), self._whole.weights.device
        duals = [
            select(settings, part.cost, device).solve(part, bounds, start, self._extends)
            for part, bounds, start in zip(self._parts, self._bounds, starts)
        ]
        if len(self._cost.forest.blocks) == 1:
            return BlockDuals(duals, duals[0].error)
        fitted = [found.potentials.clone() for found in duals]
        error = (self._propagate_marginals(duals, fitted) - self._whole.weights).abs_().sum((1, 2))
        spacing = torch.finfo(error.dtype).eps
        for k, (part, found) in enumerate(zip(self._parts, duals)):
            moved = ((fitted[k] - found.potentials).abs_() * part.weights).sum((1, 2), keepdim=True)
            is_moved = (moved > _NOISE * spacing) & moved.isfinite()
            duals[k] = found._replace(potentials=torch.where(is_moved, fitted[k], found.potentials))
            # Exponents as large as the potentials are rounded on the way to the plan.
            rounding = 2 * spacing * (1 + (found.potentials.abs() * part.weights).sum((1, 2)))
            error += rounding.view(len(error), -1).sum(1)
        solved = BlockDuals(duals, to_host(error.nan_to_num_(math.inf, math.inf)))
        return solved._replace(error=np.where(self._largest(solved, "error") < math.inf, solved.error, math.inf))

    def _propagate_marginals(self, duals: Sequence[Duals], fitted: Sequence[Tensor]) -> Tensor:
        """The whole plan's marginals, once the upper axes have the potentials that are written to `fitted`."""
        groups, blocks, marginals = self._cost.groups, self._cost.forest.blocks, self._whole.weights.clone()
        places = sorted((block, k, member) for k, g in enumerate(groups) for member, block in enumerate(g.blocks))
        propagations = [
            backend.propagation(part, len(group.blocks), found.potentials, own)
            for backend, part, group, found, own in zip(self._backends, self._parts, groups, duals, fitted)
        ]
        costs = self._cost.block_costs() if None in propagations else []
        for k, run in itertools.groupby(places, lambda place: place[1]):
            steps = [(index, blocks[index], member) for index, _, member in run]
            if (propagate := propagations[k]) is not None:
                route = [(member, b.axes.index(b.upper), b.upper, *b.lower) for _, b, member in steps]
                propagate(np.array(route, np.int64), marginals)
                continue
            for index, block, member in steps:
                cost, upper = costs[index], block.axes.index(block.upper)
                weights, potentials = (
                    unpack(groups[k].by_item(packed)[:, member], cost.sizes)
                    for packed in (self._parts[k].weights, fitted[k])
                )
                kernel = cost.log_kernel([h + safe_log(p) for h, p in zip(potentials, weights)], self._whole.eps)
                incoming = kernel.logsumexp(upper)
                potentials[upper][:] = torch.where(
                    is_zero(incoming) | (weights[upper] == 0), potentials[upper], -incoming
                )
                kernel.set(upper, potentials[upper] + safe_log(marginals[:, block.upper, : cost.sizes[upper]]))
                for axis in block.lower:
                    marginals[:, axis, : self._cost.sizes[axis]] = kernel.marginal((block.axes.index(axis),)).exp()
        return marginals


def _continued(before: Duals, after: Duals, goes_on: np.ndarray) -> Duals:
    """The later outcome for the items that went on."""
    stopped = np.flatnonzero(~goes_on.repeat(len(before.error) // len(goes_on)))
    after = after._replace(iterations=before.iterations + after.iterations)
    after.put(stopped, before.take(stopped))
    return after

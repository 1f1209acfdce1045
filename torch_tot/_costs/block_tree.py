"""A cost that is the sum of blocks which meet at single axes. Those of one shape are stacked into a batch."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.logspace import log_sum, safe_log
from .._base.recompute import recompute
from .._base.tensors import Shape, pack, unpack
from .._contraction.forest import Forest
from .._contraction.messages import spread_over
from .._problem.cost import Cost, Interval, LogKernel
from .._problem.plan import Plan
from .._problem.problem import Problem
from .._problem.reweighting import STEEPEST
from .block_tree_kernel import BlockTreeKernel
from .clouds import refuse_bad_points


class Stack(NamedTuple):
    """Some `blocks` of a forest with the `structure` of one cost, and its tensors `(batch or 1, blocks or 1, ...)`."""

    structure: Cost
    blocks: Sequence[int]
    tensors: Sequence[Tensor]


class Group(NamedTuple):
    """A `Stack` without its tensors, which are in the whole cost's `span`. `axes` has a row for each block."""

    structure: Cost
    blocks: Sequence[int]
    span: slice
    axes: np.ndarray

    def gather(self, packed: Tensor) -> Tensor:
        """Vectors over the whole problem's axes, as those of a flat batch in which each item's blocks are adjacent."""
        longest = max(self.structure.sizes)
        rows = packed[..., :longest].index_select(1, self._index(packed))
        return rows.reshape(len(packed) * len(self.blocks), self.axes.shape[1], longest)

    def added_to(self, packed: Tensor, flat: Tensor) -> Tensor:
        """The transpose of `gather`, plus `packed`."""
        rows = flat.reshape(len(packed), self.axes.size, flat.shape[-1])
        padded = torch.nn.functional.pad(rows, (0, packed.shape[-1] - flat.shape[-1]))
        return packed.index_add(1, self._index(packed), padded)

    def by_item(self, flat: Tensor) -> Tensor:
        """A flat batch as `(items, blocks, ...)`; `(1, 1, ...)` if all share it."""
        return flat[None] if len(flat) == 1 else flat.unflatten(0, (len(flat) // len(self.blocks), len(self.blocks)))

    def part_of(self, whole: Problem) -> Problem:
        """The blocks' own problems, as a flat batch."""
        count = len(whole), len(self.blocks)
        tensors = [
            t.squeeze(0) if t.shape[:2] == (1, 1) else t.expand(*count, *t.shape[2:]).flatten(0, 1)
            for t in whole.cost.tensors[self.span]
        ]
        eps = whole.eps if len(whole.eps) == 1 else whole.eps.repeat_interleave(len(self.blocks))
        return Problem(self.structure.with_tensors(tensors), self.gather(whole.weights), eps)

    def _index(self, like: Tensor) -> Tensor:
        return torch.from_numpy(self.axes.ravel()).to(like.device)


class BlockTreeCost(Cost):
    """Any blocks give exact reductions. To be surveyed and solved as one problem, all must be `PointCloud`."""

    gradients_per_item = True
    is_additive = False

    def __init__(self, sizes: Shape, forest: Forest, stacks: Sequence[Stack]) -> None:
        self.sizes, self.forest = sizes, forest
        self.tensors = tuple(tensor for stack in stacks for tensor in stack.tensors)
        self.scopes = [[()] * (tensor.ndim - 1) for tensor in self.tensors]
        spans = itertools.pairwise(itertools.accumulate((len(stack.tensors) for stack in stacks), initial=0))
        self.groups = [
            Group(cost.with_tensors(()), blocks, slice(*span), np.array([forest.blocks[k].axes for k in blocks]))
            for (cost, blocks, _), span in zip(stacks, spans)
        ]

    def block_costs(self) -> list[Cost]:
        """The cost of each block of the forest, over its own axes."""
        found: dict[int, Cost] = {}
        for group in self.groups:
            columns = [tensor.unbind(1) for tensor in self.tensors[group.span]]
            for member, block in enumerate(group.blocks):
                found[block] = group.structure.with_tensors([column[member % len(column)] for column in columns])
        return [found[block] for block in range(len(found))]

    def dense(self) -> Tensor:
        blocks, axes = zip(self.block_costs(), self.forest.blocks), range(len(self.sizes))
        total = reduce(torch.add, (spread_over(cost.dense(), block.axes, axes) for cost, block in blocks))
        return total.expand(len(total), *self.sizes)

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        return BlockTreeKernel(self.forest, self.block_costs(), logs, eps)

    def bounds(self, weights: Tensor, place: Callable[[int], str]) -> Interval:
        vectors, found = unpack(weights, self.sizes), []
        for cost, block in zip(self.block_costs(), self.forest.blocks):
            for axis, points in zip(block.axes, cost.tensors):
                refuse_bad_points(points, partial(_name_cloud, axis, place if len(points) > 1 else None))
            found.append(cost.bounds(pack([vectors[axis] for axis in block.axes]), place))
        return Interval(*(reduce(torch.add, ends) for ends in zip(*found)))

    def slopes(self, weights: Tensor, eps: Tensor, potentials: Tensor) -> list[Tensor]:
        costs, vectors = self.block_costs(), unpack(weights, self.sizes)
        own = self.block_potentials(weights, eps, potentials)
        found = [
            cost.slopes(pack([vectors[axis] for axis in block.axes]), eps, pack(shares))
            for cost, block, shares in zip(costs, self.forest.blocks, own)
        ]
        return [torch.stack(ends, 1) for group in self.groups for ends in zip(*(found[k] for k in group.blocks))]

    def paid(self, slopes: Sequence[Tensor]) -> list[Tensor]:
        terms = []
        for group in self.groups:
            joined = group.structure.with_tensors([tensor.flatten(1, 2) for tensor in self.tensors[group.span]])
            terms += joined.paid([slope.flatten(1, 2) for slope in slopes[group.span]])
        return terms

    def block_potentials(self, weights: Tensor, eps: Tensor, potentials: Tensor) -> list[list[Tensor]]:
        """For each block, the potentials on its axes whose plan is the whole plan's marginal there."""
        blocks, costs, vectors = self.forest.blocks, self.block_costs(), unpack(weights, self.sizes)
        totals = unpack(potentials, self.sizes)
        sent: dict[tuple[int, int], Tensor] = {}

        def own(index: int) -> list[Tensor]:
            return [totals[axis] - sent.get((index, axis), 0) for axis in blocks[index].axes]

        def send(index: int, axis: int) -> None:
            cost, axes = costs[index], blocks[index].axes
            given = pack([vectors[k] for k in axes]), pack(own(index)), eps, *cost.tensors
            message = partial(_message, cost.with_tensors(()), axes.index(axis))
            (sent[index, axis],) = recompute(message, *given, shared=len(given) - 2)
            totals[axis] = totals[axis] + sent[index, axis]

        for index in reversed(range(len(blocks))):
            send(index, blocks[index].upper)
        masses = {root: _log_mass(vectors[root], totals[root]) for root in self.forest.roots}
        for root, mass in masses.items():
            totals[root] = totals[root] + (sum(masses.values()) - mass)
        for index, block in enumerate(blocks):
            for axis in block.lower:
                send(index, axis)
        return list(map(own, range(len(blocks))))


def _message(
    structure: Cost, axis: int, weights: Tensor, potentials: Tensor, eps: Tensor, *own: Tensor
) -> list[Tensor]:
    """Through `Plan`, which keeps the derivative in the weights of empty bins."""
    return [-Plan(structure.with_tensors(own), weights, eps, potentials).c_transform(axis)]


def _log_mass(weights: Tensor, potentials: Tensor) -> Tensor:
    level = log_sum(potentials + safe_log(weights), -1).detach()[:, None]
    return level + (weights * (potentials - level).clamp(max=STEEPEST).exp()).sum(1, keepdim=True).log()


def _name_cloud(axis: int, place: Callable[[int], str] | None, item: int) -> str:
    return f"points[{axis}]{place(item) if place else ''}"

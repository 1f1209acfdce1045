"""Exact reductions over a forest of blocks, by messages that each block's own cost computes."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.logspace import log_sum
from .._base.recompute import recompute
from .._base.tensors import per_item
from .._contraction.forest import Forest
from .._contraction.tree import Scope, build_tree
from .._problem.cost import Cost, LogKernel
from .factor_graph import FactorGraph, FactorGraphLogKernel


class BlockTreeKernel(LogKernel):
    """The message from a block to one of its axes sums over all that lies behind the block."""

    def __init__(self, forest: Forest, costs: Sequence[Cost], logs: Sequence[Tensor], eps: Tensor) -> None:
        super().__init__(logs)
        self._forest, self._costs, self._eps = forest, costs, eps
        self._known: dict[tuple[int, int], Tensor] = {}

    def set(self, axis: int, logs: Tensor) -> None:
        super().set(axis, logs)
        stale = [(-1, axis)]
        for sender, source in stale:
            for block in self._forest.touching[source]:
                for onward in self._forest.blocks[block].axes if block != sender else ():
                    if onward != source and self._known.pop((block, onward), None) is not None:
                        stale.append((block, onward))

    def logsumexp(self, axis: int) -> Tensor:
        return self.arriving(axis) + self.other_trees([axis])

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        if len(axes) == 1:
            return self.logsumexp(axes[0]) + self.logs[axes[0]]
        spanned = self._forest.spanning(axes)
        check_tables(spanned, [logs.shape[1] for logs in self.logs], len(self.logs[0]))
        tables = [(kept, self._table(block, kept)) for block, kept in spanned.items()]
        logs = {axis: self.logs[axis] + self.arriving(axis, spanned) for axis in set(axes).union(*spanned.values())}
        joint = contracted(tables, logs, axes)
        return joint + per_item(self.other_trees(axes), joint)

    def arriving(self, axis: int, without: Collection[int] = ()) -> Tensor:
        """The sum of the messages to an axis, but for those from some blocks."""
        messages = [self._message(block, axis) for block in self._forest.touching[axis] if block not in without]
        return reduce(torch.add, messages) if messages else torch.zeros_like(self.logs[axis])

    def other_trees(self, axes: Sequence[int]) -> Tensor:
        """The logarithm `(batch, 1)` of the mass of the trees that hold none of these axes."""
        own, total = {self._forest.root_of[axis] for axis in axes}, torch.zeros_like(self.logs[0][:, :1])
        for root in self._forest.roots:
            if root not in own:
                total = total + log_sum(self.logs[root] + self.arriving(root), -1)[:, None]
        return total

    def _message(self, block: int, axis: int) -> Tensor:
        # An explicit stack, because a long chain is deeper than Python's recursion limit.
        forest, stack = self._forest, [(block, axis)]
        while (block, axis) not in self._known:
            sender, target = stack[-1]
            sources = [source for source in forest.blocks[sender].axes if source != target]
            needed = [(other, source) for source in sources for other in forest.touching[source] if other != sender]
            if missing := [key for key in needed if key not in self._known]:
                stack += missing
            else:
                self._known[stack.pop()] = self._table(sender, (target,))
        return self._known[block, axis]

    def _table(self, block: int, kept: Scope) -> Tensor:
        """The sum over the block's other axes and all behind them. The backward pass computes its distances again."""
        axes, cost = self._forest.blocks[block].axes, self._costs[block]
        logs = [
            torch.zeros_like(self.logs[axis]) if axis in kept else self.logs[axis] + self.arriving(axis, {block})
            for axis in axes
        ]
        reduction = partial(_reduced, cost.with_tensors(()), tuple(map(axes.index, kept)))
        return recompute(reduction, *logs, self._eps, *cost.tensors, shared=1 + len(cost.tensors))[0]


def _reduced(structure: Cost, kept: Scope, *tensors: Tensor) -> list[Tensor]:
    count = len(structure.sizes)
    return [structure.with_tensors(tensors[count + 1 :]).log_kernel(tensors[:count], tensors[count]).marginal(kept)]


def check_tables(spanned: Mapping[int, Scope], sizes: Sequence[int], batch: int) -> None:
    """Refuse a marginal whose way leads through blocks that are too large to write out."""
    entries = [0, *(batch * math.prod(sizes[axis] for axis in kept) for kept in spanned.values())]
    remedy = "Ask for axes that are nearer to each other"
    check_limit("work_entries", max(entries), "This marginal needs a tensor of {} entries on the way", remedy)
    check_limit("dense_entries", sum(entries), "The plans between these axes have {} entries", remedy)


def contracted(tables: Sequence[tuple[Scope, Tensor]], logs: Mapping[int, Tensor], axes: Scope) -> Tensor:
    """The logarithm of the sum of `exp(⊕tables ⊕ logs)` over all of the axes of `logs` but `axes`."""
    rank = {axis: position for position, axis in enumerate(sorted(logs))}
    covered = set().union(*(scope for scope, _ in tables))
    tables = [*tables, *(((axis,), torch.zeros_like(logs[axis])) for axis in rank if axis not in covered)]
    sizes = tuple(logs[axis].shape[1] for axis in rank)
    scopes = tuple(tuple(rank[axis] for axis in scope) for scope, _ in tables)
    singles = tuple((position,) for position in range(len(sizes)))
    tree = build_tree(sizes, singles, scopes, singles)
    FactorGraph.check_size(tree, len(logs[axes[0]]))
    log_kernel = FactorGraphLogKernel(tree, [table for _, table in tables], [logs[axis] for axis in rank])
    return log_kernel.marginal(tuple(rank[axis] for axis in axes))

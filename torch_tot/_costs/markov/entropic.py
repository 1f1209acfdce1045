"""The plan of given potentials as a `MarkovPlan`, for every cost."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.logspace import exponents, safe_log
from ..._base.tensors import unpack
from ..._contraction.forest import Block, Forest, find_blocks
from ..._contraction.messages import Messages
from ..._contraction.tree import Scope, build_tree
from ..._problem.cost import Cost
from ..._problem.plan import empty_bin_logs
from ..._problem.problem import Problem
from ..block_tree import BlockTreeCost
from ..block_tree_kernel import BlockTreeKernel
from ..clouds import PointCloud
from ..dense import Dense
from ..factor_graph import FactorGraph
from .draws import draw_along_tree
from .grid import GridTransition
from .plan import MarkovPlan, one_block
from .transitions import CloudReader, CloudRows, CloudTransition, Rows


def entropic_plan(problem: Problem, potentials: Tensor, reader: CloudReader | None = None) -> MarkovPlan:
    """The same plan as `problem.plan(potentials)`."""
    cost, eps, reweighted = problem.cost, problem.eps, problem.reweighted(potentials)
    logs = unpack(reweighted + safe_log(problem.weights), cost.sizes)
    plan = _EntropicPlan(cost, logs, eps, reader)
    if problem.weights.requires_grad and torch.is_grad_enabled():
        constant, probes = problem.detach(), {}
        for axis, (weights, own) in enumerate(zip(unpack(problem.weights, cost.sizes), unpack(reweighted, cost.sizes))):
            if not weights.all():
                probed = [empty_bin_logs(weights, own) if k == axis else v.detach() for k, v in enumerate(logs)]
                probes[axis] = _EntropicPlan(constant.cost, probed, constant.eps, None)
        plan.probes = probes
    return plan


class _EntropicPlan(MarkovPlan):
    """`exp(⊕logs − cost/eps)`."""

    def __init__(self, cost: Cost, logs: Sequence[Tensor], eps: Tensor, reader: CloudReader | None) -> None:
        blocks, logs = _blocks_of(cost), list(logs)
        super().__init__(blocks.forest, cost.sizes)
        for axis, factor in blocks.on_one_axis:
            logs[axis] = logs[axis] + exponents(factor, eps)
        self._costs, self._eps, self._reader = blocks.costs, eps, reader
        self._kernel = BlockTreeKernel(blocks.forest, blocks.costs, logs, eps)

    def average(self, a: int, b: int, values: Tensor) -> Tensor:
        # No mean changes with a constant on an axis, but its gradient would keep a rounding in that direction. Where
        # the values are constant nothing else is left, and the adjoint system would report that it has no solution.
        levels = [logs.amax(1, keepdim=True) for logs in self._kernel.logs]
        levelled = [logs - (level - level.detach()) for logs, level in zip(self._kernel.logs, levels)]
        plan = copy.copy(self)
        plan._kernel = BlockTreeKernel(self.forest, self._costs, levelled, self._eps)
        return MarkovPlan.average(plan, a, b, values)

    def log_marginal(self, axis: int) -> Tensor:
        for block in self.forest.touching[axis]:
            if isinstance(self._costs[block], PointCloud):  # Its transition writes out less than its kernel does.
                (other,) = set(self.forest.blocks[block].axes) - {axis}
                return self._means(axis, other, torch.zeros_like(self._kernel.logs[other][..., None])).log_masses
        return self._kernel.marginal((axis,))

    def log_factors(self, block: int, source: int) -> Tensor:
        return self._kernel.logs[source] + self._kernel.arriving(source, {block}) + self._kernel.other_trees([source])

    def transition(self, block: int, source: int, target: int) -> Rows | GridTransition:
        cost, eps, axes = self._costs[block], self._eps, self.forest.blocks[block].axes
        logs, here, there = self._logs_below(block, source), axes.index(source), axes.index(target)
        if isinstance(cost, PointCloud):
            clouds = [points.to(eps.dtype) for points in cost.tensors]
            return CloudTransition(CloudRows(clouds[here], clouds[there], cost.power, eps, logs[there]), self._reader)
        if (profiles := cost.grid_profiles()) is not None:
            return GridTransition(profiles, eps, logs[there])
        if (matrices := cost.as_matrices()) is not None:
            return Rows(exponents, matrices.mT if here else matrices, [eps], logs[there])
        table = cost.log_kernel(logs, eps).marginal((min(here, there), max(here, there)))
        return Rows(lambda rows: rows, table.mT if here > there else table, [], torch.zeros_like(logs[there]))

    def draw_block(self, block: int, bins: Tensor, uniforms: Tensor) -> dict[int, Tensor]:
        own, cost = self.forest.blocks[block], self._costs[block]
        if len(own.axes) == 2:
            (lower,) = own.lower
            return {lower: self.transition(block, own.upper, lower).draw(bins, uniforms[..., lower])}
        if not isinstance(cost, FactorGraph):
            cost = _network(cost.sizes, [tuple(range(len(own.axes)))], [cost.dense()])
        leaves = [*self._logs_below(block, own.upper), *[exponents(tensor, self._eps) for tensor in cost.tensors]]
        messages, columns = Messages(cost.tree, leaves, logarithmic=True), uniforms[..., list(own.axes)]
        drawn = draw_along_tree(cost.tree, messages, own.axes.index(own.upper), bins, columns)
        return {axis: drawn[own.axes.index(axis)] for axis in own.lower}

    def _logs_below(self, block: int, source: int) -> list[Tensor]:
        """For each axis of a block, its vector with all that lies behind it; 0 for the `source`."""
        kernel = self._kernel
        return [
            torch.zeros_like(kernel.logs[axis])
            if axis == source
            else kernel.logs[axis] + kernel.arriving(axis, {block})
            for axis in self.forest.blocks[block].axes
        ]


class _Blocks(NamedTuple):
    """A cost as one for each block of a forest, and the factors that lie `on_one_axis`."""

    forest: Forest
    costs: Sequence[Cost]
    on_one_axis: Sequence[tuple[int, Tensor]] = ()


def _blocks_of(cost: Cost) -> _Blocks:
    if isinstance(cost, BlockTreeCost):
        return _Blocks(cost.forest, cost.block_costs())
    # A network whose axes are several variables each is a grid.
    if isinstance(cost, FactorGraph) and len(cost.tree.extents) == len(cost.sizes):
        scopes = cost.tree.leaves[cost.tree.axes :]
        forest = find_blocks(len(cost.sizes), scopes)
        if [len(block.axes) for block in forest.blocks] != [len(cost.sizes)]:
            alone = [(scope[0], tensor) for scope, tensor in zip(scopes, cost.tensors) if len(scope) == 1]
            return _Blocks(forest, [_cost_of(block, cost, scopes) for block in forest.blocks], alone)
    return _Blocks(one_block(len(cost.sizes)), [cost])


def _cost_of(block: Block, whole: Cost, scopes: Sequence[Scope]) -> Cost:
    tensors = [whole.tensors[factor] for factor in block.factors]
    if len(tensors) == 1:
        return Dense(tensors[0])
    own = [tuple(map(block.axes.index, scopes[factor])) for factor in block.factors]
    return _network([whole.sizes[axis] for axis in block.axes], own, tensors)


def _network(sizes: Sequence[int], scopes: Sequence[Scope], tensors: Sequence[Tensor]) -> FactorGraph:
    singles = tuple((axis,) for axis in range(len(sizes)))
    return FactorGraph(build_tree(tuple(sizes), singles, tuple(scopes), singles), tensors, ["cost"] * len(tensors))

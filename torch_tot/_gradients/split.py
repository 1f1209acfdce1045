"""The outputs of a problem that has split into blocks, from those of the blocks."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from .._base.logspace import safe_log
from .._base.tensors import along, sum_except, unpack
from .._costs.block_tree import BlockTreeCost
from .._costs.block_tree_kernel import check_tables, contracted
from .._costs.markov.plan import MarkovPlan
from .._costs.markov.sparse import SparsePlan, Tuples
from .._problem.problem import Problem
from .outputs import EntropicOutputs, Outputs
from .subgradients import ExactOutputs


class _SplitOutputs(Outputs):
    """`parts` belong to the groups of a `BlockTreeCost` cost. Factors on one axis are in `shifts`, or have `forbidden`
    bins.
    """

    def __init__(self, problem: Problem, parts: Sequence[Outputs], shifts: Tensor, forbidden: Tensor | None) -> None:
        super().__init__(problem)
        assert isinstance(problem.cost, BlockTreeCost)
        self._cost, self._parts, self._shifts, self._forbidden = problem.cost, parts, shifts, forbidden

    def value(self) -> Tensor:
        return self._total([part.value() for part in self._parts])

    def transport_cost(self) -> Tensor:
        return self._total([part.transport_cost() for part in self._parts])

    def potentials(self) -> Tensor:
        return self._packed(lambda part: part.potentials())

    def unreachable_bins(self) -> Tensor:
        unreachable = self._packed(lambda part: part.unreachable_bins().to(self.problem.weights.dtype)) > 0
        return unreachable if self._forbidden is None else unreachable | self._forbidden

    def _total(self, values: Sequence[Tensor]) -> Tensor:
        return reduce(torch.add, (flat.reshape(len(self.problem), -1).sum(1) for flat in values))

    def _packed(self, read: Callable[..., Tensor]) -> Tensor:
        # The shifts move no mass, but `autograd.grad` refuses a factor that is not in the graph.
        total = torch.zeros_like(self.problem.weights) + self._shifts[:, :0].sum()
        for group, part in zip(self._cost.groups, self._parts):
            total = group.added_to(total, read(part))
        return total


class EntropicSplitOutputs(_SplitOutputs, EntropicOutputs):
    """The whole plan is that of the sums of the blocks' potentials."""

    def solved(self) -> Tensor:
        return self._packed(lambda part: part.solved())

    def solved_for_logarithms(self) -> Tensor:
        return self._packed(lambda part: part.solved_for_logarithms())


class ExactSplitOutputs(_SplitOutputs):
    """The whole plan draws each block's lower axes from the block's own plan, given its upper one."""

    def markov_plan(self) -> MarkovPlan:
        found = {}
        for group, part in zip(self._cost.groups, self._parts):
            assert isinstance(part, ExactOutputs)
            sizes, cells, masses = part.tuples()
            for member, block in enumerate(group.blocks):
                found[block] = Tuples(sizes, group.by_item(cells)[:, member], group.by_item(masses)[:, member])
        tuples = [found[block] for block in range(len(found))]
        return SparsePlan(self._cost.forest, self._cost.sizes, self.problem.weights, tuples)

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        forest, sizes = self._cost.forest, self._cost.sizes
        spanned, logs = forest.spanning(axes), unpack(safe_log(self.problem.weights), sizes)
        check_tables(spanned, sizes, len(self.problem))
        vectors, tables = {axis: logs[axis] for axis in set(axes).union(*spanned.values())}, []
        for group, part in zip(self._cost.groups, self._parts):
            known: dict[tuple[int, ...], Sequence[Tensor]] = {}
            for member, index in enumerate(group.blocks):
                if index in spanned:
                    block, kept = forest.blocks[index], spanned[index]
                    own = tuple(map(block.axes.index, kept))
                    if own not in known:
                        known[own] = group.by_item(part.marginal(own)).unbind(1)
                    table = known[own][member]
                    if block.upper in kept:
                        given = sum_except(table, [kept.index(block.upper)])
                        table = table / along(given.masked_fill(given == 0, 1), kept.index(block.upper), len(kept))
                    tables.append((kept, safe_log(table)))
                    vectors |= {axis: torch.zeros_like(logs[axis]) for axis in kept if axis != block.upper}
        return (vectors[axes[0]] if len(axes) == 1 else contracted(tables, vectors, axes)).exp()

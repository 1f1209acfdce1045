"""A cost that is a sum of small tensors, contracted along a tree. It serves both factored costs and grids."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.logspace import exponents
from .._base.tensors import along
from .._contraction.messages import Messages, leaf_shape, spread_over
from .._contraction.total import broadcast_sum
from .._contraction.tree import Tree
from .._problem.cost import Cost, LogKernel


class FactorGraph(Cost):
    """One tensor per factor of `tree`, each `(batch or 1, *extents of its variables)`."""

    gradients_per_item = True

    def __init__(self, tree: Tree, tensors: Sequence[Tensor], names: Sequence[str]) -> None:
        self.tree, self._names = tree, names
        self.sizes = tuple(map(tree.entries, tree.leaves[: tree.axes]))
        self.tensors = tuple(tensors)
        axis_of = {scope[0]: (axis,) for axis, scope in enumerate(tree.leaves[: tree.axes]) if len(scope) == 1}
        self.scopes = [[axis_of.get(variable, ()) for variable in scope] for scope in tree.leaves[tree.axes :]]

    @staticmethod
    def check_size(tree: Tree, batch: int) -> None:
        """Refuse a network whose contraction would not fit."""
        check_limit(
            "work_entries",
            max(batch * tree.largest_message, tree.largest),
            "Contracting this cost needs a tensor of {} entries",
            "Use fewer bins, a smaller batch or, for factors, a sparser graph (a chain, a star or a cycle)",
        )

    def name(self, tensor: int) -> str:
        return self._names[tensor]

    def dense(self) -> Tensor:
        tree = self.tree
        terms = [spread_over(t, s, range(len(tree.extents))) for t, s in zip(self.tensors, tree.leaves[tree.axes :])]
        total = broadcast_sum(terms)
        return total.reshape(len(total), *self.sizes)

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        return FactorGraphLogKernel(self.tree, [exponents(tensor, eps) for tensor in self.tensors], logs)

    def is_symmetric(self) -> bool:
        tree, half = self.tree, len(self.tree.extents) // 2
        mirrored = all(len(scope) == 2 and scope[1] - scope[0] == half for scope in tree.leaves[tree.axes :])
        return mirrored and tree.axes == 2 and all(torch.equal(tensor, tensor.mT) for tensor in self.tensors)


class FactorGraphLogKernel(LogKernel):
    """The reductions of a network whose factors are given as their logarithms."""

    def __init__(self, tree: Tree, logits: Sequence[Tensor], logs: Sequence[Tensor]) -> None:
        super().__init__(logs)
        self._tree, self._logits = tree, logits
        leaves = [leaf_shape(tree, axis, vector) for axis, vector in enumerate(logs)]
        self._messages = Messages(tree, [*leaves, *logits], logarithmic=True)

    def set(self, axis: int, logs: Tensor) -> None:
        super().set(axis, logs)
        self._messages.set(axis, leaf_shape(self._tree, axis, logs))

    def logsumexp(self, axis: int) -> Tensor:
        return self._messages.into(axis).flatten(1).expand_as(self.logs[axis])

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        if len(axes) == 1:
            return self.logsumexp(axes[0]) + self.logs[axes[0]]
        joint = self._messages.joint(axes)
        joint = joint.reshape(len(joint), *(self.logs[axis].shape[1] for axis in axes))
        return joint + along(self.logs[axes[-1]], len(axes) - 1, len(axes))

    def tensor_marginals(self) -> list[Tensor]:
        return [self._messages.into(self._tree.axes + k) + logits for k, logits in enumerate(self._logits)]

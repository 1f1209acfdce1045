"""Messages along a contraction tree, kept until a leaf behind them changes, on plain numbers or on logarithms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.logspace import LogMatrix, log_matmul
from .._base.tensors import Shape
from .tree import Edge, Scope, Tree


@dataclass(frozen=True)
class _Layout:
    """A permutation of a batch of tensors' axes between two reshapes; `None` skips a step."""

    split: Shape | None
    order: Shape | None
    shape: Shape | None

    def __call__(self, tensor: Tensor) -> Tensor:
        if self.split is not None:
            tensor = tensor.reshape(tensor.shape[0], *self.split)
        if self.order is not None:
            tensor = tensor.permute(self.order)
        return tensor if self.shape is None else tensor.reshape(tensor.shape[0], *self.shape)


@dataclass(frozen=True)
class _Step:
    """One contraction of two tensors, as an elementwise product or as a matrix product."""

    swap: bool
    left: _Layout
    right: _Layout
    result: _Layout | None
    inner: bool


def _permutation(source: Sequence[int], target: Sequence[int]) -> Shape | None:
    return None if list(source) == list(target) else (0, *(1 + source.index(variable) for variable in target))


@lru_cache(maxsize=2**14)
def _compile(tree: Tree, first: Scope, second: Scope, out: Scope) -> _Step:
    def spread(scope: Scope, over: Sequence[int]) -> _Layout:
        shape = tuple(tree.extents[v] if v in scope else 1 for v in over)
        return _Layout(None, None, None if len(scope) == len(over) else shape)

    summed = [v for v in first if v not in out]
    if not summed:
        return _Step(False, spread(first, out), spread(second, out), None, False)
    swap = tree.entries(first) > tree.entries(second)
    if swap:
        first, second = second, first
    common = [v for v in first if v in second and v in out]
    rows, columns = [v for v in first if v not in second], [v for v in second if v not in first]
    lead = (tree.entries(common),) if common else ()
    left = _Layout(None, _permutation(first, common + rows + summed), (*lead, tree.entries(rows), tree.entries(summed)))
    right = _Layout(
        None, _permutation(second, common + summed + columns), (*lead, tree.entries(summed), tree.entries(columns))
    )
    made = common + rows + columns
    result = _Layout(tuple(tree.extents[v] for v in made), _permutation(made, out), None)
    return _Step(swap, left, right, result, bool(common) and not rows and not columns)


class Messages:
    """The message along an edge is the contraction of all the leaves behind it."""

    def __init__(self, tree: Tree, leaves: Sequence[Tensor], *, logarithmic: bool) -> None:
        self._tree, self._logarithmic = tree, logarithmic
        self._known: dict[Edge, Tensor] = {(leaf, tree.neighbours[leaf][0]): t for leaf, t in enumerate(leaves)}
        # Messages that keep further variables, for marginals of several axes.
        self._wide: dict[tuple[Edge, Scope], Tensor] = {}
        self._matrices: dict[tuple[int, _Layout, int], LogMatrix] = {}

    def set(self, leaf: int, tensor: Tensor) -> None:
        """Replace a marginal's leaf, and forget the messages that it went into."""
        neighbours = self._tree.neighbours
        stack = [(leaf, neighbours[leaf][0])]
        self._known[stack[0]] = tensor
        self._wide.clear()
        while stack:
            source, node = stack.pop()
            for other in neighbours[node]:
                if other != source and self._known.pop((node, other), None) is not None:
                    stack.append((node, other))

    def into(self, leaf: int) -> Tensor:
        """The contraction of all other leaves, over this leaf's variables."""
        return self._along((self._tree.neighbours[leaf][0], leaf))

    def joint(self, axes: Sequence[int]) -> Tensor:
        """The contraction of all leaves but the last of these marginals, over the variables of all of them."""
        tree, root = self._tree, axes[-1]
        toward, walk = {}, [(root, tree.neighbours[root][0])]
        for parent, node in walk:
            toward[node] = parent
            walk.extend((node, other) for other in tree.neighbours[node] if other != parent)
        kept: dict[int, set[int]] = {}
        for node in axes[:-1]:
            variables = tree.leaves[node]
            while node != root:
                kept.setdefault(node, set()).update(variables)
                node = toward[node]
        scopes = {node: tuple(sorted(extra.union(tree.shared[node, toward[node]]))) for node, extra in kept.items()}
        size = len(self._known[root, walk[0][1]]) * max(map(tree.entries, scopes.values()))
        check_limit("work_entries", size, "This marginal needs a tensor of {} entries on the way", "Ask for fewer axes")

        def message(node: int) -> tuple[int, Scope, Tensor]:
            edge = node, toward[node]
            scope = scopes.get(node, tree.shared[edge])
            return node, scope, self._along(edge) if scope == tree.shared[edge] else self._wide[edge, scope]

        for parent, node in reversed(walk):
            key = (node, parent), scopes.get(node, ())
            if node in scopes and key[1] != tree.shared[key[0]] and key not in self._wide:
                first, second = (message(other) for other in tree.neighbours[node] if other != parent)
                self._wide[key] = self._contract(first, second, scopes[node])
        return message(walk[0][1])[2]

    def _along(self, target: Edge) -> Tensor:
        # An explicit stack, because a long chain is deeper than Python's recursion limit.
        tree, known, stack = self._tree, self._known, [target]
        while target not in known:
            node, onward = edge = stack[-1]
            a, b = [(other, node) for other in tree.neighbours[node] if other != onward]
            if a not in known:
                stack.append(a)
            elif b not in known:
                stack.append(b)
            else:
                operands = (a[0], tree.shared[a], known[a]), (b[0], tree.shared[b], known[b])
                known[stack.pop()] = self._contract(*operands, tree.shared[edge])
        return known[target]

    def _contract(self, first: tuple[int, Scope, Tensor], second: tuple[int, Scope, Tensor], out: Scope) -> Tensor:
        step = _compile(self._tree, first[1], second[1], out)
        if step.swap:
            first, second = second, first
        if step.result is None:
            return (torch.add if self._logarithmic else torch.mul)(step.left(first[2]), step.right(second[2]))
        if self._logarithmic:
            return step.result(log_matmul(self._matrix(first, step.left, -1), self._matrix(second, step.right, -2)))
        left, right = step.left(first[2]), step.right(second[2])
        if step.inner:
            return step.result((left[..., 0, :] * right[..., 0]).sum(-1))
        return step.result(left @ (right[0] if right.shape[0] == 1 and right.ndim == 3 else right))

    def _matrix(self, operand: tuple[int, Scope, Tensor], layout: _Layout, summed: int) -> LogMatrix:
        node, _, tensor = operand
        if not self._tree.axes <= node < len(self._tree.leaves):
            return LogMatrix(layout(tensor), summed)
        if (node, layout, summed) not in self._matrices:
            self._matrices[node, layout, summed] = LogMatrix(layout(tensor), summed)
        return self._matrices[node, layout, summed]


def leaf_shape(tree: Tree, leaf: int, vector: Tensor) -> Tensor:
    """A batch of vectors over a marginal's bins, as a tensor over its variables."""
    scope = tree.leaves[leaf]
    return vector if len(scope) == 1 else vector.unflatten(1, [tree.extents[variable] for variable in scope])


def spread_over(tensor: Tensor, scope: Sequence[int], over: Sequence[int]) -> Tensor:
    """A batch of tensors over `scope`, shaped to broadcast over the variables `over`; both are increasing."""
    extents = dict(zip(scope, tensor.shape[1:]))
    return tensor.reshape(len(tensor), *(extents.get(variable, 1) for variable in over))

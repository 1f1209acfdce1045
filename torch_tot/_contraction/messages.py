"""Messages along a contraction tree, kept until a leaf behind them changes, on plain numbers or on logarithms."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.logspace import LogMatrix, log_matmul
from .step import Layout, Step, compile_step
from .tree import Edge, Scope, Tree, build_tree


@lru_cache(maxsize=256)
def _recipes(tree: Tree) -> dict[Edge, tuple[Edge, Edge, Step]]:
    """For each message out of an inner node, the two that it is made from and how."""
    recipes = {}
    for (node, onward), scope in tree.shared.items():
        if node >= len(tree.leaves):
            a, b = [(other, node) for other in tree.neighbours[node] if other != onward]
            recipes[node, onward] = a, b, compile_step(tree, tree.shared[a], tree.shared[b], scope)
    return recipes


def _tree_toward(tree: Tree, wanted: Scope) -> Tree:
    """The same network with a last leaf over `wanted`, which sums out all other variables before it meets that one."""
    others = tuple((variable,) for variable in range(len(tree.extents)) if variable not in wanted)
    return build_tree(tree.extents, tree.leaves[: tree.axes], (*tree.leaves[tree.axes :], wanted), others)


class Messages:
    """The message along an edge is the contraction of all the leaves behind it."""

    def __init__(self, tree: Tree, leaves: Sequence[Tensor], *, logarithmic: bool) -> None:
        self._tree, self._logarithmic, self._recipes = tree, logarithmic, _recipes(tree)
        self._known: dict[Edge, Tensor] = {(leaf, tree.neighbours[leaf][0]): t for leaf, t in enumerate(leaves)}
        # Messages that keep further variables, for marginals of several axes.
        self._wide: dict[tuple[Edge, Scope], Tensor] = {}
        self._matrices: dict[tuple[int, Layout, int], LogMatrix] = {}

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
        return self.along((self._tree.neighbours[leaf][0], leaf))

    def largest(self) -> Tensor:
        """Per problem, the largest entry of any message to or from the marginals and between inner nodes."""
        batch = max(len(self.into(leaf)) for leaf in range(self._tree.axes))
        factors = range(self._tree.axes, len(self._tree.leaves))
        flat = [t.reshape(len(t), -1) for (sender, _), t in self._known.items() if sender not in factors]
        return torch.cat([row if len(row) == batch else row.expand(batch, -1) for row in flat], 1).amax(1)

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
        carried = max(map(tree.entries, scopes.values()))
        wanted = tuple(sorted(variable for axis in axes for variable in tree.leaves[axis]))
        # Carrying the variables along this tree reuses its messages, but round a cycle it makes them wider.
        other = _tree_toward(tree, wanted) if carried > max(tree.largest, tree.entries(wanted)) else None
        size = len(self._leaf(root)) * min(carried, carried if other is None else other.largest)
        check_limit("work_entries", size, "This marginal needs a tensor of {} entries on the way", "Ask for fewer axes")
        if other is not None and other.largest < carried:
            leaves = [self._leaf(leaf) for leaf in range(len(tree.leaves))]
            leaves[root] = torch.full_like(leaves[root], 0 if self._logarithmic else 1)
            return Messages(other, leaves, logarithmic=self._logarithmic).into(len(leaves))

        def scope_of(node: int) -> Scope:
            return scopes.get(node, tree.shared[node, toward[node]])

        def message(node: int) -> Tensor:
            edge, scope = (node, toward[node]), scope_of(node)
            return self.along(edge) if scope == tree.shared[edge] else self._wide[edge, scope]

        for parent, node in reversed(walk):
            key = (node, parent), scope_of(node)
            if key[1] != tree.shared[key[0]] and key not in self._wide:
                a, b = (other for other in tree.neighbours[node] if other != parent)
                step = compile_step(tree, scope_of(a), scope_of(b), key[1])
                self._wide[key] = self._contract(step, (a, message(a)), (b, message(b)))
        return message(walk[0][1])

    def _leaf(self, leaf: int) -> Tensor:
        return self._known[leaf, self._tree.neighbours[leaf][0]]

    def along(self, target: Edge) -> Tensor:
        """The message along an edge, over the variables that its two sides share."""
        # An explicit stack, because a long chain is deeper than Python's recursion limit.
        known, stack = self._known, [target]
        while target not in known:
            a, b, step = self._recipes[stack[-1]]
            if a not in known:
                stack.append(a)
            elif b not in known:
                stack.append(b)
            else:
                known[stack.pop()] = self._contract(step, (a[0], known[a]), (b[0], known[b]))
        return known[target]

    def _contract(self, step: Step, first: tuple[int, Tensor], second: tuple[int, Tensor]) -> Tensor:
        """Each operand comes with the node that sent it."""
        if not self._logarithmic:
            return step.multiply(first[1], second[1])
        if step.swap:
            first, second = second, first
        if step.result is None:
            return step.left(first[1]) + step.right(second[1])
        return step.result(log_matmul(self._matrix(*first, step.left, -1), self._matrix(*second, step.right, -2)))

    def _matrix(self, node: int, tensor: Tensor, layout: Layout, summed: int) -> LogMatrix:
        """Factors never change, so their exponentials are kept."""
        if not self._tree.axes <= node < len(self._tree.leaves):
            return LogMatrix(layout(tensor), summed)
        key = node, layout, summed
        if key not in self._matrices:
            self._matrices[key] = LogMatrix(layout(tensor), summed)
        return self._matrices[key]


def leaf_shape(tree: Tree, leaf: int, vector: Tensor) -> Tensor:
    """A batch of vectors over a marginal's bins, as a tensor over its variables."""
    scope = tree.leaves[leaf]
    return vector if len(scope) == 1 else vector.unflatten(1, [tree.extents[variable] for variable in scope])


def spread_over(tensor: Tensor, scope: Sequence[int], over: Sequence[int]) -> Tensor:
    """A batch of tensors over `scope`, shaped to broadcast over the variables `over`; both are increasing."""
    extents = dict(zip(scope, tensor.shape[1:]))
    return tensor.reshape(len(tensor), *(extents.get(variable, 1) for variable in over))

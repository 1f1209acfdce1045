"""The order in which a network of factors is contracted: an unrooted binary tree, chosen from the shapes alone."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from .._base.tensors import Shape
from .._base.work import work

Scope = tuple[int, ...]
Edge = tuple[int, int]

# A sweep sends two messages through each joint of the tree, and each is a product between two reshapes.
_OPERATIONS_PER_JOINT = 5
# Adding up a block, bounding it and differentiating it takes about so many passes for each sweep of a usual solve.
_SET_UP_PASSES = 3


@dataclass(frozen=True, eq=False)
class Tree:
    """Nodes `0..d-1` are the marginals, the next ones the factors, and each later one joins three neighbours.

    Attributes:
        extents: The size of each variable. An axis of the problem is one variable, or several on a grid.
        leaves: The variables of each marginal, then of each factor, in increasing order.
        axes: The number of marginals.
        neighbours: The nodes next to each node.
        shared: The variables that occur on both sides of each edge, which index its messages.
    """

    extents: Shape
    leaves: tuple[Scope, ...]
    axes: int
    neighbours: dict[int, list[int]] = field(default_factory=dict)
    shared: dict[Edge, Scope] = field(default_factory=dict)
    order: list[int] = field(default_factory=list)
    """The axes as a walk round the tree meets them, so that a sweep computes each message once."""

    def entries(self, variables: Iterable[int]) -> int:
        """The size of a tensor over these variables."""
        return math.prod(self.extents[variable] for variable in variables)

    @cached_property
    def largest(self) -> int:
        """The size of the largest factor or message."""
        return max(map(self.entries, self.shared.values()))

    @cached_property
    def largest_message(self) -> int:
        """The size of the largest tensor that a sweep makes for each problem, even if the batch shares the factors."""
        factors = range(self.axes, len(self.leaves))
        return max(
            self.entries(s) for (a, b), s in self.shared.items() if a < self.axes or not (a in factors or b in factors)
        )

    def sweep_work(self, batch: int) -> int:
        """The `work` of sending each message once, for so many problems."""
        joints, entries, products = self._sweep_counts
        return work(operations=_OPERATIONS_PER_JOINT * joints, entries=batch * entries, products=batch * products)

    @cached_property
    def _sweep_counts(self) -> tuple[int, int, int]:
        """The number of inner nodes, and for one problem the entries and the multiply-adds that meet at them."""
        joints = [
            [self.shared[node, other] for other in near] for node, near in self.neighbours.items() if len(near) == 3
        ]
        entries = sum(self.entries(scope) for scopes in joints for scope in scopes)
        return len(joints), entries, sum(self.entries(set().union(*scopes)) for scopes in joints)


@lru_cache(maxsize=256)
def build_tree(
    extents: Shape, marginals: tuple[Scope, ...], factors: tuple[Scope, ...], groups: tuple[Scope, ...]
) -> Tree:
    """Eliminate one group of variables at a time, always the one that leaves the smallest tensor."""
    tree = Tree(extents, marginals + factors, len(marginals))
    nodes = {node: frozenset(scope) for node, scope in enumerate(tree.leaves)}
    tree.neighbours.update({node: [] for node in nodes})
    holders: dict[int, set[int]] = {variable: set() for variable in range(len(extents))}
    for node, scope in nodes.items():
        for variable in scope:
            holders[variable].add(node)

    def link(first: int, second: int) -> None:
        tree.neighbours[first].append(second)
        tree.neighbours[second].append(first)
        tree.shared[first, second] = tree.shared[second, first] = tuple(sorted(nodes[first]))

    def join(first: int, second: int) -> int:
        if len(nodes) == 2:
            return first
        parent = len(tree.neighbours)
        tree.neighbours[parent] = []
        scope = nodes[first] | nodes[second]
        for child in (first, second):
            link(child, parent)
            for variable in nodes.pop(child):
                holders[variable].discard(child)
        nodes[parent] = frozenset(variable for variable in scope if holders[variable])
        for variable in nodes[parent]:
            holders[variable].add(parent)
        return parent

    def bucket(group: Scope) -> set[int]:
        return set().union(*(holders[variable] for variable in group))

    def join_all(members: Iterable[int]) -> None:
        # Marginals go first among equals, so that no product of two factors is ever formed without need.
        queue = sorted(
            members, key=lambda node: (node >= tree.axes, tree.entries(nodes[node]), min(nodes[node], default=0))
        )
        for node in queue[1:]:
            queue[0] = join(queue[0], node)

    waiting = list(groups)
    while waiting and len(nodes) > 2:
        group = min(waiting, key=lambda g: tree.entries(set().union(*(nodes[n] for n in bucket(g))) - set(g)))
        waiting.remove(group)
        join_all(bucket(group))
    join_all(list(nodes))
    link(*nodes)
    stack = [(-1, 0)]
    while stack:
        parent, node = stack.pop()
        if node < tree.axes:
            tree.order.append(node)
        onward = [other for other in tree.neighbours[node] if other != parent]
        stack.extend((node, other) for other in sorted(onward, reverse=True))
    return tree


@lru_cache(maxsize=256)
def plan_blocks(sizes: Shape, scopes: tuple[Scope, ...]) -> tuple[tuple[Scope, ...], Tree]:
    """The scope of the block that each factor is added into, and the tree over the distinct blocks.

    Densely connected factors are contracted fastest as a triangle of three groups of axes, by matrix products.
    """
    singles = tuple((axis,) for axis in range(len(sizes)))
    options: list[tuple[tuple[Scope, ...], tuple[Scope, ...]]] = [(scopes, singles)]
    if 4 <= len(sizes) < len(scopes) and max(Counter(itertools.chain(*scopes)).values()) > 2:
        groups = _thirds(sizes)
        sides = sorted(
            (a + b for a, b in itertools.combinations(groups, 2)), key=lambda s: math.prod(sizes[k] for k in s)
        )
        homes = [next((side for side in sides if set(scope) <= set(side)), None) for scope in scopes]
        if None not in homes:
            blocks = {home: _union(s for s, h in zip(scopes, homes) if h == home) for home in homes}
            options.append((tuple(blocks[home] for home in homes), groups))
    plans = [(homes, build_tree(sizes, singles, tuple(dict.fromkeys(homes)), groups)) for homes, groups in options]
    return min(plans, key=lambda plan: _work_per_sweep(plan[1]))


def _work_per_sweep(tree: Tree) -> int:
    return tree.sweep_work(1) + _SET_UP_PASSES * sum(map(tree.entries, tree.leaves))


def _union(scopes: Iterable[Scope]) -> Scope:
    return tuple(sorted(set().union(*scopes)))


def _thirds(sizes: Sequence[int]) -> tuple[Scope, ...]:
    """Three runs of consecutive axes, as equal in entries as can be."""
    totals = list(itertools.accumulate(map(math.log, sizes), initial=0.0))
    count = len(sizes)
    first = min(range(1, count - 1), key=lambda k: abs(totals[k] - totals[-1] / 3))
    second = min(range(first + 1, count), key=lambda k: abs(2 * totals[k] - totals[first] - totals[-1]))
    return tuple(range(first)), tuple(range(first, second)), tuple(range(second, count))

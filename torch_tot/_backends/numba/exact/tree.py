"""The basis of the network simplex: a spanning tree of the occupied bins, and the exchange of one of its arcs.

The columns are the first nodes and the rows follow. Each node holds the flow between itself and its parent. Only rows
hang by an arc without flow, and every exchange keeps it so, which is Cunningham's rule against cycling on ties. A flow
never exceeds the weight at either of its ends, so rounding serves the lightest bin as well as the heaviest.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.functions import compiled
from ..runtime.memory import Pointer
from ..runtime.simd import LANES

NO_NODE = -1


class SpanningTree(NamedTuple):
    """Arrays over the nodes.

    Attributes:
        parent: `NO_NODE` for the root.
        size: The nodes of the subtree.
        after: The next node in a depth-first ring, in which each subtree is a run that starts at its top.
        before: The inverse of `after`.
        flow: The mass on the arc to the parent.
        level: A row's potential, or minus a column's, so that a subtree's levels all move alike.
        run: Scratch for the nodes of a subtree, in order.
        place: Scratch for the inverse of `run`.
    """

    parent: Pointer
    size: Pointer
    after: Pointer
    before: Pointer
    flow: Pointer
    level: Pointer
    run: Pointer
    place: Pointer


def new_tree(nodes: int) -> SpanningTree:
    """Room for a tree."""
    parent, size, after, before, run, place = np.empty((6, nodes), np.int32)
    return SpanningTree(parent, size, after, before, np.empty(nodes), np.zeros(nodes + LANES), run, place)


@compiled
def _link(tree: SpanningTree, first: int, second: int) -> None:
    tree.after[first], tree.before[second] = second, first


@compiled
def complete(tree: SpanningTree, nodes: int) -> None:
    """Fill in the sizes and the ring, given the parents and a `run` of all nodes that has children before parents."""
    for node in range(nodes):
        tree.size[node] = 1
    for k in range(nodes - 1):
        tree.size[tree.parent[tree.run[k]]] += tree.size[tree.run[k]]
    _link(tree, tree.run[nodes - 1], tree.run[nodes - 1])
    for k in range(nodes - 2, -1, -1):
        node = tree.run[k]
        _link(tree, node, tree.after[tree.parent[node]])
        _link(tree, tree.parent[node], node)


@compiled
def exchange(tree: SpanningTree, columns: int, row: int, column: int, reduced_cost: float) -> int:
    """Bring in the arc between two nodes and send all that its cycle allows. Returns how many nodes moved."""
    # The mass goes from `row` to `column`, up to the apex and down again. Of the arcs that it empties, the last leaves.
    down, up = row, column
    least_down = least_up = math.inf
    leaves_down = leaves_up = row
    while down != up:
        if tree.size[down] < tree.size[up]:
            if down >= columns and tree.flow[down] < least_down:
                least_down, leaves_down = tree.flow[down], down
            down = tree.parent[down]
        else:
            if up < columns and tree.flow[up] <= least_up:
                least_up, leaves_up = tree.flow[up], up
            up = tree.parent[up]
    apex, mass = up, min(least_down, least_up)
    if least_up <= least_down:
        top, hook, anchor, shift, sent = leaves_up, column, row, -reduced_cost, -mass
    else:
        top, hook, anchor, shift, sent = leaves_down, row, column, reduced_cost, mass
    moved, node, gain = tree.size[top], anchor, -mass
    # Rows and columns alternate, and so do the signs. The first arc of either path loses.
    while node != apex:
        tree.flow[node] += gain
        tree.size[node] += moved
        node, gain = tree.parent[node], -gain
    node = tree.parent[top]
    while node != apex:
        tree.flow[node] += sent if node < columns else -sent
        tree.size[node] -= moved
        node = tree.parent[node]
    _cut_out(tree, top, shift)
    _hang(tree, top, hook, anchor, mass)
    return moved


@compiled
def _cut_out(tree: SpanningTree, top: int, shift: float) -> None:
    """Take a subtree out of the ring and into `run`, and shift its levels."""
    node = top
    for k in range(tree.size[top]):
        tree.run[k], tree.place[node] = node, k
        tree.level[node] += shift
        node = tree.after[node]
    _link(tree, tree.before[top], node)


@compiled
def _hang(tree: SpanningTree, top: int, hook: int, anchor: int, mass: float) -> None:
    """Turn the subtree in `run` so that `hook` is its top, and hang it from `anchor` by an arc that carries `mass`."""
    moved, rest, tail = tree.size[top], tree.after[anchor], anchor
    node, child, flow, gain = hook, anchor, mass, -mass
    taken_start = taken_stop = tree.place[hook] + tree.size[hook]
    while child != top:
        # The node's old run, less that of the child which is now its parent: a part before it and a part after.
        start, stop = tree.place[node], tree.place[node] + tree.size[node]
        _link(tree, tail, node)
        tail = tree.run[taken_start - 1]
        if taken_stop < stop:
            _link(tree, tail, tree.run[taken_stop])
            tail = tree.run[stop - 1]
        parent, own_flow = tree.parent[node], tree.flow[node]
        tree.parent[node], tree.flow[node], tree.size[node] = child, flow, moved - (taken_stop - taken_start)
        node, child, flow, gain = parent, node, own_flow + gain, -gain
        taken_start, taken_stop = start, stop
    _link(tree, tail, rest)

"""A tree of contractions as tables for compiled loops.

A message runs along an edge of the tree, and is a tensor over the variables that both sides share. One that leaves a
leaf is that leaf's own tensor, and any other is the join of the two that reach its node. The last variable of each
message is padded to whole lanes.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.memory import Pointer, padded
from ...runtime.simd import LANES
from ..product import BLOCK_TERMS, term_offsets
from .tree import MessageTree, Scope, sweep_order

# The columns of `ContractionPlan.messages`. A line has `LENGTH` entries, whose strides in the inputs are `LEFT_STEP`
# and `RIGHT_STEP`. A join's highest variable runs along the lanes: along the line, or along a sum of `INNER` entries.
START, LEFT, RIGHT, FIRST_USER, SECOND_USER, WORK, LENGTH, LEFT_STEP, RIGHT_STEP, INNER = range(10)
FIRST_LINE, LINES, FIRST_TERM, TERMS = range(10, 14)
FIRST_PRODUCT, BATCHES, ROWS, PRODUCT_COLUMNS, PRODUCT_TERMS, COLUMNS = range(14, 20)
NONE = -1
# Lines, or blocks of lines, that are a multiple of so many entries apart compete for a few places in the cache.
_LINE_CONFLICT, _BLOCK_CONFLICT = 64, 512
# Fitting the later axes a second time pays while it takes at most this share of a sweep.
_CHEAP_PASS = 0.25
# The fewest rows, columns and terms of a matrix product.
_THINNEST = 4
# In operations on the scale of `sweep_work`: a join's fixed part, a line, an entry read or written, and a product.
_JOIN_WORK, _LINE_WORK, _ENTRY_WORK, _PRODUCT_WORK = 1000, 30, 1.0, 0.4


class Offsets(NamedTuple):
    """Offsets in the two inputs of a join and in its result, and those of the terms of a tile that is `copied`."""

    left: Pointer
    right: Pointer
    out: Pointer
    copied: Pointer


class ContractionPlan(NamedTuple):
    """Message `k` leaves leaf `k`, and `inward[k]` reaches it.

    Attributes:
        lines: For each line of each message, its offsets in the left input, the right input and the message itself.
        terms: For each term of a line's sum, its offsets in the two inputs.
        products: For a join that is a matrix product, the offsets of its batches, rows, columns and terms.
        scopes: The positions of each leaf's variables, from its place in `scope_starts`.
        owners: For each two positions, a leaf that has both. The tree `is_complete` if there always is one.
    """

    messages: Pointer
    inward: Pointer
    lines: Pointer
    terms: Pointer
    products: Offsets
    scopes: Pointer
    scope_starts: Pointer
    owners: Pointer
    is_complete: bool
    leaves: int
    total: int


class Estimate(NamedTuple):
    """The `entries` of all messages, the `work` of those that a sweep needs, and that of the `largest`."""

    entries: int
    work: float
    largest: float


def estimate(tree: MessageTree) -> Estimate:
    """What a tree takes, without laying it out."""
    axes, leaves = len(tree.extents), len(tree.leaves)
    works = [_work(tree, edge) for edge in tree.shared if edge[0] >= leaves and not axes <= edge[1] < leaves]
    return Estimate(sum(_entries(tree, scope) for scope in tree.shared.values()), sum(works), max(works))


def column_passes(tree: MessageTree) -> int:
    """How often a sweep fits the axes after its first. On a complete graph, one product serves all of their fits."""
    columns, between = set(sweep_order(tree)[1:]), set(tree.neighbours)
    while ends := {node for node in between - columns if len(between.intersection(tree.neighbours[node])) < 2}:
        between -= ends
    work = sum(_work(tree, edge) for edge in tree.shared if edge[0] >= len(tree.leaves) and between.issuperset(edge))
    return 2 if work <= _CHEAP_PASS * estimate(tree).work else 1


def write_program(tree: MessageTree) -> ContractionPlan:
    """The tables of a tree."""
    leaves = len(tree.leaves)
    edges = sorted(tree.shared)
    numbers = {edge: number for number, edge in enumerate(edges)}
    messages = np.zeros((len(edges), COLUMNS), np.int64)
    messages[:, [FIRST_USER, SECOND_USER]] = NONE
    messages[:, START] = np.cumsum([0, *(_entries(tree, tree.shared[edge]) for edge in edges[:-1])])
    lines, terms, products = [], [], []
    for number, edge in enumerate(edges):
        row, scope = messages[number], tree.shared[edge]
        inputs = _inputs(tree, edge)
        left, right = (tree.shared[source] for source in inputs) if inputs else ((), scope)
        row[WORK] = _work(tree, edge) if inputs else 0
        own_lines, own_terms = _lay_out_join(tree, scope, left, right, row)
        lines.append(own_lines)
        terms.append(own_terms)
        products.append(_lay_out_product(tree, scope, left, right, row))
        for column, source in zip((LEFT, RIGHT), inputs):
            row[column], users = numbers[source], messages[numbers[source]]
            users[FIRST_USER if users[FIRST_USER] == NONE else SECOND_USER] = number
    for first, count, tables in ((FIRST_LINE, LINES, lines), (FIRST_TERM, TERMS, terms)):
        messages[:, count] = [len(table) for table in tables]
        messages[:, first] = messages[:, count].cumsum() - messages[:, count]
    messages[:, FIRST_PRODUCT] = np.cumsum([0, *map(len, products[:-1])])
    inward = np.array([numbers[tree.neighbours[leaf][0], leaf] for leaf in range(leaves)], np.int64)
    scopes, owners = _scopes_and_owners(tree)
    return ContractionPlan(
        messages,
        inward,
        lines=np.ascontiguousarray(np.concatenate(lines)),
        terms=np.ascontiguousarray(np.concatenate(terms)),
        products=Offsets._make([*np.concatenate(products).T.copy(), term_offsets(LANES)]),
        scopes=np.concatenate(scopes),
        scope_starts=np.cumsum([0, *map(len, scopes)], dtype=np.int64),
        owners=owners,
        is_complete=bool((owners != NONE).all()),
        leaves=leaves,
        total=len(edges),
    )


def longest_sum(program: ContractionPlan) -> int:
    """The most terms that any entry of a message adds up in one run. A matrix product adds them in blocks."""
    plain = program.messages[:, TERMS] * program.messages[:, INNER].clip(min=1)
    blocked = program.messages[:, PRODUCT_TERMS]
    return int(np.where(blocked > 0, blocked.clip(max=BLOCK_TERMS) + blocked // BLOCK_TERMS, plain).max())


def _scopes_and_owners(tree: MessageTree) -> tuple[list[np.ndarray], np.ndarray]:
    positions, axes = np.argsort(sweep_order(tree)), len(tree.extents)
    scopes = [positions[list(scope)] for scope in tree.leaves]
    owners = np.full((axes, axes), NONE, np.int64)
    for leaf, scope in enumerate(scopes):
        owners[np.ix_(scope, scope)] = leaf
    return scopes, owners


def _inputs(tree: MessageTree, edge: tuple[int, int]) -> list[tuple[int, int]]:
    """The edges into a join. The right one has the highest variable, and the result's last if only one has."""
    node, target = edge
    last = tree.shared[edge][-1:]

    def rank(source: tuple[int, int]) -> tuple:
        scope = tree.shared[source]
        return scope[-1:], bool(set(last) & set(scope))

    return sorted(((other, node) for other in tree.neighbours[node] if other != target), key=rank)


def _lay_out_join(
    tree: MessageTree, scope: Scope, left: Scope, right: Scope, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill in a message's form, and return its lines and terms."""
    is_join = row[WORK] > 0
    strides = [_strides(tree, variables) for variables in (left, right, scope)]
    summed = [variable for variable in right if variable not in scope]
    row[LENGTH] = tree.extents[scope[-1]] if scope else 1
    row[LEFT_STEP], row[RIGHT_STEP] = (stride.get(scope[-1], 0) if scope else 0 for stride in strides[:2])
    outer = scope[:-1]
    # Variables that are next to each other in all that have them make one long run for the lanes.
    if right and right[-1] not in scope:
        merged = _common_end(left, right, tuple(summed))
        row[INNER], summed = _run_length(tree, merged), summed[: -len(merged)]
    elif is_join and scope:
        absent = tuple(variable for variable in scope if variable not in left)
        merged = _common_end(right, scope, left if row[LEFT_STEP] else absent)
        row[LENGTH], outer = _run_length(tree, merged), scope[: -len(merged)]
    return _offsets(tree, outer, strides), _offsets(tree, summed, strides[:2])


def _lay_out_product(tree: MessageTree, scope: Scope, left: Scope, right: Scope, row: np.ndarray) -> np.ndarray:
    """Fill in a message's sizes as a matrix product and return its tables, unless it is too thin to be one."""
    groups = (
        [variable for variable in scope if variable in left and variable in right],
        [variable for variable in scope if variable not in right],
        [variable for variable in scope if variable not in left],
        [variable for variable in right if variable not in scope],
    )
    if min(math.prod(tree.extents[variable] for variable in group) for group in groups[1:]) < _THINNEST:
        return np.empty((0, 3), np.int64)
    strides = [_strides(tree, variables) for variables in (left, right, scope)]
    tables = [_offsets(tree, group, strides) for group in groups]
    row[[BATCHES, ROWS, PRODUCT_COLUMNS, PRODUCT_TERMS]] = [len(table) for table in tables]
    return np.concatenate(tables)


def _common_end(*scopes: Scope) -> Scope:
    """The longest run of variables that all of these end with."""
    ends = itertools.takewhile(lambda variables: len(set(variables)) == 1, zip(*map(reversed, scopes)))
    return tuple(variables[0] for variables in ends)[::-1]


def _run_length(tree: MessageTree, scope: Scope) -> int:
    return _entries(tree, scope) if len(scope) > 1 else padded(tree.extents[scope[0]])


def _offsets(tree: MessageTree, variables: Sequence[int], strides: Sequence[dict[int, int]]) -> np.ndarray:
    """A row for each combination of the variables, with its offset under each of the strides."""
    found = np.zeros((1, len(strides)), np.int64)
    for variable in variables:
        steps = np.outer(np.arange(tree.extents[variable]), [stride.get(variable, 0) for stride in strides])
        found = (found[:, None] + steps).reshape(-1, len(strides))
    return found


def _strides(tree: MessageTree, scope: Scope) -> dict[int, int]:
    return {variable: _entries(tree, scope[k + 1 :]) if k + 1 < len(scope) else 1 for k, variable in enumerate(scope)}


def _entries(tree: MessageTree, scope: Scope) -> int:
    entries = padded(tree.extents[scope[-1]]) if scope else LANES
    entries += LANES * (entries % _LINE_CONFLICT == 0)
    for variable in reversed(scope[:-1]):
        entries *= tree.extents[variable]
        entries += 2 * LANES * (entries % _BLOCK_CONFLICT == 0)
    return entries


def _work(tree: MessageTree, edge: tuple[int, int]) -> float:
    scopes = [tree.shared[edge[0], other] for other in tree.neighbours[edge[0]]]
    union = tuple(sorted(set().union(*scopes)))
    products, traffic = _entries(tree, union), sum(_entries(tree, scope) for scope in scopes)
    lines = math.prod(tree.extents[variable] for variable in tree.shared[edge][:-1])
    return _JOIN_WORK + _LINE_WORK * lines + _ENTRY_WORK * traffic + _PRODUCT_WORK * products

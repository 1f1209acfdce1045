"""A cost that is read a line at a time. A line runs over the last few axes, and the `leading` ones pick it."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.functions import compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES, doubles, gather, load, store
from .tree import Scope

Shape = tuple[int, ...]

# Lines shorter than the first take in another axis in any case. Those shorter than the second do if that leaves them
# short beside the tensor, since the axes within a line are summed one number at a time.
_TOO_SHORT, _LONG_ENOUGH = 5, 48


class Lines(NamedTuple):
    """A sum of `terms` tensors in one array, of which the first `flat_terms` are constant along a line.

    Attributes:
        singles: The array if it `is_single`, and `doubles` otherwise.
        steps: For each term: where it starts, and its strides for the item and for each leading position.
    """

    singles: Pointer
    doubles: Pointer
    is_single: bool
    steps: Pointer
    terms: int
    flat_terms: int
    leading: int


@functools.lru_cache(maxsize=256)
def arrange(sizes: Shape) -> tuple[Shape, int]:
    """The order of a sweep, and how many axes lead. The longest goes first, which leaves the least to the others."""
    leading, reach = len(sizes) - 1, 2 * math.isqrt(math.prod(sizes))
    while leading > 1:
        length = math.prod(sizes[leading:])
        if length >= _LONG_ENOUGH or (length >= _TOO_SHORT and length * sizes[leading - 1] > reach):
            break
        leading -= 1
    return (*sorted(range(leading), key=lambda axis: -sizes[axis]), *range(leading, len(sizes))), leading


def tensor_lines(tensors: np.ndarray) -> Lines:
    """Contiguous tensors `(items or 1, *sizes)`, read where they are."""
    order, leading = arrange(tensors.shape[1:])
    flat, is_single = tensors.reshape(-1), tensors.dtype == np.float32
    singles, wide = (flat, np.empty(0)) if is_single else (np.empty(0, np.float32), flat)
    steps = np.array([_steps(0, tensors.shape, order[:leading])], np.int64)
    return Lines(singles, wide, is_single, steps, terms=1, flat_terms=0, leading=leading)


def term_shapes(sizes: Shape, scopes: Sequence[Scope], batches: Sequence[int]) -> tuple[list, list[int]]:
    """The shapes of the terms that hold some factors, and which term holds each. The first is constant along a line."""
    leading = arrange(sizes)[1]
    keys = [None if scope[-1] < leading else tuple(axis for axis in scope if axis < leading) for scope in scopes]
    # A factor within the line can join any other term.
    keys = [next(filter(None, keys), ()) if key == () else key for key in keys]
    distinct = list(dict.fromkeys([None, *keys]))
    homes = [distinct.index(key) for key in keys]
    shapes = [[1] * (1 + leading) + [1 if key is None else size for size in sizes[leading:]] for key in distinct]
    for home, scope, batch in zip(homes, scopes, batches):
        shapes[home][0] = max(shapes[home][0], batch)
        for axis in scope:
            shapes[home][1 + axis] = sizes[axis]
    return shapes, homes


def factor_lines(sizes: Shape, scopes: Sequence[Scope], factors: Sequence[np.ndarray]) -> Lines:
    """Factors `(items or 1, *sizes of their scope)`, added up into a few terms."""
    order, leading = arrange(sizes)
    shapes, homes = term_shapes(sizes, scopes, [len(factor) for factor in factors])
    starts = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    flat = np.zeros(starts[-1])
    with np.errstate(over="ignore"):
        for home, scope, factor in zip(homes, scopes, factors):
            term = flat[starts[home] : starts[home + 1]].reshape(shapes[home])
            term += factor.reshape(len(factor), *(size if axis in scope else 1 for axis, size in enumerate(sizes)))
    steps = np.array([_steps(start, shape, order[:leading]) for start, shape in zip(starts, shapes)], np.int64)
    return Lines(np.empty(0, np.float32), flat, False, steps, len(shapes), 1, leading)


def _steps(start: int, shape: Sequence[int], axes: Sequence[int]) -> list[int]:
    places = [0, *(1 + axis for axis in axes)]
    return [start, *(math.prod(shape[place + 1 :]) if shape[place] > 1 else 0 for place in places)]


class Span(NamedTuple):
    """The entries of a line between occupied bins: their `offsets`, of which the first `adjacent` have no gaps."""

    offsets: Pointer
    length: int
    adjacent: int


@compiled
def read_line(lines: Lines, picks: Pointer, span: Span, scale: float, shifts: Pointer, out: Pointer) -> float:
    """`out = shifts + scale·cost` on the line at `picks`, the item and leading bins, less the constant returned."""
    constant = 0.0
    for term in range(lines.terms):
        steps = at(lines.steps, term * (lines.leading + 2))
        start = steps[0]
        for k in range(lines.leading + 1):
            start += steps[k + 1] * picks[k]
        base = shifts if term == lines.flat_terms else out
        if term < lines.flat_terms:
            constant += scale * lines.doubles[start]
        elif lines.is_single:
            _add_line(at(lines.singles, start), span, scale, base, out)
        else:
            _add_line(at(lines.doubles, start), span, scale, base, out)
    return constant


@compiled
def _add_line(costs: Pointer, span: Span, scale: float, base: Pointer, out: Pointer) -> None:
    for k in range(0, span.adjacent, LANES):
        store(out, k, load(base, k) + scale * doubles(load(costs, k)))
    for k in range(span.adjacent, span.length, LANES):
        store(out, k, load(base, k) + scale * doubles(gather(costs, span.offsets, k, 1)))

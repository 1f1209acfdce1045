"""What `embeddings_vjp.py` is given, and the memory that it works in."""

from typing import NamedTuple

from ..runtime.memory import Pointer, Record, record
from .squares import Embeddings

SLAB_STATE = record(problem=int, first=int, last=int, chunks=int)


class Plans(NamedTuple):
    """The plans `factor·(⊗weights)·exp(⊕potentials − cost/eps)`, with vectors `(total, 2, width)`.

    Attributes:
        places: `(total, 2)`: each problem's cloud in each batch of points.
    """

    weights: Pointer
    potentials: Pointer
    places: Pointer
    eps: Pointer
    factors: Pointer
    width: int
    total: int


class VjpJob(NamedTuple):
    """What all threads share. Each gradient is `(problems, size, dim)`, and is written if it is needed."""

    points: Embeddings
    plans: Plans
    in_first: Pointer
    in_second: Pointer
    needs_first: bool
    needs_second: bool


class SideSums(NamedTuple):
    """One side's occupied points.

    Attributes:
        logs: The potentials plus the logarithms of the weights.
        panels: The centred points as a right factor: all columns, or the rows of one slab.
        stiffness: The sum over each point's pairs that are not near.
        sums: The sum of `stiffness·other` over those pairs and of `stiffness·(other − own)` over the near ones.
    """

    logs: Pointer
    panels: Pointer
    stiffness: Pointer
    sums: Pointer


class Slab(NamedTuple):
    """The rows from `state.first` to `state.last`, of which there are at most `height`, each `step` apart.

    Attributes:
        far: The stiffness of the pairs that are not near, and 0 at the others.
        near: The other way round, in the rows that `has_near` marks.
        downward: The offsets with which `far` is a transposed left factor.
        lines: For each chunk, scratch for a point or a row, `line_step` apart.
    """

    state: Record
    far: Pointer
    near: Pointer
    has_near: Pointer
    downward: Pointer
    lines: Pointer
    line_step: int
    height: int
    step: int

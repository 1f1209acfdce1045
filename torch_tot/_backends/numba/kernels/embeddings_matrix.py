"""The entry point that writes out the costs between points of many dimensions, for solvers that read matrices."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.functions import FIRST, compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, record, scratch
from ..runtime.simd import LANES
from ..runtime.team import MOST_STRIPS, Threads, ThreadTeam, next_task, poll_interrupt, share, steal_work
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair, new_pair
from ..solver.side import load_part
from ..solver.workspace import Workspace, run
from .cloud import raise_line
from .embeddings import PRODUCTS_PER_ENTRY
from .product import TILE_ROWS, row_step
from .squares import (
    PRODUCT_ROWS,
    Embeddings,
    Operands,
    choose_origin,
    chunk_of,
    new_operands,
    pack_operands,
    product_chunks,
    write_squares,
)

_PACK, _WRITE = range(2)

_STATE = record(problem=int, chunks=int)


class _Matrices(NamedTuple):
    """`out` is `(total, n, m)`, and `places` has each matrix's cloud in each batch of points. All bins have `ones`."""

    points: Embeddings
    places: Pointer
    ones: Pointer
    out: Pointer
    total: int


def embeddings_matrix(points: Embeddings, places: np.ndarray, threads: Threads) -> np.ndarray:
    """The costs between the two clouds that each row of `places` names."""
    height, width, dim, dtype = points.first_size, points.second_size, points.dim, points.first.dtype.type
    out, longest, step = np.empty((len(places), height, width), dtype), max(height, width), row_step(width, dtype)

    def allocate() -> tuple:
        blocks = scratch(MOST_STRIPS, PRODUCT_ROWS, step, dtype=dtype)
        return new_pair(longest, dtype), new_operands(longest, dim, dtype), new_record(_STATE), blocks, step

    spec = KernelSpec(
        structure=_Writer,
        numbers=_Matrices(points, places, np.ones(longest), out, len(places)),
        allocate=allocate,
        precision=dtype,
        variant=("matrices", dtype),
        shape=(height, width, dim),
        entries=height * width * (1 + dim // PRODUCTS_PER_ENTRY),
        longest=LANES,
        memory=PRODUCT_ROWS * step + (height + width) * dim,
    )
    run(_work, spec, threads, len(places), len(places), lambda: ())
    return out


@with_methods
class _Writer(NamedTuple):
    """One thread's view of a matrix. Each chunk has one of the `blocks`, whose rows are `step` apart."""

    job: _Matrices
    pair: Pair
    operands: Operands
    state: Record
    blocks: Pointer
    step: int

    def run_chunk(self, step: int, chunk: int) -> None:
        points, state, block = self.job.points, self.state, at(self.blocks, chunk * PRODUCT_ROWS * self.step)
        if step == _PACK:
            pack_operands(points, self.operands, self.pair, chunk, state.chunks)
            return
        start, stop = chunk_of(points.first_size, TILE_ROWS, chunk, state.chunks)
        for first in range(start, stop, PRODUCT_ROWS):
            last = min(first + PRODUCT_ROWS, stop)
            write_squares(points, self.operands, self.pair, first, last, block, self.step)
            for row in range(first, last):
                line = at(block, (row - first) * self.step)
                raise_line(line, points.second_size, points.power)
                out = at(self.job.out, (state.problem * points.first_size + row) * points.second_size)
                for k in range(points.second_size):
                    out[k] = line[k]


@Entry
def _work(workspace: Workspace, team: ThreadTeam) -> None:
    """The distances between points of many dimensions."""
    _take_matrices(workspace.structure, workspace.assists, team)


@compiled
def _take_matrices(writer: _Writer, assists: bool, team: ThreadTeam) -> None:
    job, points, pair, state = writer.job, writer.job.points, writer.pair, writer.state
    if assists:
        steal_work(writer, pair.chunks, team)
        return
    state.chunks, state.problem = product_chunks(points, points.first_size, points.second_size), next_task(team)
    while state.problem < job.total:
        for axis in range(2):
            side = pair.columns if axis else pair.rows
            load_part(side, FIRST, job.ones, points.second_size if axis else points.first_size, math.inf)
            side.sizes.axis, side.sizes.place = axis, job.places[2 * state.problem + axis]
        choose_origin(points, writer.operands, pair)
        for step in range(_PACK, _WRITE + 1):
            share(writer, pair.chunks, step, state.chunks)
        poll_interrupt(team, pair.chunks, 1.0 * points.first_size * points.second_size * points.dim)
        state.problem = next_task(team)

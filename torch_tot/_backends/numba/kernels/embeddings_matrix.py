"""The entry point that writes out the costs between points of many dimensions, for solvers that read matrices."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.functions import FIRST, compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, record, scratch
from ..runtime.simd import LANES
from ..runtime.team import MOST_CHUNKS, Threads, ThreadTeam, next_task, poll_interrupt, share, steal_work
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair, new_pair
from ..solver.side import Side, load_part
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
    point_of,
    product_chunks,
    squared_distance,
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
        blocks = scratch(MOST_CHUNKS, PRODUCT_ROWS, step, dtype=dtype)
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
        height, width = self.pair.rows.sizes.occupied, self.pair.columns.sizes.occupied
        start, stop = chunk_of(height, TILE_ROWS, chunk, state.chunks)
        for first in range(start, stop, PRODUCT_ROWS):
            last = min(first + PRODUCT_ROWS, stop)
            write_squares(points, self.operands, self.pair, first, last, block, self.step)
            for row in range(first, last):
                line = at(block, (row - first) * self.step)
                raise_line(line, width, points.power)
                for copy in range(row, points.first_size if row == height - 1 else row + 1):
                    out = at(self.job.out, (state.problem * points.first_size + copy) * points.second_size)
                    for k in range(width):
                        out[k] = line[k]
                    for k in range(width, points.second_size):
                        out[k] = line[width - 1]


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
    state.problem = next_task(team)
    while state.problem < job.total:
        for axis in range(2):
            side = pair.columns if axis else pair.rows
            side.sizes.axis, side.sizes.place = axis, job.places[2 * state.problem + axis]
            load_part(side, FIRST, job.ones, _count_without_repeats(points, side), math.inf)
        state.chunks = product_chunks(points, pair.rows.sizes.occupied, pair.columns.sizes.occupied)
        choose_origin(points, writer.operands, pair)
        for step in range(_PACK, _WRITE + 1):
            share(writer, pair.chunks, step, state.chunks)
        poll_interrupt(team, pair.chunks, 1.0 * points.first_size * points.second_size * points.dim)
        state.problem = next_task(team)


@compiled
def _count_without_repeats(points: Embeddings, side: Side) -> int:
    """The size of a cloud without the repeats of its last point, as padding makes them. Their costs are copied."""
    count = points.second_size if side.sizes.axis else points.first_size
    last = point_of(points, side, count - 1)
    while count > 1 and squared_distance(point_of(points, side, count - 2), last, points.dim) == 0:
        count -= 1
    return count

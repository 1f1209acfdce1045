"""The entry point that reads the value's gradient in points of many dimensions off the potentials.

A pair pulls its points together with the stiffness `plan·power·cost/distance²`. The pulls on all points are two matrix
products with the stiffnesses, a slab of rows at a time. Near pairs would cancel in those, and take plain differences.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.elementary import exp
from ..runtime.functions import FIRST, YES, compiled, with_methods
from ..runtime.memory import Pointer, at, new_record, scratch
from ..runtime.simd import LANES, doubles, like, load, store, total, where_positive
from ..runtime.subnormals import flush_subnormals, restore_subnormals
from ..runtime.team import MOST_CHUNKS, Threads, ThreadTeam, next_task, poll_interrupt, share, steal_work
from ..runtime.vectors import fill
from ..solver.kernel_spec import KernelSpec
from ..solver.pair import Pair, new_pair
from ..solver.side import LOG_ZERO, Side, load_part
from ..solver.workspace import Workspace, run
from .cloud import raised
from .embeddings import PRODUCTS_PER_ENTRY
from .embeddings_vjp_memory import SLAB_STATE, Plans, SideSums, Slab, VjpJob
from .product import TILE_ROWS, LeftFactor, Panels, multiply, pack_term, row_step, term_offsets
from .squares import (
    PRODUCT_ROWS,
    Embeddings,
    Operands,
    are_near,
    centre_point,
    choose_origin,
    chunk_of,
    new_operands,
    pack_operands,
    point_of,
    product_chunks,
    write_squares,
)

# Each slab reads all columns and their sums, so it has about so many entries, and enough rows for several threads.
_SLAB_ENTRIES, _LEAST_SLAB_ROWS = 2**23, 4 * PRODUCT_ROWS
_PACK, _ROWS, _COLUMNS = range(3)


def embeddings_vjp(points: Embeddings, plans: Plans, needs: tuple[bool, bool], threads: Threads) -> list[np.ndarray]:
    """For each plan, the gradients of `⟨cost, plan⟩` in both clouds. One that is not needed has no entries."""
    height, width, dim, dtype = points.first_size, points.second_size, points.dim, points.first.dtype.type
    slab_rows = min(max(_SLAB_ENTRIES // width, _LEAST_SLAB_ROWS), height)
    longest, point_step, step = max(height, width), row_step(dim, dtype), row_step(width, dtype)

    def new_side(size: int, held: int) -> SideSums:
        panels, sums = (scratch(held, point_step, dtype=dtype) for _ in range(2))
        return SideSums(scratch(size + LANES), panels, scratch(size + LANES), sums)

    def allocate() -> tuple:
        slab = Slab(
            state=new_record(SLAB_STATE),
            far=scratch(slab_rows, step, dtype=dtype),
            near=scratch(slab_rows, step, dtype=dtype),
            has_near=scratch(slab_rows, dtype=np.int64),
            downward=term_offsets(step),
            lines=scratch(MOST_CHUNKS, max(point_step, step), dtype=dtype),
            line_step=max(point_step, step),
            height=slab_rows,
            step=step,
        )
        sides = new_side(height, slab_rows), new_side(width, width)
        return new_pair(longest, dtype), new_operands(longest, dim, dtype), slab, *sides

    shapes = (plans.total * need for need in needs)
    in_first, in_second = (np.empty((count, size, dim), dtype) for count, size in zip(shapes, (height, width)))
    spec = KernelSpec(
        structure=_Vjp,
        numbers=VjpJob(points, plans, in_first, in_second, *needs),
        allocate=allocate,
        precision=dtype,
        variant=dtype,
        shape=(height, width, dim),
        entries=height * width * (1 + 3 * dim // PRODUCTS_PER_ENTRY),
        longest=LANES,
        memory=slab_rows * step + (height + width) * dim,
    )
    run(_work, spec, threads, plans.total, plans.total, lambda: ())
    return [in_first, in_second]


@with_methods
class _Vjp(NamedTuple):
    """One thread's view of a problem. The rows of `pair` are always the first cloud."""

    job: VjpJob
    pair: Pair
    operands: Operands
    slab: Slab
    rows: SideSums
    columns: SideSums

    def run_chunk(self, step: int, chunk: int) -> None:
        state, before = self.slab.state, flush_subnormals()
        if step == _PACK:
            pack_operands(self.job.points, self.operands, self.pair, chunk, state.chunks)
            _pack_columns(self, chunk)
        elif step == _ROWS:
            start, stop = chunk_of(state.last - state.first, TILE_ROWS, chunk, state.chunks)
            for first in range(start, stop, PRODUCT_ROWS):
                _rows_vjp(self, chunk, first, min(first + PRODUCT_ROWS, stop))
        else:
            start, stop = chunk_of(self.pair.columns.sizes.occupied, TILE_ROWS * LANES, chunk, state.chunks)
            for first in range(start, stop, 2 * PRODUCT_ROWS):
                _columns_vjp(self, first, min(first + 2 * PRODUCT_ROWS, stop))
        restore_subnormals(before)


@Entry
def _work(workspace: Workspace, team: ThreadTeam) -> None:
    """The gradient in points of many dimensions."""
    _take_problems(workspace.structure, workspace.assists, team)


@compiled
def _take_problems(vjp: _Vjp, assists: bool, team: ThreadTeam) -> None:
    job, pair, state = vjp.job, vjp.pair, vjp.slab.state
    if assists:
        steal_work(vjp, pair.chunks, team)
        return
    problem = next_task(team)
    while problem < job.plans.total:
        state.problem = problem
        for axis in range(2):
            _load_side(job, problem, axis, pair.columns if axis else pair.rows, vjp.columns if axis else vjp.rows)
        count = pair.rows.sizes.occupied if pair.columns.sizes.occupied else 0
        if count:
            choose_origin(job.points, vjp.operands, pair)
        for first in range(0, count, vjp.slab.height):
            state.first, state.last = first, min(first + vjp.slab.height, count)
            state.chunks = product_chunks(job.points, state.last - first, pair.columns.sizes.occupied)
            for step in range(_ROWS if first else _PACK, (_COLUMNS if job.needs_second else _ROWS) + 1):
                share(vjp, pair.chunks, step, state.chunks)
            poll_interrupt(team, pair.chunks, 1.0 * vjp.slab.height * vjp.slab.step * job.points.dim)
        problem = next_task(team)


@compiled
def _load_side(job: VjpJob, problem: int, axis: int, side: Side, sums: SideSums) -> None:
    """Find one side's occupied bins, and give the others a gradient of 0."""
    plans, start, dim = job.plans, (2 * problem + axis) * job.plans.width, job.points.dim
    size = job.points.second_size if axis else job.points.first_size
    load_part(side, FIRST, at(plans.weights, start), size, math.inf)
    side.sizes.axis, side.sizes.place = axis, plans.places[2 * problem + axis]
    fill(sums.logs, LOG_ZERO, side.sizes.occupied)
    for k in range(side.sizes.occupied):
        sums.logs[k] = plans.potentials[start + side.bins[k]] + math.log(plans.weights[start + side.bins[k]])
    gradient = at(job.in_second if axis else job.in_first, problem * size * dim)
    for own in range(size if (job.needs_second if axis else job.needs_first) else 0):
        for k in range(0 if plans.weights[start + own] > 0 else dim):
            gradient[own * dim + k] = 0.0


@compiled
def _pack_columns(vjp: _Vjp, chunk: int) -> None:
    points, columns, count = vjp.job.points, vjp.pair.columns, vjp.pair.columns.sizes.occupied
    centred = at(vjp.slab.lines, chunk * vjp.slab.line_step)
    start, stop = chunk_of(count, LANES, chunk, vjp.slab.state.chunks)
    for column in range(start, stop if vjp.job.needs_first else start):
        centre_point(point_of(points, columns, columns.bins[column]), vjp.operands.origin, points.dim, centred)
        pack_term(centred, points.dim, vjp.columns.panels, count, column)


@compiled
def _rows_vjp(vjp: _Vjp, chunk: int, first: int, last: int) -> None:
    """Find the stiffnesses of these rows of the slab, and the gradient in their points."""
    job, pair, operands, slab, rows = vjp.job, vjp.pair, vjp.operands, vjp.slab, vjp.rows
    points, top, count, step = job.points, slab.state.first, pair.columns.sizes.occupied, operands.point_step
    far = at(slab.far, first * slab.step)
    write_squares(points, operands, pair, top + first, top + last, far, slab.step)
    for row in range(first, last):
        _write_stiffness(vjp, row, at(slab.lines, chunk * slab.line_step))
        if job.needs_second:
            pack_term(at(operands.rows, (top + row) * step), points.dim, rows.panels, slab.height, row)
    if not job.needs_first:
        return
    others = Panels(vjp.columns.panels, count, points.dim, count)
    multiply(
        LeftFactor(far, slab.step, operands.offsets), last - first, others, at(rows.sums, first * step), step, not YES
    )
    for row in range(first, last):
        own, sums = pair.rows.bins[top + row], at(rows.sums, row * step)
        for column in range(count if slab.has_near[row] else 0):
            if slab.near[row * slab.step + column] > 0:
                other = point_of(points, pair.columns, pair.columns.bins[column])
                _add_difference(
                    slab.near[row * slab.step + column], point_of(points, pair.rows, own), other, points.dim, sums
                )
        _write_gradient(vjp, pair.rows, own, rows.stiffness[top + row], sums)


@compiled
def _write_stiffness(vjp: _Vjp, row: int, masses: Pointer) -> None:
    """Turn the squared distances in one row of the slab into stiffnesses. `masses` is scratch."""
    points, slab, count = vjp.job.points, vjp.slab, vjp.pair.columns.sizes.occupied
    far, near, logs = at(slab.far, row * slab.step), at(slab.near, row * slab.step), vjp.columns.logs
    own, scale = slab.state.first + row, -1 / vjp.job.plans.eps[slab.state.problem]
    level, sums, near_pairs, power = vjp.rows.logs[own], doubles(0.0), like(far, 0.0), points.power
    # Several loops: with a shorter chain of steps in each, the processor overlaps more of them.
    for k in range(0, count, LANES):
        squares = doubles(load(far, k))
        near_pairs += are_near(points, vjp.operands, own, k, load(far, k))
        store(masses, k, load(logs, k) + scale * (squares if power == 2 else raised(squares, power / 2)) + level)
    has_near = slab.has_near[row] = total(near_pairs) > 0
    for k in range(0, count, LANES):
        store(masses, k, exp(load(masses, k)))
    for k in range(0, count, LANES):
        squares, stiffness = doubles(load(far, k)), 2.0 * load(masses, k)
        if power != 2:
            paid = doubles(load(masses, k)) * raised(squares, power / 2)
            stiffness = like(far, where_positive(paid, power * paid / squares, 0.0))
        if has_near:
            is_near = are_near(points, vjp.operands, own, k, load(far, k))
            store(near, k, where_positive(is_near, stiffness, 0.0))
            stiffness = where_positive(is_near, 0.0, stiffness)
        store(far, k, stiffness)
        sums += doubles(stiffness)
    vjp.rows.stiffness[own] = total(sums)


@compiled
def _columns_vjp(vjp: _Vjp, first: int, last: int) -> None:
    """Add the slab's pulls on these columns. After the last slab, write the gradient in their points."""
    pair, slab, columns, points = vjp.pair, vjp.slab, vjp.columns, vjp.job.points
    top, height, step = slab.state.first, slab.state.last - slab.state.first, vjp.operands.point_step
    left, others = (
        LeftFactor(at(slab.far, first), 1, slab.downward),
        Panels(vjp.rows.panels, height, points.dim, slab.height),
    )
    multiply(left, last - first, others, at(columns.sums, first * step), step, top > 0)
    fill(at(columns.stiffness, first), 0.0, 0 if top else last - first)
    for row in range(height):
        for k in range(first, last, LANES):
            store(columns.stiffness, k, load(columns.stiffness, k) + doubles(load(slab.far, row * slab.step + k)))
        for column in range(first, last if slab.has_near[row] else first):
            if slab.near[row * slab.step + column] > 0:
                own = point_of(points, pair.columns, pair.columns.bins[column])
                other = point_of(points, pair.rows, pair.rows.bins[top + row])
                _add_difference(
                    slab.near[row * slab.step + column], own, other, points.dim, at(columns.sums, column * step)
                )
    for column in range(first, last if slab.state.last == pair.rows.sizes.occupied else first):
        sums = at(columns.sums, column * step)
        _write_gradient(vjp, pair.columns, pair.columns.bins[column], columns.stiffness[column], sums)


@compiled
def _add_difference(stiffness: float, own: Pointer, other: Pointer, dim: int, sums: Pointer) -> None:
    whole = dim - dim % LANES
    for k in range(0, whole, LANES):
        store(sums, k, load(sums, k) + stiffness * (load(other, k) - load(own, k)))
    for k in range(whole, dim):
        sums[k] += stiffness * (other[k] - own[k])


@compiled
def _write_gradient(vjp: _Vjp, side: Side, own: int, stiffness: float, sums: Pointer) -> None:
    job, origin, problem, dim = vjp.job, vjp.operands.origin, vjp.slab.state.problem, vjp.job.points.dim
    out = at(job.in_second if side.sizes.axis else job.in_first, (problem * side.sizes.bins + own) * dim)
    point, factor, whole = point_of(job.points, side, own), job.plans.factors[problem], dim - dim % LANES
    for k in range(0, whole, LANES):
        store(out, k, factor * (stiffness * (load(point, k) - load(origin, k)) - load(sums, k)))
    for k in range(whole, dim):
        out[k] = factor * (stiffness * (point[k] - origin[k]) - sums[k])

"""Exact transport on a batch of matrices.

The simplex sees every cost cut off at a ceiling, which tames `+inf` and big-M costs. Cutting only lowers costs, so the
potentials stay feasible, and a plan that pays nothing above the ceiling is optimal for the true costs too.
"""

import math
from typing import NamedTuple

import numpy as np

from ...constants import BIG_M, HUGE
from ..runtime.cache import Entry
from ..runtime.functions import YES, compiled
from ..runtime.memory import Pointer, at, whole_lanes
from ..runtime.simd import LANES, doubles, gather, largest, load, maximum, minimum, smallest, store, where_positive
from ..runtime.team import Threads, ThreadTeam, next_task
from .batch import Batch, Optima, run
from .plan import Floor, SparsePlan, dearest_owed, dearest_paid, mass_above, new_plan, write_down
from .proof import ProvenMatrix, arc_cost, optimize
from .simplex import Simplex, new_simplex, plant

# A lowered ceiling starts at the first multiple of the dearest cost paid, and grows by the second while it is too low.
_FIRST_HEIGHT, _GROWTH = 2.0, 4.0
# The rounding of the flows can move this much mass.
_STRAY_MASS = 2.0**-49
# What a problem takes, in arithmetic operations for each pair of occupied bins.
_WORK_PER_ENTRY = 100


class _Matrices(NamedTuple):
    """The costs, and the distance from one item's to the next: 0 if they share them."""

    entries: Pointer
    stride: int


class _Memory(NamedTuple):
    """One thread's. `empty_bins` and `bounds` are scratch for the empty columns."""

    simplex: Simplex
    plan: SparsePlan
    empty_bins: Pointer
    bounds: Pointer


class _Range(NamedTuple):
    """Of the finite costs between occupied bins."""

    floor: Floor
    highest: float


def solve_matrices(costs: np.ndarray, batch: Batch, threads: Threads, most_entries: int) -> Optima:
    """Solve on `costs` `(total or 1, rows, columns)`, with no more threads than have room in `most_entries`."""
    occupied = np.count_nonzero(batch.weights, axis=2)
    entries = occupied[:, 0] * ((occupied[:, 1] + LANES - 1) & -LANES)
    capacity, padded_columns = int(entries.max()), batch.columns + LANES

    def new_memory() -> _Memory:
        simplex = new_simplex(batch.rows, batch.columns, capacity)
        return _Memory(simplex, new_plan(batch), np.empty(padded_columns, np.int64), np.empty(padded_columns))

    matrices = _Matrices(costs, 0 if len(costs) == 1 else batch.rows * batch.columns)
    threads = threads.only(min(threads.limit, most_entries // capacity))
    return run(_solve_matrices, costs.dtype, matrices, batch, new_memory, threads, _WORK_PER_ENTRY * entries.sum())


@Entry
def _solve_matrices(matrices: _Matrices, batch: Batch, optima: Optima, memory: _Memory, team: ThreadTeam) -> None:
    """The network simplex."""
    item = next_task(team)
    while item < batch.total:
        optima.is_proven[item] = _solve(memory, at(matrices.entries, item * matrices.stride), batch, optima, item, team)
        optima.iterations[item] = memory.simplex.state.exchanges
        item = next_task(team)


@compiled
def _solve(memory: _Memory, entries: Pointer, batch: Batch, optima: Optima, item: int, team: ThreadTeam) -> bool:
    """Returns whether the result is proven."""
    simplex, plan, state = memory.simplex, memory.plan, memory.simplex.state
    weights, potentials = batch.own(batch.weights, item), batch.own(optima.potentials, item)
    state.exchanges = 0
    _find_occupied(simplex, weights, batch)
    floor, highest = _load(simplex, entries, batch.columns)
    if floor.lowest == math.inf:
        return _declare_infeasible(optima, item)
    if abs(floor.lowest) >= HUGE:
        return False
    matrix, is_strict = (
        ProvenMatrix(entries, batch.columns, floor.lowest),
        state.rows * state.columns <= batch.strict_entries,
    )
    span = max(highest - floor.lowest, abs(highest))
    state.ceiling = min(highest + _longest_cycle(simplex) * (span if span > 0 else 1.0), HUGE)
    plant(simplex, weights, at(weights, batch.width()), team)
    is_proven = optimize(simplex, matrix, is_strict, team)
    dearest_arc = _read_tree(simplex, matrix, plan, potentials, batch.width(), state.ceiling)
    forbidden = mass_above(plan, state.ceiling)
    if forbidden > 0 and state.ceiling == HUGE:
        return False
    if 2 * forbidden > batch.tol or dearest_paid(plan, 0.0, math.inf) == -math.inf:
        return optimize(simplex, matrix, not YES, team) and _declare_infeasible(optima, item)
    floor = Floor(floor.lowest, floor.step, is_strict or dearest_arc < math.inf)
    owed = dearest_owed(plan, floor, batch, optima, item)
    # Potentials that hold the ceiling would make any big-M cost look like rounding.
    if owed >= state.ceiling or (dearest_arc == math.inf and owed < dearest_paid(plan, 0.0, math.inf)):
        return False
    if mass_above(plan, owed) > 0 or dearest_arc > floor.lowest + BIG_M * (owed - floor.lowest):
        is_proven = _lower_ceiling(memory, matrix, owed, is_strict, potentials, batch.width(), team)
    write_down(plan, state.ceiling, batch, optima, item)
    _extend(memory, matrix, weights, potentials, batch)
    return is_proven


@compiled
def _longest_cycle(simplex: Simplex) -> int:
    """A cycle takes mass from fewer arcs than this, so they cannot pay for an arc this many times dearer."""
    return min(simplex.state.rows, simplex.state.columns) + 1


@compiled
def _lower_ceiling(
    memory: _Memory,
    matrix: ProvenMatrix,
    owed: float,
    is_strict: bool,
    potentials: Pointer,
    width: int,
    team: ThreadTeam,
) -> bool:
    """Solve again under a low ceiling that gets no more mass than lay above `owed`. Returns whether that is proven.

    Potentials as large as a big-M cost that nothing pays are optimal too, but useless as gradients.
    """
    simplex, dropped, multiple = memory.simplex, mass_above(memory.plan, owed), _FIRST_HEIGHT
    while True:
        simplex.state.ceiling = min(max(matrix.lowest + multiple * (owed - matrix.lowest), owed), HUGE)
        is_proven = optimize(simplex, matrix, is_strict, team)
        _read_tree(simplex, matrix, memory.plan, potentials, width, math.inf)
        excess = mass_above(memory.plan, simplex.state.ceiling) - dropped
        if excess <= (_STRAY_MASS if dropped > 0 else 0.0) or multiple > _longest_cycle(simplex):
            return is_proven and excess <= _STRAY_MASS
        multiple *= _GROWTH


@compiled
def _declare_infeasible(optima: Optima, item: int) -> bool:
    optima.value[item] = optima.error[item] = math.inf
    optima.infeasible[item] = True
    return True


@compiled
def _find_occupied(simplex: Simplex, weights: Pointer, batch: Batch) -> None:
    rows = columns = 0
    for row in range(batch.rows):
        simplex.row_bins[rows] = row
        rows += weights[row] > 0
    for column in range(batch.columns):
        simplex.column_bins[columns] = column
        columns += weights[batch.width() + column] > 0
    for column in range(columns, whole_lanes(columns)):
        simplex.column_bins[column] = simplex.column_bins[columns - 1]
    simplex.state.rows, simplex.state.columns = rows, columns


@compiled
def _load(simplex: Simplex, entries: Pointer, stride: int) -> _Range:
    """Set the prices to the costs, made finite, and measure them."""
    columns, lows, highs = simplex.state.columns, doubles(math.inf), doubles(-math.inf)
    for row in range(simplex.state.rows):
        costs, prices = at(entries, simplex.row_bins[row] * stride), simplex.row_prices(row)
        for k in range(0, columns, LANES):
            cost = doubles(gather(costs, simplex.column_bins, k, 1))
            lows, highs = minimum(cost, lows), maximum(where_positive(math.inf - cost, cost, -math.inf), highs)
            store(prices, k, minimum(cost, HUGE))
        for column in range(columns, whole_lanes(columns)):
            prices[column] = math.inf
    lowest, steps = smallest(lows), doubles(math.inf)
    for k in range(0, simplex.state.rows * whole_lanes(columns), LANES):
        step = load(simplex.prices, k) - lowest
        steps = minimum(where_positive(step, step, math.inf), steps)
    return _Range(Floor(lowest, smallest(steps), YES), largest(highs))


@compiled
def _read_tree(
    simplex: Simplex, matrix: ProvenMatrix, plan: SparsePlan, potentials: Pointer, width: int, limit: float
) -> float:
    """Copy out the potentials and the arcs, with finite costs cut off at `limit`. Returns the highest such cost."""
    columns, length, dearest = simplex.state.columns, 0, -math.inf
    for node in range(simplex.nodes()):
        place = width + simplex.column_bins[node] if node < columns else simplex.row_bins[node - columns]
        potentials[place] = simplex.potentials[node]
        if node != simplex.state.root:
            cost, parent = arc_cost(simplex, matrix, node), simplex.tree.parent[node]
            plan.rows[length] = simplex.row_bins[max(node, parent) - columns]
            plan.columns[length] = simplex.column_bins[min(node, parent)]
            plan.masses[length] = simplex.tree.flow[node]
            plan.costs[length] = min(cost, limit) if cost < math.inf else cost
            length, dearest = length + 1, max(dearest, plan.costs[length])
    plan.length[0] = length
    return dearest


@compiled
def _extend(memory: _Memory, matrix: ProvenMatrix, weights: Pointer, potentials: Pointer, batch: Batch) -> None:
    """Give the empty rows, and then the empty columns, the largest feasible potentials; 0 if nothing bounds them."""
    simplex, of_columns, empty = memory.simplex, at(potentials, batch.width()), 0
    for column in range(batch.columns):
        memory.empty_bins[empty] = column
        empty += weights[batch.width() + column] == 0
    for k in range(whole_lanes(empty)):
        memory.empty_bins[k], memory.bounds[k] = memory.empty_bins[min(k, empty - 1)], math.inf
    for row in range(batch.rows):
        costs = at(matrix.entries, row * matrix.stride)
        if weights[row] == 0:
            lows = doubles(math.inf)
            for k in range(0, simplex.state.columns, LANES):
                cost = doubles(gather(costs, simplex.column_bins, k, 1))
                lows = minimum(cost - gather(of_columns, simplex.column_bins, k, 1), lows)
            potentials[row] = smallest(lows) if smallest(lows) < math.inf else 0.0
        for k in range(0, empty, LANES):
            bounds = doubles(gather(costs, memory.empty_bins, k, 1)) - potentials[row]
            store(memory.bounds, k, minimum(bounds, load(memory.bounds, k)))
    for k in range(empty):
        of_columns[memory.empty_bins[k]] = memory.bounds[k] if memory.bounds[k] < math.inf else 0.0

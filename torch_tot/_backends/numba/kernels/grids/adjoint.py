"""The entry point that solves the linear system of the implicit backward pass on a grid, in the memory of a sweep.

`_gradients/adjoint.py` states the system. Its rows are eliminated, and conjugate gradients solve for its columns. A
product with the plan is a fit, since adding `log(1 + v)` to one side's potentials scales each sum by `1 + mean(v)`.
"""

import math
from typing import NamedTuple

from ...runtime.cache import Entry
from ...runtime.elementary import exp, log
from ...runtime.functions import FIRST, compiled
from ...runtime.memory import Pointer, at, padded, scratch
from ...runtime.simd import LANES, doubles, load, store, total
from ...runtime.team import Threads, ThreadTeam, next_task, poll_interrupt, steal_work
from ...runtime.vectors import fill, largest_size
from ...solver.kernel_spec import KernelSpec
from ...solver.newton import Newton, conjugate_gradients
from ...solver.side import Side, load_part
from ...solver.workspace import Workspace, run
from .structure import GridKernel


class GridSystems(NamedTuple):
    """Vectors are `(total, 2, cells)`, and `tau` is `(total, 2)`. The `solution` starts as zeros.

    Attributes:
        tolerance: For each problem, the 1-norm of the residual to aim at, within so many `products`.
    """

    weights: Pointer
    potentials: Pointer
    eps: Pointer
    tau: Pointer
    rhs: Pointer
    tolerance: Pointer
    solution: Pointer
    ridge: float
    products: int
    cells: int
    total: int


class _Vectors(NamedTuple):
    """On one side's occupied bins: the plan's `fits` and `marginal`, the `rhs` over that, and some `means`."""

    fits: Pointer
    marginal: Pointer
    rhs: Pointer
    means: Pointer


class _System(NamedTuple):
    grid: GridKernel
    team: ThreadTeam
    rows: _Vectors
    columns: _Vectors
    row_tau: float
    diagonal: float


def grid_adjoint(spec: KernelSpec, systems: GridSystems, threads: Threads) -> None:
    """Write the solutions, on a `grid` in float64."""

    def arguments() -> tuple:
        return systems, *(_Vectors(*(scratch(padded(systems.cells)) for _ in _Vectors._fields)) for _ in range(2))

    run(_work, spec, threads, systems.total, systems.total, arguments)


@Entry
def _work(workspace: Workspace, team: ThreadTeam, systems: GridSystems, rows: _Vectors, columns: _Vectors) -> None:
    """The implicit gradient on a grid."""
    grid = workspace.structure
    if workspace.assists:
        steal_work(grid, grid.pair.chunks, team)
        return
    item = next_task(team)
    while item < systems.total:
        diagonal = (1 + systems.ridge) / systems.tau[2 * item + 1]
        system = _System(grid, team, rows, columns, systems.tau[2 * item], diagonal)
        _load(system, systems, item)
        _solve(system, workspace.solver.newton, systems, item)
        item = next_task(team)


@compiled
def _load(system: _System, systems: GridSystems, item: int) -> None:
    """Fold the plan's potentials into each side's `logs`, which frees its `potentials` for the products."""
    grid, pair = system.grid, system.grid.pair
    pair.state.eps = systems.eps[item]
    grid.begin()
    for axis in range(2):
        side, start = pair.columns if axis else pair.rows, (2 * item + axis) * systems.cells
        load_part(side, FIRST, at(systems.weights, start), systems.cells, math.inf)
        fill(side.potentials, 0.0, side.sizes.occupied)
        for k in range(side.sizes.occupied):
            side.logs[k] += systems.potentials[start + side.bins[k]]
    for axis in range(2):
        side, own = (pair.columns, system.columns) if axis else (pair.rows, system.rows)
        grid.fit(side, pair.rows if axis else pair.columns, own.fits)
        fill(own.rhs, 0.0, side.sizes.occupied)
        for k in range(side.sizes.occupied):
            own.marginal[k] = math.exp(side.logs[k] - own.fits[k])
            own.rhs[k] = systems.rhs[(2 * item + axis) * systems.cells + side.bins[k]] / own.marginal[k]


@compiled
def _solve(system: _System, newton: Newton, systems: GridSystems, item: int) -> None:
    rows, columns = system.grid.pair.rows, system.grid.pair.columns
    count, out = columns.sizes.occupied, at(systems.solution, 2 * item * systems.cells)
    _find_means(system, columns, system.columns, rows, system.rows.rhs)
    for k in range(0, count, LANES):
        store(newton.residual, k, load(system.columns.rhs, k) - system.row_tau * load(system.columns.means, k))
    # Under a marginal of mass 1, this norm bounds the 1-norm.
    stop = systems.tolerance[item] ** 2
    conjugate_gradients(system, _multiply, _inner_product, newton, newton.residual, count, stop, systems.products)
    _find_means(system, rows, system.rows, columns, newton.step)
    for k in range(rows.sizes.occupied):
        out[rows.bins[k]] = system.row_tau * (system.rows.rhs[k] - system.rows.means[k])
    for k in range(count):
        out[systems.cells + columns.bins[k]] = newton.step[k]


@compiled
def _find_means(system: _System, side: Side, own: _Vectors, other: Side, values: Pointer) -> None:
    """Those of the `values` on the `other` side, under each of this side's bins of the plan."""
    unit = 2 * largest_size(values, other.sizes.occupied)
    for k in range(0, other.sizes.occupied, LANES):
        store(other.potentials, k, log(1.0 + load(values, k) * (1 / unit if unit else 0.0)))
    system.grid.fit(side, other, own.means)
    for k in range(0, side.sizes.occupied, LANES):
        store(own.means, k, unit * (exp(load(own.fits, k) - load(own.means, k)) - 1.0))


@compiled
def _multiply(system: _System, direction: Pointer, image: Pointer) -> None:
    pair = system.grid.pair
    _find_means(system, pair.rows, system.rows, pair.columns, direction)
    _find_means(system, pair.columns, system.columns, pair.rows, system.rows.means)
    for k in range(0, pair.columns.sizes.occupied, LANES):
        store(image, k, system.diagonal * load(direction, k) - system.row_tau * load(system.columns.means, k))
    poll_interrupt(system.team, pair.chunks, system.grid.sweep_work())


@compiled
def _inner_product(system: _System, first: Pointer, second: Pointer) -> float:
    sums = doubles(0.0)
    for k in range(0, system.grid.pair.columns.sizes.occupied, LANES):
        sums += load(system.columns.marginal, k) * load(first, k) * load(second, k)
    return total(sums)

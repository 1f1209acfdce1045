"""Proposals by damped Newton steps on the dual as a function of the columns' potentials, the rows being fitted.

With plan `U`, row weights `a` and column marginal `c`, the Hessian is `diag(c) − Uᵀ·diag(1/a)·U`. Each soft side
scales the second term by `1 − relaxation`. Columns in several parts add the marginals between the parts, through the
functions that a structure may replace.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ...constants import CG_ACCURACY, CG_PRODUCTS, NEWTON_REACH
from ..runtime.elementary import exp
from ..runtime.functions import FIRST, compiled, replaceable
from ..runtime.memory import Pointer, at, padded, scratch, whole_lanes
from ..runtime.simd import LANES, load, maximum, minimum, store, where_positive
from ..runtime.team import Chunks, ThreadTeam, poll_interrupt
from ..runtime.vectors import add_multiple, copy, factor_row, fill, largest_size, solve_factored
from .side import centre, part_mean, relaxation

# Up to this many columns the Hessian is factored. Beyond, conjugate gradients need only sweeps.
MOST_FACTORED = 2048
# At most, conjugate gradients take this many.
SWEEPS_PER_STEP = 2.0 * CG_PRODUCTS
# Entries of the scaled plan under this cannot matter. At a small eps nearly all are, and cost no time.
_NEGLIGIBLE = 1e-14
# Under this `tau` a marginal is as good as free: its potentials do not move the plan, and the next sweep fits them.
LEAST_TAU = 1e-8


class Newton(NamedTuple):
    """Scratch. The system is scaled by `scales` on both sides, to a unit diagonal before the plan's term."""

    hessian: Pointer
    origin: Pointer
    marginal: Pointer
    scales: Pointer
    residual: Pointer
    step: Pointer
    direction: Pointer
    image: Pointer
    probe: Pointer
    ahead: Pointer


def new_newton(longest: int) -> Newton:
    """Memory for up to `longest` potentials."""
    side = padded(min(longest, MOST_FACTORED))
    return Newton(scratch(side, side), *(scratch(padded(longest)) for _ in Newton._fields[1:]))


@replaceable
def simultaneous_fits(structure: Any, swept: Pointer) -> Pointer:
    """What would fit each part of the columns if the others stayed as they were before the last sweep."""
    return swept


@replaceable
def step_work(structure: Any) -> float:
    """About how many operations a step takes, on the scale of `sweep_work`."""
    rows, columns = structure.pair.rows.sizes.occupied, structure.pair.columns.sizes.occupied
    if columns > MOST_FACTORED:
        return SWEEPS_PER_STEP * structure.sweep_work()
    return columns * (columns + 100.0) * (rows + columns / 2)


@replaceable
def has_quick_step(self: Any) -> bool:
    """Whether the structure has a Newton step of its own for this problem, which takes about one sweep."""
    return False


@replaceable
def propose_quick_step(
    self: Any, newton: Newton, swept: Pointer, ridge: float, resolution: float, trial: Pointer
) -> bool:
    """Write the structure's own Newton step to `trial`. False if it has none for this problem."""
    return False


@compiled
def propose_step(
    structure: Any, newton: Newton, team: ThreadTeam, swept: Pointer, ridge: float, resolution: float, trial: Pointer
) -> bool:
    """Step from the potentials that the last sweep left, which led to `swept`. False if the ridge was too small."""
    columns = structure.pair.columns
    count, fits = columns.sizes.occupied, simultaneous_fits(structure, swept)
    copy(columns.potentials, newton.origin, count)
    for k in range(0, count, LANES):
        weights = load(columns.weights, k)
        marginal = weights * exp(load(newton.origin, k) - load(fits, k))
        store(newton.marginal, k, marginal)
        store(newton.residual, k, weights - marginal)
        # A bin far short of its mass would ask for a step of weight/marginal, where its logarithm is enough.
        store(newton.scales, k, where_positive(weights, maximum(marginal, 0.5 * weights) + ridge * weights, math.inf))
    for part in range(columns.sizes.parts):
        # Nothing would hold a free part's step, and conjugate gradients would let it drown the others.
        is_free = 1 - relaxation(columns, part, structure.pair.state.eps) < LEAST_TAU
        for k in range(columns.starts[part], columns.starts[part + 1]):
            newton.scales[k] = 0.0 if is_free else 1 / math.sqrt(newton.scales[k])
            newton.residual[k] *= newton.scales[k]
    if not solve_system(structure, newton, team, resolution):
        return False
    for k in range(0, count, LANES):
        store(trial, k, minimum(maximum(load(newton.step, k) * load(newton.scales, k), -NEWTON_REACH), NEWTON_REACH))
    # Only the ridge holds the step's constant, which changes no plan and would cost digits.
    centre(columns, trial)
    add_multiple(newton.origin, 1.0, trial, trial, count)
    return True


@replaceable
def solve_system(structure: Any, newton: Newton, team: ThreadTeam, resolution: float) -> bool:
    """From the scaled `residual` to the scaled `step`. False if the system is not positive."""
    rows, columns, eps = structure.pair.rows, structure.pair.columns, structure.pair.state.eps
    count, shifts, line = columns.sizes.occupied, newton.direction, newton.image
    if count > MOST_FACTORED:
        solve_by_sweeps(structure, newton, team, resolution)
        return True
    start_hessian(newton.hessian, count)
    tau = math.log((1 - relaxation(rows, FIRST, eps)) * (1 - relaxation(columns, FIRST, eps)))
    add_multiple(newton.origin, 1.0, columns.logs, shifts, count)
    for row in range(rows.sizes.occupied):
        structure.row_exponents(row, shifts, line)
        level = rows.potentials[row] + 0.5 * (rows.logs[row] + tau)
        for k in range(0, count, LANES):
            store(line, k, exp(load(line, k) + level) * load(newton.scales, k))
        subtract_square(newton.hessian, line, count)
        poll_interrupt(team, structure.pair.chunks, 1.0 * count * count)
    return solve_hessian(newton, count, team, structure.pair.chunks)


@compiled
def start_hessian(hessian: Pointer, count: int) -> None:
    """The lower triangle of the identity."""
    for k in range(count):
        fill(at(hessian, k * whole_lanes(count)), 0.0, k + 1)
        hessian[k * whole_lanes(count) + k] = 1.0


@compiled
def solve_hessian(newton: Newton, count: int, team: ThreadTeam, chunks: Chunks) -> bool:
    """`solve_system` by factoring the lower triangle that `newton` holds."""
    stride = whole_lanes(count)
    for k in range(count):
        if not factor_row(newton.hessian, stride, k, newton.image):
            return False
        poll_interrupt(team, chunks, 1.0 * k * k)
    solve_factored(newton.hessian, stride, count, newton.residual, newton.step)
    return True


@compiled
def subtract_square(hessian: Pointer, line: Pointer, count: int) -> None:
    """Take the outer product of `line` with itself out of a lower triangle."""
    for k in range(0, count, LANES):
        store(line, k, where_positive(load(line, k) - _NEGLIGIBLE, load(line, k), 0.0))
    for k in range(count):
        if line[k] > 0:
            own = at(hessian, k * whole_lanes(count))
            add_multiple(own, -line[k], line, own, k + 1)


@compiled
def conjugate_gradients(
    system: Any,
    multiply: Callable,
    inner: Callable,
    newton: Newton,
    residual: Pointer,
    count: int,
    stop: float,
    most: int,
) -> bool:
    """Solve for `newton.step` in at most so many products. True if the residual's square has come down to `stop`.

    `multiply(system, vector, out)` is symmetric under `inner(system, first, second)`.
    """
    direction, image, size = newton.direction, newton.image, inner(system, residual, residual)
    fill(newton.step, 0.0, count)
    copy(residual, direction, count)
    for _ in range(most if size > stop else 0):
        multiply(system, direction, image)
        curvature = inner(system, direction, image)
        if not curvature > 0:
            break
        add_multiple(newton.step, size / curvature, direction, newton.step, count)
        add_multiple(residual, -size / curvature, image, residual, count)
        size, before = inner(system, residual, residual), size
        if size <= stop:
            break
        add_multiple(residual, size / before, direction, direction, count)
    return size <= stop


class _BySweeps(NamedTuple):
    structure: Any
    newton: Newton
    team: ThreadTeam
    resolution: float


@compiled
def solve_by_sweeps(structure: Any, newton: Newton, team: ThreadTeam, resolution: float) -> None:
    """`solve_system` by conjugate gradients."""
    system, count = _BySweeps(structure, newton, team, resolution), structure.pair.columns.sizes.occupied
    stop = CG_ACCURACY**2 * _inner_product(system, newton.residual, newton.residual)
    conjugate_gradients(system, _multiply, _inner_product, newton, newton.residual, count, stop, CG_PRODUCTS)


@compiled
def _multiply(system: _BySweeps, direction: Pointer, image: Pointer) -> None:
    """A sweep's derivative is `diag(1/c)·Uᵀ·diag(1/a)·U`, and is taken by differences."""
    structure, newton, count = system.structure, system.newton, system.structure.pair.columns.sizes.occupied
    for k in range(0, count, LANES):
        store(image, k, load(direction, k) * load(newton.scales, k))
    length = system.resolution ** (1 / 3) / largest_size(image, count)
    for side in range(2):
        add_multiple(newton.origin, -length if side else length, image, newton.probe, count)
        swept = image if side else newton.ahead
        structure.sweep(newton.probe, swept, 1)
        copy(simultaneous_fits(structure, swept), swept, count)
    for k in range(0, count, LANES):
        slope = (load(newton.ahead, k) - load(image, k)) * (0.5 / length)
        store(image, k, load(direction, k) - load(newton.scales, k) * load(newton.marginal, k) * slope)
    poll_interrupt(system.team, structure.pair.chunks, 2 * structure.sweep_work())


@compiled
def _inner_product(system: _BySweeps, first: Pointer, second: Pointer) -> float:
    """The one in which a sweep's derivative is symmetric, since a part's step moves the plan by `tau` times itself."""
    columns, eps, product = system.structure.pair.columns, system.structure.pair.state.eps, 0.0
    for part in range(columns.sizes.parts):
        product += (1 - relaxation(columns, part, eps)) * part_mean(columns, part, first, second)
    return product

"""Proposals by damped Newton steps on the dual as a function of the columns' potentials, the rows being fitted.

With plan `U`, row weights `a` and column marginal `c`, the Hessian is `diag(c) − Uᵀ·diag(1/a)·U`. Each soft side
scales the second term by `1 − softness`.
"""

import math
from typing import Any, NamedTuple

from .machine.elementary import exp
from .machine.functions import FIRST, compiled
from .machine.lanes import LANES, load, maximum, minimum, store, where_positive
from .machine.memory import Pointer, at, padded, scratch, whole_lanes
from .machine.team import Crew, spend
from .machine.vectors import add_multiple, copy, dot, factor_row, fill, largest_size, solve_factored
from .side import softness

# Up to this many columns the Hessian is factored. Beyond, conjugate gradients need only sweeps.
_MOST_FACTORED = 2048
# They stop at this share of the residual, or at this many products of two sweeps each.
_CG_ACCURACY, _CG_PRODUCTS = 0.05, 200
# Entries of the scaled plan under this cannot matter. At a small eps nearly all are, and cost no time.
_NEGLIGIBLE = 1e-14
# No potential moves further in one step.
_REACH = 1e4


class Newton(NamedTuple):
    """Scratch. The system is scaled by `scales` on both sides, to a unit diagonal before the plan's term."""

    hessian: Pointer
    origin: Pointer
    scales: Pointer
    residual: Pointer
    step: Pointer
    direction: Pointer
    image: Pointer
    probe: Pointer
    ahead: Pointer


def new_newton(longest: int) -> Newton:
    """Room for up to `longest` potentials."""
    side = padded(min(longest, _MOST_FACTORED))
    return Newton(scratch(side, side), *(scratch(padded(longest)) for _ in Newton._fields[1:]))


@compiled
def step_work(structure: Any) -> float:
    """About how many operations a step takes, on the scale of `sweep_work`."""
    rows, columns = structure.pair.rows.sizes.occupied, structure.pair.columns.sizes.occupied
    if columns > _MOST_FACTORED:
        return 2.0 * _CG_PRODUCTS * structure.sweep_work()
    return columns * (columns + 100.0) * (rows + columns / 2)


@compiled
def propose_step(
    structure: Any, newton: Newton, crew: Crew, swept: Pointer, ridge: float, resolution: float, trial: Pointer
) -> bool:
    """Step from the potentials that the last sweep left, which led to `swept`. False if the ridge was too small."""
    columns = structure.pair.columns
    count = columns.sizes.occupied
    copy(columns.potentials, newton.origin, count)
    for k in range(0, count, LANES):
        weights = load(columns.weights, k)
        marginal = weights * exp(load(newton.origin, k) - load(swept, k))
        store(newton.residual, k, weights - marginal)
        # A bin far short of its mass would ask for a step of weight/marginal, where its logarithm is enough.
        store(newton.scales, k, where_positive(weights, maximum(marginal, 0.5 * weights) + ridge * weights, math.inf))
    for k in range(whole_lanes(count)):
        newton.scales[k] = 1 / math.sqrt(newton.scales[k])
        newton.residual[k] *= newton.scales[k]
    if count > _MOST_FACTORED:
        _solve_by_sweeps(structure, newton, crew, swept, resolution)
    elif not _solve_by_factoring(structure, newton, crew):
        return False
    for k in range(0, count, LANES):
        step = minimum(maximum(load(newton.step, k) * load(newton.scales, k), -_REACH), _REACH)
        store(trial, k, load(newton.origin, k) + step)
    return True


@compiled
def _solve_by_factoring(structure: Any, newton: Newton, crew: Crew) -> bool:
    rows, columns, strips = structure.pair.rows, structure.pair.columns, structure.pair.strips
    count, stride = columns.sizes.occupied, whole_lanes(columns.sizes.occupied)
    shifts, line, eps = newton.direction, newton.image, structure.pair.state.eps
    firmness = math.log((1 - softness(rows, FIRST, eps)) * (1 - softness(columns, FIRST, eps)))
    add_multiple(newton.origin, 1.0, columns.logs, shifts, count)
    for k in range(count):
        fill(at(newton.hessian, k * stride), 0.0, k + 1)
        newton.hessian[k * stride + k] = 1.0
    for row in range(rows.sizes.occupied):
        structure.row_exponents(row, shifts, line)
        level = rows.potentials[row] + 0.5 * (rows.logs[row] + firmness)
        for k in range(0, count, LANES):
            entries = exp(load(line, k) + level) * load(newton.scales, k)
            store(line, k, where_positive(entries - _NEGLIGIBLE, entries, 0.0))
        for k in range(count):
            if line[k] > 0:
                own = at(newton.hessian, k * stride)
                add_multiple(own, -line[k], line, own, k + 1)
        spend(crew, strips, 1.0 * count * count)
    for k in range(count):
        if not factor_row(newton.hessian, stride, k, line):
            return False
        spend(crew, strips, 1.0 * k * k)
    solve_factored(newton.hessian, stride, count, newton.residual, newton.step)
    return True


@compiled
def _solve_by_sweeps(structure: Any, newton: Newton, crew: Crew, swept: Pointer, resolution: float) -> None:
    """Conjugate gradients. A sweep's derivative is `diag(1/c)·Uᵀ·diag(1/a)·U`, and is taken by differences."""
    columns = structure.pair.columns
    count, residual, direction, image = columns.sizes.occupied, newton.residual, newton.direction, newton.image
    fill(newton.step, 0.0, count)
    copy(residual, direction, count)
    size = dot(residual, residual, count)
    goal = _CG_ACCURACY**2 * size
    for _ in range(_CG_PRODUCTS):
        for k in range(0, count, LANES):
            store(image, k, load(direction, k) * load(newton.scales, k))
        length = resolution ** (1 / 3) / largest_size(image, count)
        for side in range(2):
            add_multiple(newton.origin, -length if side else length, image, newton.probe, count)
            structure.sweep(newton.probe, image if side else newton.ahead, 1)
        for k in range(0, count, LANES):
            marginal = load(columns.weights, k) * exp(load(newton.origin, k) - load(swept, k))
            slope = (load(newton.ahead, k) - load(image, k)) * (0.5 / length)
            store(image, k, load(direction, k) - load(newton.scales, k) * marginal * slope)
        spend(crew, structure.pair.strips, 2 * structure.sweep_work())
        curvature = dot(direction, image, count)
        if not curvature > 0:
            return
        add_multiple(newton.step, size / curvature, direction, newton.step, count)
        add_multiple(residual, -size / curvature, image, residual, count)
        size, before = dot(residual, residual, count), size
        if size <= goal:
            return
        add_multiple(residual, size / before, direction, direction, count)

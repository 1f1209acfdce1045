"""When a solve may end: its plan meets `tol`, and its potentials are close enough to serve as gradients."""

import math
from typing import Any, NamedTuple

from ...constants import GRADIENT_TOL, MOST_EXTRA_ITERATIONS
from ..runtime.elementary import exp
from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, new_record, record
from ..runtime.simd import LANES, doubles, largest, load, magnitude, maximum, total, where_positive
from .newton import simultaneous_fits
from .side import Side, part_mean, relaxation, soft_mean

# What follows an iteration that has met `tol`.
STOP, GO_ON, REFIT = range(3)

# The marginal error weighs each bin by its mass. No single potential should be further from its fit than the first
# figure times `tol`, nor than the second as a share of the potentials' mean deviation.
LIGHT_BIN_TOL, LIGHT_BIN_SHARE = 30.0, 10 * GRADIENT_TOL
# Light bins are refitted for as long as that divides their misfit by this. Those that mostly exchange mass with each
# other approach their potentials no faster than a solve of their own would.
_REFIT_PROGRESS = 4.0

_STATE = record(extra_iterations=int, refitted_misfit=float)


class Termination(NamedTuple):
    """Stop at `tol`, or after `max_iter` iterations. With `is_fixed`, only then.

    Unless the solve `is_rough`, and so only bounds a value, it goes on until its gradients are accurate too.
    """

    tol: float
    max_iter: int
    is_fixed: bool
    is_rough: bool


@compiled
def aimed_error(stop: Termination) -> float:
    """The marginal error that the iteration steers for."""
    return stop.tol if stop.is_rough else min(stop.tol, GRADIENT_TOL)


@with_methods
class GradientCheck(NamedTuple):
    """Judges potentials whose plan meets `tol`. A potential is the slope in its bin's weight, however light that is."""

    state: Record

    def reset(self) -> None:
        """Begin a solve."""
        self.state.extra_iterations, self.state.refitted_misfit = 0, math.inf

    def verdict(self, structure: Any, swept: Pointer, tol: float, rounding: float, is_proposal: bool) -> int:
        """`STOP`, `GO_ON` as before, or `REFIT` by a plain sweep, since proposals neglect light bins.

        The rows have just been fitted, so only the columns can be off.
        """
        state, columns, fits = self.state, structure.pair.columns, simultaneous_fits(structure, swept)
        is_accurate, is_steep, light_misfit = True, False, 0.0
        for part in range(columns.sizes.parts):
            misfit = _misfit(columns, part, fits)
            size = min(misfit.deviation, 1.0)
            is_accurate &= misfit.mean <= GRADIENT_TOL * size + 2 * rounding
            is_steep |= _reweighting_error(columns, part, fits, structure.pair.state.eps) > GRADIENT_TOL
            allowed = min(LIGHT_BIN_TOL * tol, LIGHT_BIN_SHARE * size) + LIGHT_BIN_TOL * rounding
            light_misfit = max(light_misfit, misfit.largest if misfit.largest > allowed else 0.0)
        state.extra_iterations += 1
        if state.extra_iterations > MOST_EXTRA_ITERATIONS:
            return STOP
        if not is_accurate:
            return GO_ON
        is_worth_refitting = is_proposal or _REFIT_PROGRESS * light_misfit < state.refitted_misfit
        if not is_steep and not (light_misfit > 0 and is_worth_refitting):
            return STOP
        state.refitted_misfit = light_misfit
        return REFIT


def new_gradient_check() -> GradientCheck:
    """One thread's state."""
    return GradientCheck(new_record(_STATE))


class _Misfit(NamedTuple):
    """The weighted `mean` and the `largest` distance of potentials from their fits, and their mean `deviation`."""

    mean: float
    largest: float
    deviation: float


@compiled
def _misfit(side: Side, part: int, fits: Pointer) -> _Misfit:
    level = part_mean(side, part, side.weights, side.potentials)
    sums = peaks = deviations = doubles(0.0)
    for k in range(side.starts[part], side.starts[part + 1], LANES):
        weights, potentials = load(side.weights, k), load(side.potentials, k)
        gaps = where_positive(weights, magnitude(load(fits, k) - potentials), 0.0)
        sums, peaks = sums + weights * gaps, maximum(gaps, peaks)
        deviations += weights * magnitude(potentials - level)
    return _Misfit(total(sums), largest(peaks), total(deviations))


@compiled
def _reweighting_error(side: Side, part: int, fits: Pointer, eps: float) -> float:
    """The relative error of a penalised part's slopes. Each is its bin's mass over its weight, whatever the mass."""
    rate = relaxation(side, part, eps)
    if rate == 0:
        return 0.0
    level, sums, errors = soft_mean(side, part, side.potentials, eps), doubles(0.0), doubles(0.0)
    for k in range(side.starts[part], side.starts[part + 1], LANES):
        slopes = where_positive(load(side.given, k), exp(rate * (level - load(side.potentials, k))), 0.0)
        sums, errors = sums + slopes, errors + slopes * magnitude(load(fits, k) - load(side.potentials, k))
    return rate * total(errors) / total(sums)

"""`method="auto"` for one problem of any structure: propose potentials, sweep from them, and go on if the dual rose.

Proposals come from Anderson mixing while that is the faster way, then from Newton steps. Every choice rests on counts
of operations, never on a clock, so a solve is repeatable.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..runtime.functions import YES, compiled, replaceable
from ..runtime.memory import Pointer, Record, new_record, padded, record, scratch
from ..runtime.simd import LANES, doubles, largest, load, magnitude, maximum, store, where_positive
from ..runtime.team import ThreadTeam, poll_interrupt
from ..runtime.vectors import copy, fill
from .anderson import Anderson, new_anderson
from .newton import Newton, new_newton, propose_step, simultaneous_fits, step_work
from .pair import Pair
from .schedule import EpsSchedule, change_level, level_for, new_schedule
from .side import dual_term, mean_size

# A solve starts from nothing, from potentials that may mislead, or from those of a rougher solve of the same problem.
COLD, WARM, RESUMED = range(3)

_DOUBLE_RESOLUTION = 2.0**-52
# The iterations that a stage may take, and that a warm start gets to show that it is one.
_STAGE_ITERATIONS, _WARM_ITERATIONS = 150, 25
# A warm start that does not show it is dropped, if the cost's range is more than this many times eps.
_HARD = 200.0
# Mixing gives way once finishing the stage at its recent rate would take longer than this many Newton steps.
_NEWTON_STEPS, _RATE_WINDOW = 5, 6
# However cheap its iterations are, it gives way before it has used up those of a solve.
_MOST_AFFORDABLE = 2000.0
# Newton's damping starts here, and is divided after a step that raised the dual and multiplied after one that did not.
_DAMPING, _RELAX, _STIFFEN, _LEAST_DAMPING, _MOST_DAMPING = 0.5, 4.0, 10.0, 1e-9, 1e10
# The operations of an iteration besides its sweeps, fixed and per bin. Sweeps are repeated until they weigh as much.
_OVERHEAD, _OVERHEAD_PER_BIN, _MOST_REPEATS = 6000.0, 60.0, 3
# A light bin is fitted once more after the solve if its own relative error is this many times the whole problem's.
UNSEEN = 30.0

_STAGE = record(age=int, dual=float, least_error=float, mark_age=int, mark_error=float, uses_newton=int, damping=float)


class Solver(NamedTuple):
    """What the loop keeps between iterations.

    Attributes:
        stage: Its `age` in iterations, the `dual` of `best`, its `least_error` now and at the last mark.
        trial: The column potentials that the next sweep starts from; `swept` is its result.
        best: The last result that was accepted.
        resolution: The relative rounding error of a sweep's sums.
    """

    stage: Record
    trial: Pointer
    swept: Pointer
    best: Pointer
    schedule: EpsSchedule
    anderson: Anderson
    newton: Newton
    resolution: float


def new_solver(longest: int, precision: type) -> Solver:
    """Room for up to `longest` columns, for a structure that sweeps in this precision."""
    trial, swept, best = (scratch(padded(longest)) for _ in range(3))
    parts = new_schedule(longest), new_anderson(longest), new_newton(longest)
    return Solver(new_record(_STAGE), trial, swept, best, *parts, float(np.finfo(precision).eps))


class Setting(NamedTuple):
    """One problem's eps, and its cost as in `Items`."""

    eps: float
    cost_min: float
    cost_range: float
    effective_range: float
    finite_max: float


class Termination(NamedTuple):
    """Stop at `tol`, or after `max_iter` iterations. With `is_fixed`, only then."""

    tol: float
    max_iter: int
    is_fixed: bool


class Result(NamedTuple):
    """How a solve ended. `value` is the dual objective, and `bound` a slightly higher lower bound on the optimum."""

    value: float
    bound: float
    error: float
    iterations: int
    is_infeasible: bool


@compiled
def iterate(
    structure: Any,
    solver: Solver,
    team: ThreadTeam,
    setting: Setting,
    stop: Termination,
    start: int,
    is_symmetric: bool,
) -> Result:
    """Solve from `solver.trial` unless the `start` is cold. The potentials are left in `structure.pair`.

    A problem that `is_symmetric` is its own transpose. Averaging its two sides removes its slowest modes.
    """
    pair, stage, schedule = structure.pair, solver.stage, solver.schedule
    rows, columns, count = pair.rows, pair.columns, pair.columns.sizes.occupied
    cost_range = setting.effective_range
    schedule.reset(structure, setting.eps, cost_range, start == COLD and not is_symmetric)
    may_restart = (start == WARM or is_symmetric) and cost_range > _HARD * setting.eps
    if start == COLD:
        fill(solver.trial, 0.0, count)
    stage.age, stage.uses_newton, stage.damping = 0, 0, _DAMPING
    iteration, is_proposal, pace = 0, False, _Pace(0.0, 0.0, 0, 0.0)
    while True:
        iteration += 1
        remaining = stop.max_iter - iteration
        if remaining == 0 and schedule.state.left:
            schedule.advance(pair, solver.trial, True)
            stage.age = 0
        if stage.age == 0:
            level = level_for(structure, pair.state.eps) if schedule.state.left else 0
            if change_level(structure, level, solver.trial, schedule.earlier):
                count, stage.uses_newton = columns.sizes.occupied, 0
            pace = _pace(structure, is_symmetric)
            stage.uses_newton |= has_quick_step(structure) and not is_symmetric
        repeats = 2 if stage.uses_newton else pace.repeats
        error = structure.sweep(solver.trial, solver.swept, repeats)
        poll_interrupt(team, pair.chunks, pace.overhead + repeats * pace.sweep)
        eps = pair.state.eps
        row_term = dual_term(rows, rows.potentials, eps)
        dual = row_term + dual_term(columns, solver.swept, eps)
        # Exponents as large as the potentials are rounded on the way to the plan, so no smaller error can be claimed.
        rounding = 4 * (_DOUBLE_RESOLUTION * (mean_size(rows) + mean_size(columns)) + solver.resolution)
        is_infeasible = not error < math.inf or _passes(dual - 1e3 * rounding, setting.finite_max, pair)
        is_stuck = error <= (rounding if rounding > stop.tol else rounding / 8)
        tolerance = schedule.tolerance(structure, stop.tol)
        is_done = is_infeasible or is_stuck or error + 2 * rounding <= tolerance
        may_end = is_done and not schedule.state.left and not stop.is_fixed
        is_guess = (is_proposal or stage.age == 0) and not is_infeasible
        must_polish = may_end and is_guess and _has_misfit(structure, solver.swept, error + rounding, stop.tol)
        if remaining == 0 or error == math.inf or (may_end and not must_polish):
            value = row_term + dual_term(columns, columns.potentials, eps)
            return Result(eps * value, eps * dual, error + rounding, iteration, is_infeasible)

        # A plain sweep cannot lower the dual, whatever rounding says.
        is_accepted = not is_proposal or dual + 2 * rounding >= stage.dual
        _review(solver, count, error, dual, is_accepted, is_proposal)
        allowed = min(_STAGE_ITERATIONS, remaining // (2 * max(schedule.state.left, 1)))
        is_proposal = False
        must_pay_masks = cost_range < setting.cost_range and remaining > _STAGE_ITERATIONS
        must_pay_masks &= stage.age >= _STAGE_ITERATIONS or _passes(dual, setting.cost_min + cost_range, pair)
        if must_pay_masks or (may_restart and _WARM_ITERATIONS == stage.age < remaining / 2):
            cost_range = setting.cost_range if must_pay_masks else cost_range
            may_restart, is_symmetric, stage.age = False, False, 0
            schedule.reset(structure, setting.eps, cost_range, YES)
            fill(solver.trial, 0.0, count)
        elif schedule.state.left and (is_done or stage.age > allowed):
            copy(solver.best, solver.trial, count)
            schedule.advance(pair, solver.trial, is_infeasible or remaining <= schedule.state.left)
            stage.age = 0
        elif not is_accepted or remaining == 1 or is_stuck or must_polish:
            copy(solver.best, solver.trial, count)
        elif stage.uses_newton:
            ridge = max(stage.damping * error, 64 * solver.resolution)
            is_proposal = propose_quick_step(
                structure, solver.newton, solver.swept, ridge, solver.resolution, solver.trial
            ) or propose_step(structure, solver.newton, team, solver.swept, ridge, solver.resolution, solver.trial)
            if not is_proposal:
                stage.damping = min(stage.damping * _STIFFEN * _RELAX, _MOST_DAMPING)
                copy(solver.best, solver.trial, count)
        else:
            if is_symmetric:
                for k in range(0, count, LANES):
                    store(solver.swept, k, 0.5 * (load(solver.swept, k) + load(rows.potentials, k)))
            is_proposal = solver.anderson.mix(columns, solver.swept, solver.trial)
            stage.uses_newton = _is_slow(stage, tolerance, pace.affordable)


class _Pace(NamedTuple):
    """The operations of a `sweep` and of the rest of an iteration, and how often mixing `repeats` the sweep.

    So many of its iterations are `affordable` before Newton steps would have been faster.
    """

    sweep: float
    overhead: float
    repeats: int
    affordable: float


@compiled
def _pace(structure: Any, is_symmetric: bool) -> _Pace:
    bins = structure.pair.rows.sizes.occupied + structure.pair.columns.sizes.occupied
    sweep, overhead = structure.sweep_work(), _OVERHEAD + _OVERHEAD_PER_BIN * bins
    repeats = 1 if is_symmetric else min(int(overhead / sweep) + 1, _MOST_REPEATS)
    affordable = _NEWTON_STEPS * step_work(structure) / (overhead + repeats * sweep)
    return _Pace(sweep, overhead, repeats, min(affordable, _MOST_AFFORDABLE))


@replaceable
def has_quick_step(self: Any) -> bool:
    """Whether the structure has a Newton step of its own for this problem, which takes about one sweep."""
    return False


@replaceable
def propose_quick_step(
    self: Any, newton: Newton, swept: Pointer, ridge: float, resolution: float, trial: Pointer
) -> bool:
    """As `propose_step`. False if the structure has no such step."""
    return False


@compiled
def _has_misfit(structure: Any, swept: Pointer, error: float, tol: float) -> bool:
    """Whether a light column holds so much of the error that its potential, the slope in its weight, lacks digits.

    A guess neglects such columns, and a plain sweep fits them. Those too light for the error to see need no sweep.
    """
    columns, fits, worst = structure.pair.columns, simultaneous_fits(structure, swept), doubles(0.0)
    for k in range(0, columns.sizes.occupied, LANES):
        gaps = magnitude(load(fits, k) - load(columns.potentials, k))
        worst = maximum(where_positive(load(columns.weights, k) - min(UNSEEN * error, tol), gaps, 0.0), worst)
    return largest(worst) > math.sqrt(tol)


@compiled
def _passes(dual: float, finite_max: float, pair: Pair) -> bool:
    """Whether the dual proves that no plan pays only costs up to `finite_max`. Its KL term is at most an entropy."""
    excess, rows, columns = dual - finite_max / pair.state.eps - 1, pair.rows.sizes, pair.columns.sizes
    is_constrained = not (rows.is_soft or columns.is_soft)
    return excess > 0 and is_constrained and excess > columns.parts * math.log(columns.occupied)


@compiled
def _review(solver: Solver, count: int, error: float, dual: float, is_accepted: bool, is_proposal: bool) -> None:
    """Note the outcome of an iteration."""
    stage = solver.stage
    if stage.age == 0:
        stage.least_error, stage.mark_age, stage.mark_error = error, 0, error
        stage.damping = min(max(stage.damping, _DAMPING / 10), _DAMPING)
    if stage.age == 0 or not is_accepted:
        solver.anderson.forget()
    if is_accepted:
        copy(solver.swept, solver.best, count)
        stage.dual, stage.least_error = dual, min(error, stage.least_error)
    if is_proposal and stage.uses_newton:
        damping = stage.damping / _RELAX if is_accepted else stage.damping * _STIFFEN
        stage.damping = min(max(damping, _LEAST_DAMPING), _MOST_DAMPING)
    stage.age += 1


@compiled
def _is_slow(stage: Record, tolerance: float, affordable: float) -> bool:
    """Whether the error, at its recent rate, needs more than `affordable` iterations to fall to `tolerance`."""
    window = stage.age - stage.mark_age
    if window < max(_RATE_WINDOW, stage.age // 4):
        return False
    progress = math.log(stage.mark_error / stage.least_error)
    stage.mark_age, stage.mark_error = stage.age, stage.least_error
    # Mixing stalls for a few iterations now and then, so a costly switch waits for more evidence.
    return stage.age > affordable / 2.5 and window * math.log(stage.least_error / tolerance) > affordable * progress

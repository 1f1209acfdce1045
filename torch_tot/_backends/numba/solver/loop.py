"""`method="auto"` for one problem of any structure: propose potentials, sweep from them, and go on if the dual rose.

Proposals come from Anderson mixing or from Newton steps, as `pace.py` chooses, at each eps that `schedule.py` lists.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...constants import (
    FIRST_DAMPING,
    HARD_RANGE,
    LEAST_DAMPING,
    MOST_DAMPING,
    PROOF_MARGIN,
    RELAX,
    RIDGE_ROUNDINGS,
    STAGE_ITERATIONS,
    STIFFEN,
    STUCK_SHARE,
    WARM_ITERATIONS,
)
from ..runtime.functions import YES, compiled
from ..runtime.memory import Pointer, Record, new_record, padded, record, scratch
from ..runtime.simd import LANES, load, store
from ..runtime.team import ThreadTeam, poll_interrupt, report_error
from ..runtime.vectors import copy, fill
from .anderson import Anderson, new_anderson
from .newton import Newton, new_newton, propose_quick_step, propose_step
from .pace import Pace, new_pace
from .pair import Pair
from .schedule import EpsSchedule, change_level, level_for, new_schedule
from .side import DOUBLE_RESOLUTION, dual_term, mean_size
from .termination import GO_ON, REFIT, STOP, GradientCheck, Termination, aimed_error, new_gradient_check

# A solve starts from nothing, from potentials that may mislead, or from those of a rougher solve of the same problem.
COLD, WARM, RESUMED = range(3)

_STATE = record(remaining=int, age=int, dual=float, damping=float, is_proposal=int, is_symmetric=int, may_restart=int)


class Solver(NamedTuple):
    """What the loop keeps between iterations.

    Attributes:
        state: The iterations `remaining`, the `age` of the stage, the `dual` of `best`, Newton's `damping`, whether
            `trial` `is_proposal` or a sweep's plain result, and whether a start without eps-scaling `may_restart`.
        trial: The column potentials that the next sweep starts from; `swept` is its result.
        best: The last result that was accepted.
        resolution: The relative rounding error of a sweep's sums.
    """

    state: Record
    trial: Pointer
    swept: Pointer
    best: Pointer
    schedule: EpsSchedule
    anderson: Anderson
    newton: Newton
    pace: Pace
    gradient_check: GradientCheck
    resolution: float


def new_solver(longest: int, precision: type) -> Solver:
    """Memory for up to `longest` columns, for a structure that sweeps in this precision."""
    trial, swept, best = (scratch(padded(longest)) for _ in range(3))
    parts = new_schedule(longest), new_anderson(longest), new_newton(longest), new_pace(), new_gradient_check()
    return Solver(new_record(_STATE), trial, swept, best, *parts, float(np.finfo(precision).eps))


class Setting(NamedTuple):
    """One problem's eps, and the bounds on its cost that `Items` describes."""

    eps: float
    cost_min: float
    cost_range: float
    effective_range: float
    finite_max: float


class Result(NamedTuple):
    """How a solve ended. `value` is the dual objective, and `bound` a slightly higher lower bound on the optimum."""

    value: float
    bound: float
    error: float
    iterations: int
    is_infeasible: bool


class _Sweep(NamedTuple):
    """The marginal `error` before a sweep's last fit, the `dual` after it in units of eps, and their `rounding`."""

    error: float
    dual: float
    rounding: float
    is_infeasible: bool
    is_stuck: bool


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
    pair, state, schedule = structure.pair, solver.state, solver.schedule
    _begin(structure, solver, setting, stop, start, is_symmetric)
    while True:
        state.remaining -= 1
        if state.remaining == 0 and schedule.state.left:
            schedule.advance(pair, solver.trial, YES)
            state.age = 0
        if state.age == 0:
            _begin_stage(structure, solver)
        sweep = _sweep(structure, solver, team, setting, stop.tol)
        verdict = _verdict(structure, solver, stop, sweep)
        if verdict == STOP:
            return _result(pair, sweep, stop.max_iter - state.remaining)

        is_accepted = _review(solver, pair, sweep)
        tolerance = schedule.tolerance(structure, aimed_error(stop))
        if _restart(structure, solver, setting, sweep) or _next_stage(solver, pair, sweep, tolerance):
            state.age = 0
        elif not is_accepted or state.remaining == 1 or sweep.is_stuck or verdict == REFIT:
            copy(solver.best, solver.trial, pair.columns.sizes.occupied)
        elif solver.pace.state.uses_newton:
            _propose_newton_step(structure, solver, team, sweep.error)
        else:
            _propose_mixture(solver, pair, tolerance)


@compiled
def _begin(structure: Any, solver: Solver, setting: Setting, stop: Termination, start: int, is_symmetric: bool) -> None:
    state, cost_range = solver.state, setting.effective_range
    solver.schedule.reset(structure, setting.eps, cost_range, start == COLD and not is_symmetric)
    solver.gradient_check.reset()
    if start == COLD:
        fill(solver.trial, 0.0, structure.pair.columns.sizes.occupied)
    state.may_restart = (start == WARM or is_symmetric) and cost_range > HARD_RANGE * setting.eps
    state.remaining, state.age, state.is_proposal, state.is_symmetric = stop.max_iter, 0, 0, is_symmetric
    state.damping, solver.pace.state.uses_newton = FIRST_DAMPING, 0


@compiled
def _begin_stage(structure: Any, solver: Solver) -> None:
    state, schedule = solver.state, solver.schedule
    level = level_for(structure, structure.pair.state.eps) if schedule.state.left else 0
    is_new_level = change_level(structure, level, solver.trial, schedule.earlier)
    solver.pace.begin_stage(structure, state.is_symmetric != 0, not is_new_level)
    solver.anderson.forget()


@compiled
def _sweep(structure: Any, solver: Solver, team: ThreadTeam, setting: Setting, tol: float) -> _Sweep:
    pair, rows, columns = structure.pair, structure.pair.rows, structure.pair.columns
    error = structure.sweep(solver.trial, solver.swept, solver.pace.repeats())
    poll_interrupt(team, pair.chunks, solver.pace.work())
    report_error(team, error, tol, solver.schedule.state.left)
    dual = dual_term(rows, rows.potentials, pair.state.eps) + dual_term(columns, solver.swept, pair.state.eps)
    # Exponents as large as the potentials are rounded on the way to the plan, so no smaller error can be claimed.
    rounding = 4 * (DOUBLE_RESOLUTION * (mean_size(rows) + mean_size(columns)) + solver.resolution)
    is_infeasible = not error < math.inf or _passes(dual - PROOF_MARGIN * rounding, setting.finite_max, pair)
    is_stuck = error <= (rounding if rounding > tol else STUCK_SHARE * rounding)
    return _Sweep(error, dual, rounding, is_infeasible, is_stuck)


@compiled
def _verdict(structure: Any, solver: Solver, stop: Termination, sweep: _Sweep) -> int:
    """`STOP`, `GO_ON` or `REFIT`."""
    remaining = solver.state.remaining
    if remaining == 0 or sweep.error == math.inf:
        return STOP
    if solver.schedule.state.left or stop.is_fixed or not _has_reached(sweep, stop.tol):
        return GO_ON
    # One more iteration might leave the error past `tol` again, with none to spare.
    if sweep.is_infeasible or stop.is_rough or remaining == 1:
        return STOP
    return solver.gradient_check.verdict(
        structure, solver.swept, stop.tol, sweep.rounding, solver.state.is_proposal != 0
    )


@compiled
def _has_reached(sweep: _Sweep, tolerance: float) -> bool:
    """Whether the error is within `tolerance`, or as near to it as it will get."""
    return sweep.is_infeasible or sweep.is_stuck or sweep.error + 2 * sweep.rounding <= tolerance


@compiled
def _result(pair: Pair, sweep: _Sweep, iterations: int) -> Result:
    rows, columns, eps = pair.rows, pair.columns, pair.state.eps
    value = dual_term(rows, rows.potentials, eps) + dual_term(columns, columns.potentials, eps)
    return Result(eps * value, eps * sweep.dual, sweep.error + sweep.rounding, iterations, sweep.is_infeasible)


@compiled
def _review(solver: Solver, pair: Pair, sweep: _Sweep) -> bool:
    """Keep the sweep's result if the dual rose, and return whether it did. Adapt the proposals to that."""
    state = solver.state
    # A plain sweep cannot lower the dual, whatever rounding says.
    is_accepted = not state.is_proposal or state.age == 0 or sweep.dual + 2 * sweep.rounding >= state.dual
    if is_accepted:
        copy(solver.swept, solver.best, pair.columns.sizes.occupied)
        solver.pace.observe(state.age, sweep.error)
        state.dual = sweep.dual
    else:
        solver.anderson.forget()
    if state.age == 0:
        state.damping = min(max(state.damping, FIRST_DAMPING / STIFFEN), FIRST_DAMPING)
    if state.is_proposal and solver.pace.state.uses_newton:
        damping = state.damping / RELAX if is_accepted else state.damping * STIFFEN
        state.damping = min(max(damping, LEAST_DAMPING), MOST_DAMPING)
    state.age, state.is_proposal = state.age + 1, 0
    return is_accepted


@compiled
def _restart(structure: Any, solver: Solver, setting: Setting, sweep: _Sweep) -> bool:
    """Begin again from cold if a warm start has failed, or if the plan turns out to pay big-M costs. True if so."""
    pair, state, cost_range = structure.pair, solver.state, solver.schedule.state.cost_range
    pays_big_m = cost_range < setting.cost_range and state.remaining > STAGE_ITERATIONS
    pays_big_m &= state.age >= STAGE_ITERATIONS or _passes(sweep.dual, setting.cost_min + cost_range, pair)
    if not (pays_big_m or (state.may_restart and WARM_ITERATIONS == state.age < state.remaining / 2)):
        return False
    state.may_restart, state.is_symmetric = 0, 0
    solver.schedule.reset(structure, setting.eps, setting.cost_range if pays_big_m else cost_range, YES)
    solver.gradient_check.reset()
    fill(solver.trial, 0.0, pair.columns.sizes.occupied)
    return True


@compiled
def _next_stage(solver: Solver, pair: Pair, sweep: _Sweep, tolerance: float) -> bool:
    """Go on to the next eps if this stage has reached `tolerance` or used up its iterations. True if so."""
    state, left = solver.state, solver.schedule.state.left
    if not left or not (
        _has_reached(sweep, tolerance) or state.age > min(STAGE_ITERATIONS, state.remaining // (2 * left))
    ):
        return False
    copy(solver.best, solver.trial, pair.columns.sizes.occupied)
    solver.schedule.advance(pair, solver.trial, sweep.is_infeasible or state.remaining <= left)
    return True


@compiled
def _propose_newton_step(structure: Any, solver: Solver, team: ThreadTeam, error: float) -> None:
    state, newton, resolution = solver.state, solver.newton, solver.resolution
    ridge = max(state.damping * error, RIDGE_ROUNDINGS * resolution)
    state.is_proposal = propose_quick_step(
        structure, newton, solver.swept, ridge, resolution, solver.trial
    ) or propose_step(structure, newton, team, solver.swept, ridge, resolution, solver.trial)
    if not state.is_proposal:
        state.damping = min(state.damping * STIFFEN * RELAX, MOST_DAMPING)
        copy(solver.best, solver.trial, structure.pair.columns.sizes.occupied)
    # An earlier stage ends soon enough by itself.
    if not solver.schedule.state.left:
        solver.pace.review_newton(state.age, state.remaining)
        solver.anderson.forget()


@compiled
def _propose_mixture(solver: Solver, pair: Pair, tolerance: float) -> None:
    for k in range(0, pair.columns.sizes.occupied if solver.state.is_symmetric else 0, LANES):
        store(solver.swept, k, 0.5 * (load(solver.swept, k) + load(pair.rows.potentials, k)))
    solver.state.is_proposal = solver.anderson.mix(pair.columns, solver.swept, solver.trial)
    solver.pace.review_mixing(solver.state.age, tolerance)


@compiled
def _passes(dual: float, finite_max: float, pair: Pair) -> bool:
    """Whether the dual proves that no plan pays only costs up to `finite_max`. Its KL term is at most an entropy."""
    excess, rows, columns = dual - finite_max / pair.state.eps - 1, pair.rows.sizes, pair.columns.sizes
    is_constrained = not (rows.is_soft or columns.is_soft)
    return excess > 0 and is_constrained and excess > columns.parts * math.log(columns.occupied)

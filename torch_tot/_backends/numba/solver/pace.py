"""The choice between Anderson mixing and Newton steps, and how often a sweep is repeated.

Both rest on counts of operations, never on a clock, so a solve is repeatable.
"""

import math
from typing import Any, NamedTuple

from ...constants import (
    CHEAP_STEP,
    MIXING_PATIENCE,
    MOST_AFFORDABLE,
    NEWTON_STEPS,
    PAUSE_SHARE,
    STALL_PROGRESS,
    STALL_STEPS,
)
from ..runtime.functions import with_methods
from ..runtime.memory import Record, new_record, record
from .newton import has_quick_step, step_work

# The operations of an iteration besides its sweeps, fixed and per bin. Sweeps are repeated until they weigh as much.
_OVERHEAD, _OVERHEAD_PER_BIN, _MOST_REPEATS = 6000.0, 60.0, 3
# The rate of mixing is judged over at least so many iterations, which are cheap here beside a Newton step.
_RATE_WINDOW = 6
# A Newton step leaves the light bins far from their fits, and the second sweep after it judges it better.
_NEWTON_REPEATS = 2

_STATE = record(
    uses_newton=int,
    sweep_work=float,
    overhead=float,
    mixing_repeats=int,
    step_price=float,
    least_error=float,
    mark_age=int,
    mark_error=float,
    pause_end=int,
)


@with_methods
class Pace(NamedTuple):
    """How fast a stage is going, and by which proposals.

    In `state`, a Newton step takes the work of `step_price` iterations of mixing. The stage's `least_error` was
    `mark_error` when it was `mark_age` iterations old. Newton steps that have stalled wait until the age `pause_end`.
    """

    state: Record

    def begin_stage(self, structure: Any, is_symmetric: bool, keeps_newton: bool) -> None:
        """Count the work of the structure's level. The last stage's Newton steps go on if it `keeps_newton`."""
        state, pair = self.state, structure.pair
        state.sweep_work = structure.sweep_work()
        state.overhead = _OVERHEAD + _OVERHEAD_PER_BIN * (pair.rows.sizes.occupied + pair.columns.sizes.occupied)
        state.mixing_repeats = 1 if is_symmetric else min(int(state.overhead / state.sweep_work) + 1, _MOST_REPEATS)
        state.step_price = step_work(structure) / (state.overhead + state.mixing_repeats * state.sweep_work)
        state.uses_newton = keeps_newton and state.uses_newton != 0
        if has_quick_step(structure) and not is_symmetric:
            state.uses_newton, state.step_price = 1, 1.0
        state.mark_age, state.pause_end = 0, 0

    def repeats(self) -> int:
        """How many sweeps the next iteration takes."""
        return _NEWTON_REPEATS if self.state.uses_newton else self.state.mixing_repeats

    def work(self) -> float:
        """The operations of an iteration, without those of its proposal."""
        return self.state.overhead + self.repeats() * self.state.sweep_work

    def observe(self, age: int, error: float) -> None:
        """Note the error of an accepted sweep, which was the stage's first if the `age` before it was 0."""
        state = self.state
        state.least_error = min(error, state.least_error) if age else error
        state.mark_error = state.mark_error if age else error

    def review_mixing(self, age: int, tolerance: float) -> None:
        """Turn to Newton steps if they would reach `tolerance` with less work than mixing at its recent rate."""
        state, window = self.state, age - self.state.mark_age
        if window < max(_RATE_WINDOW, age // 4) or age < state.pause_end:
            return
        affordable = min(NEWTON_STEPS * state.step_price, MOST_AFFORDABLE)
        progress, needed = math.log(state.mark_error / state.least_error), math.log(state.least_error / tolerance)
        state.mark_age, state.mark_error = age, state.least_error
        state.uses_newton = age > MIXING_PATIENCE * affordable and window * needed > affordable * progress

    def review_newton(self, age: int, remaining: int) -> None:
        """Turn back to mixing for a while if costly Newton steps have stalled."""
        state = self.state
        if age - state.mark_age < STALL_STEPS:
            return
        if state.step_price > CHEAP_STEP and STALL_PROGRESS * state.least_error > state.mark_error:
            state.uses_newton = 0
            state.pause_end = age + int(min(STALL_STEPS * state.step_price, PAUSE_SHARE * remaining))
        state.mark_age, state.mark_error = age, state.least_error


def new_pace() -> Pace:
    """One thread's state."""
    return Pace(new_record(_STATE))

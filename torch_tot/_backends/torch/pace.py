"""The choice between Anderson mixing and Newton steps, by counts of work and never by a clock."""

import math

from ..constants import (
    CHEAP_STEP,
    MIXING_PATIENCE,
    MOST_AFFORDABLE,
    NEWTON_STEPS,
    PAUSE_SHARE,
    STALL_PROGRESS,
    STALL_STEPS,
)

# The rate of mixing is judged over at least so many iterations. Their launches make a few as dear as a Newton step.
_RATE_WINDOW = 2


class StagePace:
    """How fast one stage is going.

    Attributes:
        history: For each of its iterations, the worst error in the batch over its goal.
    """

    def __init__(self) -> None:
        self.history: list[float] = []
        # The iterations after which the present run of Newton steps began, and after which the next one may.
        self._newton_start = self._pause_end = 0

    def wants_newton(self, step_price: float) -> bool:
        """Whether Newton steps, each with the work of `step_price` iterations, would beat mixing at its recent rate."""
        history, affordable = self.history, min(NEWTON_STEPS * step_price, MOST_AFFORDABLE)
        window, self._newton_start = max(_RATE_WINDOW, len(history) // 4), len(history)
        if len(history) <= max(window, MIXING_PATIENCE * affordable, self._pause_end):
            return False
        now, earlier = min(history[-window:]), min(history[:-window])
        return now > 1 and (earlier <= now or window * math.log(now) > affordable * math.log(earlier / now))

    def pauses_newton(self, step_price: float, remaining: int) -> bool:
        """Whether costly Newton steps have stalled, so that mixing should take over for a while."""
        history = self.history
        if step_price <= CHEAP_STEP or len(history) <= self._newton_start + STALL_STEPS:
            return False
        if STALL_PROGRESS * min(history[-STALL_STEPS:]) <= min(history[:-STALL_STEPS]):
            return False
        self._pause_end = len(history) + int(min(STALL_STEPS * step_price, PAUSE_SHARE * remaining))
        return True

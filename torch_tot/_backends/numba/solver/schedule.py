"""The falling sequence of eps that leads to the one asked for, each stage a warm start for the next.

A large eps blurs away a problem's detail. A structure that has `level_for` and `change_level` runs the early stages on
coarser problems, and only the last one on level 0, the problem itself.
"""

import math
from typing import Any, NamedTuple

from ...constants import EASY_RANGE, EPS_RATIO, LOOSEST_STAGE_ERROR, STAGE_ERROR, WIDEST_SCHEDULE
from ..runtime.functions import compiled, replaceable, with_methods
from ..runtime.memory import Pointer, Record, new_record, padded, record, scratch
from ..runtime.simd import LANES, load, store
from .pair import Pair
from .side import centre

# A stage on a coarser level is cheap, and goes on to this share of the usual error.
_COARSE_SHARE = 0.3

_STATE = record(target=float, cost_range=float, ratio=float, left=int, earlier_eps=float)


@compiled
def first_eps(target: float, cost_range: float) -> float:
    """Where a cold start begins, for a cost of this range. A stage under half a step above the target is left out."""
    top = min(cost_range / EASY_RANGE, target * WIDEST_SCHEDULE)
    return top if top >= target * math.sqrt(EPS_RATIO) else target


@replaceable
def measured_range(self: Any) -> float:
    """The range of the finite costs that the structure has computed for this problem; infinite if it has not."""
    return math.inf


@replaceable
def level_for(self: Any, eps: float) -> int:
    """The coarsest level that can stand in for the problem at this eps."""
    return 0


@replaceable
def change_level(self: Any, level: int, potentials: Pointer, earlier: Pointer) -> bool:
    """Put the pair on a level, and if that is finer, two vectors over its columns too. False if it was there."""
    return False


@with_methods
class EpsSchedule(NamedTuple):
    """`state.left` stages follow the present one. `earlier` has the last stage's potentials, in the cost's units."""

    state: Record
    earlier: Pointer

    def reset(self, structure: Any, target: float, cost_range: float, is_cold: bool) -> None:
        """Go to the first stage, which is the last unless the start `is_cold`."""
        state, pair = self.state, structure.pair
        pair.state.eps = first_eps(target, cost_range) if is_cold else target
        state.target, state.cost_range, state.earlier_eps, state.left, state.ratio = target, cost_range, 0.0, 0, 1.0
        if pair.state.eps > target:
            height = math.log(pair.state.eps / target)
            state.left = max(int(height / math.log(EPS_RATIO) + 0.5), 1)
            state.ratio = math.exp(height / state.left)
        if is_cold and level_for(structure, target):
            state.left += 1
        pair.state.is_last_stage = state.left == 0

    def tolerance(self, structure: Any, tol: float) -> float:
        """The error at which this stage ends."""
        eps = structure.pair.state.eps
        error = min(STAGE_ERROR * eps / self.state.cost_range, LOOSEST_STAGE_ERROR) if self.state.left else 0.0
        return max(error * _COARSE_SHARE if level_for(structure, eps) else error, tol)

    def advance(self, pair: Pair, potentials: Pointer, to_the_end: bool) -> None:
        """Go to the next stage, and predict its potentials: in the cost's units they are nearly linear in eps."""
        state, columns, eps = self.state, pair.columns, pair.state.eps
        state.left = 0 if to_the_end else state.left - 1
        pair.state.eps = max(eps / state.ratio, state.target) if state.left else state.target
        pair.state.is_last_stage = state.left == 0
        slope = min((pair.state.eps - eps) / (eps - state.earlier_eps), 1.0) if state.earlier_eps > eps else 0.0
        # A constant would grow with every stage, and cost digits.
        centre(columns, potentials)
        for k in range(0, columns.sizes.occupied, LANES):
            here = load(potentials, k) * eps
            before = load(self.earlier, k) if slope else here
            store(potentials, k, (here + slope * (here - before)) / pair.state.eps)
            store(self.earlier, k, here)
        state.earlier_eps = eps


def new_schedule(longest: int) -> EpsSchedule:
    """Memory for up to `longest` potentials."""
    return EpsSchedule(new_record(_STATE), scratch(padded(longest)))

"""Proposals by Anderson mixing: the affine combination of recent sweeps whose changes cancel best."""

from typing import NamedTuple

from ...constants import MIXING_DEPTH, MIXING_OVERSHOOT, MIXING_REACH, MIXING_RIDGE
from ..runtime.functions import compiled, with_methods
from ..runtime.memory import Pointer, Record, at, new_record, padded, record, scratch
from ..runtime.simd import LANES, load, store
from ..runtime.vectors import add_multiple, copy, dot, largest_size
from .side import Side, centre

# After a plain sweep that shrinks the change to this share, that would overshoot by more than another one leaves.
_QUICK = 0.15

_STATE = record(learned=int)


@with_methods
class Anderson(NamedTuple):
    """The `results` and `changes` of recent sweeps, `length` apart, and the changes' weighted inner products."""

    state: Record
    results: Pointer
    changes: Pointer
    gram: Pointer
    system: Pointer
    weighted: Pointer
    length: int

    def forget(self) -> None:
        """Start without a history."""
        self.state.learned = 0

    def mix(self, columns: Side, swept: Pointer, trial: Pointer) -> bool:
        """Learn that `trial` led to `swept`, and replace it by the next one. False if that is just `swept`."""
        count, slot = columns.sizes.occupied, self.state.learned % MIXING_DEPTH
        self.state.learned += 1
        depth, change = min(self.state.learned, MIXING_DEPTH), at(self.changes, slot * self.length)
        add_multiple(swept, -1.0, trial, change, count)
        # A constant does not change the plan, and must not steer the mixing. Nor must light bins.
        centre(columns, change)
        for k in range(0, count, LANES):
            centred = load(change, k)
            store(self.weighted, k, centred * load(columns.weights, k))
            store(self.results, slot * self.length + k, load(swept, k) + MIXING_OVERSHOOT * centred)
        for other in range(depth):
            product = dot(self.weighted, at(self.changes, other * self.length), count)
            self.gram[slot * LANES + other] = self.gram[other * LANES + slot] = product
        self.gram[slot * LANES + slot] *= 1 + MIXING_RIDGE
        is_quick = depth == 2 and self.gram[LANES + 1] < _QUICK**2 * self.gram[0]
        if depth < 2 or is_quick or not _find_shares(self.gram, self.system, depth):
            copy(swept, trial, count)
            return False
        for k in range(0, count, LANES):
            last = load(swept, k)
            step = last * 0.0
            for other in range(depth):
                step += self.system[other * LANES + MIXING_DEPTH] * (load(self.results, other * self.length + k) - last)
            store(trial, k, step)
        add_multiple(swept, MIXING_REACH / max(largest_size(trial, count), MIXING_REACH), trial, trial, count)
        return True


def new_anderson(longest: int) -> Anderson:
    """Memory for up to `longest` potentials."""
    length = padded(longest)
    history, square = (MIXING_DEPTH, length), (LANES, LANES)
    return Anderson(
        new_record(_STATE),
        scratch(*history),
        scratch(*history),
        scratch(*square),
        scratch(*square),
        scratch(length),
        length,
    )


@compiled
def _find_shares(gram: Pointer, system: Pointer, depth: int) -> bool:
    """Solve `gram·shares ∝ 1` with `Σ shares = 1` into the last lane of `system`. False if `gram` is singular."""
    for row in range(depth):
        gram[row * LANES + MIXING_DEPTH] = 1.0
    copy(gram, system, depth * LANES)
    for pivot in range(depth):
        diagonal = system[pivot * LANES + pivot]
        if not diagonal > 0:
            return False
        unit = load(system, pivot * LANES) * (1 / diagonal)
        for row in range(depth):
            store(system, row * LANES, load(system, row * LANES) - system[row * LANES + pivot] * unit)
        store(system, pivot * LANES, unit)
    whole = 0.0
    for row in range(depth):
        whole += system[row * LANES + MIXING_DEPTH]
    for row in range(depth):
        system[row * LANES + MIXING_DEPTH] /= whole
    return 0 < whole < 1e300

"""Keeping the digits of a debiased distance, which is a small difference of large values just where training ends.

Take a distance `D` between terms of size `V`. Its gradient is about `√(D/V)` times theirs, and a marginal error enters
that in full. The error also moves the value, by up to a hundredth of `V` for each unit where the plan nearly splits
into blocks. So a comparison is solved again, in float64, while its error is not small against `√(D/V)`, or exceeds
`D/V`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_host, to_index
from ..report import Status
from ..solved import Values
from .sets import Sets, SolvedPairs
from .terms import Terms, combined, with_mass_term

# The share of a distance's gradient that the marginal errors may amount to.
_ACCURACY = 1e-2
# Float32 sweeps round a value about as much as this marginal error would move it, whatever error they report.
_SINGLE_ERROR = 1e-4
# The terms' slopes cancel in part, and slow modes magnify their errors, so a looser tolerance cannot give 1%.
_LOOSEST = 1e-4
# With the margins below, float64 gets no closer than this.
_FINEST = 1e-10
# A new solve must get so many times closer, since the slope in eps is as small as the distance and has an error of
# first order. It aims lower still, since the distance may turn out smaller.
_MARGIN, _AIM = 10.0, 50.0
# The first round shows how small the distance really is, the second allows for that, and the third is spare.
_ROUNDS = 3
# A distance under this share of its terms may be the rounding of one between equal things.
_NEAR_ZERO = 1e-6

AreEqual = Callable[[Terms, np.ndarray], np.ndarray]


def tight_enough(sets: Sets) -> Sets:
    """The sets with the settings that their terms are first solved under."""
    if not sets.definition.debias or sets.settings.tol <= _LOOSEST or sets.settings.options.algorithm != "auto":
        return sets
    return replace(sets, settings=sets.settings.with_options(tol=_LOOSEST))


def refined(
    sets: Sets, terms: Terms, parts: list[SolvedPairs], are_equal: AreEqual
) -> tuple[list[SolvedPairs], Values, Tensor]:
    """The solves, as accurate as their comparisons need, with all terms' values and the distances."""
    settings, is_equal, is_coarse = sets.settings, None, np.zeros(0, np.bool_)
    floor = _SINGLE_ERROR if settings.dtype == torch.float32 and not settings.exact else 0.0
    for rounds_left in range(_ROUNDS, -1, -1):
        values = _values(parts)
        distances = _distances(sets, terms, values)
        if terms.positions.shape[1] == 1 or not len(distances):
            break
        count, numbers = len(distances), to_host(torch.cat([distances, values.centred, values.status.error]))
        sizes, errors = np.abs(numbers[count:]).reshape(2, -1)[:, terms.positions]
        with np.errstate(all="ignore"):
            shares, worst = np.abs(numbers[:count]) / (sizes.sum(1) + _blur(parts)), errors.max(1)
            allowed = np.maximum(np.minimum(_ACCURACY * np.sqrt(shares), shares), _FINEST)
        is_coarse = np.maximum(worst, floor) > allowed if is_equal is None else is_coarse & (_MARGIN * worst > allowed)
        if is_equal is None:
            (near,) = np.nonzero(is_coarse | (shares < _NEAR_ZERO) | (numbers[:count] == 0))
            if not len(near):
                break
            is_equal = np.zeros(count, np.bool_)
            is_equal[near] = are_equal(terms, near) & np.isfinite(numbers[near])
        is_coarse &= ~is_equal & (worst <= settings.tol)
        if not rounds_left or not is_coarse.any() or settings.exact or settings.options.tol == 0:
            break
        tol = min(allowed[is_coarse].min() / _AIM, settings.tol)
        parts = _solved_again(parts, np.unique(terms.positions[is_coarse]), float(tol))
    if is_equal is not None:
        # Equal things must give exactly 0 under a root, whatever their three solves rounded to.
        distances = distances.index_fill(0, to_index(np.flatnonzero(is_equal), distances), 0)
    return parts, values, distances


def _blur(parts: list[SolvedPairs]) -> float:
    """Sweeps round in units of eps, however small the values are. Past the cost's range, eps rounds nothing more."""
    solved = parts[0].solved
    assert solved.bounds is not None
    return min(*solved.problem.eps.tolist(), max(solved.bounds.cost_range.tolist()))


def _values(parts: list[SolvedPairs]) -> Values:
    own = [part.solved.values() for part in parts]
    if len(own) == 1:
        return own[0]
    removed = None
    if any(values.removed is not None for values in own):
        removed = torch.cat([torch.zeros_like(v.centred) if v.removed is None else v.removed for v in own])
    status = Status(*map(torch.cat, zip(*[values.status for values in own])))
    return Values(torch.cat([values.centred for values in own]), removed, status)


def _distances(sets: Sets, terms: Terms, values: Values) -> Tensor:
    """What centring removed is combined by itself, so that a large constant cancels before it costs digits."""
    distances = combined(terms, values.centred)
    if values.removed is not None:
        distances = distances + combined(terms, values.removed)
    return with_mass_term(sets, terms, distances)


def _solved_again(parts: list[SolvedPairs], positions: np.ndarray, tol: float) -> list[SolvedPairs]:
    found = []
    for pairs, solved in parts:
        own, positions = positions[positions < len(solved)], positions[positions >= len(solved)] - len(solved)
        found.append(SolvedPairs(pairs, solved.refined(to_index(own, solved.duals.value), tol) if len(own) else solved))
    return found

"""Keeping the digits of a debiased distance, which is a small difference of large values just where training ends.

Take a distance `D` between terms of size `V`. Its gradient is about `√(D/V)` times theirs, and a marginal error enters
that in full. The error also moves the value, by up to a hundredth of `V` for each unit where the plan nearly splits
into blocks. So a comparison is solved again, in float64, while its error is not small against `√(D/V)`, or exceeds
`D/V`. Between near copies whose plan is nearly diagonal, the error must also be small against the mass that moves.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..._base.tensors import to_host
from ..report import Status
from ..solved import Values
from .sets import Sets, SolvedPairs
from .terms import Terms, combined, mass_term

# The share of a distance's gradient that the marginal errors may amount to.
_ACCURACY = 1e-2
# Float32 sweeps round a value about as much as this marginal error would move it, whatever error they report.
_SINGLE_ERROR = 1e-4
# The terms' slopes cancel in part, and slow modes magnify their errors, so a looser tolerance cannot give 1%.
_LOOSEST = 1e-4
# With the margins below, float64 gets no closer than this.
_FINEST = 1e-12
# A new solve must get so many times closer, since the slope in eps is as small as the distance and has an error of
# first order. It aims lower still, since the distance may turn out smaller.
_MARGIN, _AIM = 10.0, 500.0
# The first round shows how small the distance really is, the second allows for that, and the third is spare.
_ROUNDS = 3
# A distance under this share of its terms may be the rounding of one between equal things.
_NEAR_ZERO = 1e-6

Separations = Callable[[Terms, np.ndarray], np.ndarray]
"""For some comparisons, `‖p − q‖₁`: 0 between equal things, and infinite between those on different bins."""


def tight_enough(sets: Sets) -> Sets:
    """The sets with the settings that their terms are first solved under."""
    if not sets.definition.debias or sets.settings.tol <= _LOOSEST or sets.settings.options.algorithm != "auto":
        return sets
    return replace(sets, settings=sets.settings.with_options(tol=_LOOSEST))


class Refined(NamedTuple):
    """The solves, the `values` of all their terms, and the distance of each comparison."""

    parts: list[SolvedPairs]
    values: Values
    distances: np.ndarray


def refined(sets: Sets, terms: Terms, parts: list[SolvedPairs], separations: Separations) -> Refined:
    """The solves, as accurate as their comparisons need."""
    found, settings = _evaluated(sets, terms, parts), sets.settings
    if not sets.definition.debias or not len(terms.items):
        return found
    # The error weighs each bin by its mass, so all that is known of light bins is that they met `tol`.
    floor = (
        0.0 if settings.exact else max(min(settings.tol, _LOOSEST), _SINGLE_ERROR * (settings.dtype == torch.float32))
    )
    shares, errors = _shares(terms, found), np.maximum(found.values.status.error[terms.positions].max(1), floor)
    # The mass that moves is at least the distance over the cost's range.
    least_moved = np.abs(found.distances) / _cost_range(parts)
    (near,) = (~((errors <= _allowed(shares, least_moved)) & (shares >= _NEAR_ZERO))).nonzero()
    if not len(near):
        return found
    moved = np.full(len(shares), math.inf)
    moved[near] = separations(terms, near)
    if sets.members.extends.any():
        # To the slopes in the weights, a shift of the points by a share of their extent is like that share of mass.
        moved = np.where(moved < math.inf, moved, np.sqrt(least_moved) + _FINEST)
    is_equal = (moved == 0) & np.isfinite(found.distances)
    is_coarse = (errors > _allowed(shares, moved)) & ~is_equal
    for attempt in range(0 if settings.exact or settings.options.tol == 0 else _ROUNDS):
        allowed, errors = _allowed(_shares(terms, found), moved), found.values.status.error[terms.positions].max(1)
        is_coarse &= (errors <= settings.tol) & ((_MARGIN * errors > allowed) | (attempt == 0))
        if not is_coarse.any():
            break
        tol = float(min(allowed[is_coarse].min() / _AIM, settings.tol))
        found = _evaluated(sets, terms, _solved_again(found.parts, np.unique(terms.positions[is_coarse]), tol))
    # Equal things must give exactly 0 under a root, whatever their three solves rounded to.
    return found._replace(distances=np.where(is_equal, 0.0, found.distances))


def _allowed(shares: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The marginal error that comparisons can bear, given their `shares` and the mass that they move."""
    return np.maximum(np.minimum(_ACCURACY * np.minimum(np.sqrt(shares), moved), shares), _FINEST)


def _shares(terms: Terms, found: Refined) -> np.ndarray:
    """`D/V`. Sweeps round in units of eps, however small the values are, but no more so past the cost's range."""
    blur = min(*found.parts[0].solved.problem.eps.tolist(), _cost_range(found.parts))
    return np.abs(found.distances) / (np.abs(found.values.centred)[terms.positions].sum(1) + blur)


def _cost_range(parts: list[SolvedPairs]) -> float:
    bounds = parts[0].solved.bounds
    assert bounds is not None
    return max(bounds.cost_range.tolist())


def _evaluated(sets: Sets, terms: Terms, parts: list[SolvedPairs]) -> Refined:
    """What centring removed is combined by itself, so that a large constant cancels before it costs digits."""
    values = _joined([part.solved.values() for part in parts])
    distances = combined(terms, values.centred)
    if values.removed is not None:
        distances = distances + combined(terms, values.removed)
    excess = mass_term(sets, terms)
    return Refined(parts, values, distances if excess is None else distances + to_host(excess))


def _joined(own: list[Values]) -> Values:
    if len(own) == 1:
        return own[0]
    removed = None
    if any(values.removed is not None for values in own):
        removed = np.concatenate([np.zeros_like(v.centred) if v.removed is None else v.removed for v in own])
    status = Status(*map(np.concatenate, zip(*[values.status for values in own])))
    return Values(np.concatenate([values.centred for values in own]), removed, status)


def _solved_again(parts: list[SolvedPairs], positions: np.ndarray, tol: float) -> list[SolvedPairs]:
    found = []
    for pairs, solved in parts:
        own, positions = positions[positions < len(solved)], positions[positions >= len(solved)] - len(solved)
        found.append(SolvedPairs(pairs, solved.refined(own, tol) if len(own) else solved))
    return found

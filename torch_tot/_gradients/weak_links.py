"""The balance of the weak tuples that join the blocks of one plan, however many orders of magnitude they span.

The coordinates are the logarithms of the heaviest weak tuples that fix all shifts between blocks. Every other tuple
then depends only on coordinates heavier than itself, so each equation can be divided by its own coordinate's mass.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

# The coefficients are ratios of small integers, so one under this is 0.
_ZERO = 1e-6
# Blocks whose weights differ by less than this are balanced.
_BALANCED = 1e-12
# Newton's method stops when the logarithms of inflow and outflow agree this well, beside their rounding.
_AGREEMENT, _STEPS = 1e-9, 60
# The slope in the weights is one over the mass between the blocks. It saturates here, before it magnifies rounding.
_STEEPEST = 1e8


class WeakLinks(NamedTuple):
    """What each tuple carries of a gradient in the potentials, and that gradient's slope in each bin's weight."""

    flows: np.ndarray
    slopes: np.ndarray


def weak_link_adjoint(logs: np.ndarray, shifts: np.ndarray, weights: np.ndarray, rhs: np.ndarray) -> WeakLinks | None:
    """The flows at the exact solution, or `None` if that is not found.

    Args:
        logs: The logarithm of the plan.
        shifts: Orthonormal columns that span the changes of the potentials that leave the other tuples alone.
        weights: The weights of all bins, axis after axis.
        rhs: The gradient in their potentials.
    """
    allowed = np.nonzero(np.isfinite(logs))
    moves = reduce(np.add, (own[bins] for own, bins in zip(np.split(shifts, np.cumsum(logs.shape)[:-1]), allowed)))
    crosses = np.abs(moves).max(1) > _ZERO
    if not crosses.any():
        return None
    moves, weak = moves[crosses], logs[allowed][crosses]
    for _ in range(_STEPS):
        basis = _heaviest_basis(moves, weak)
        inverse = np.linalg.pinv(moves[basis])
        coefficients, directions = moves @ inverse, shifts @ inverse
        coefficients[np.abs(coefficients) < _ZERO] = 0
        imbalance, jacobian = _imbalance(coefficients, weak, weights @ directions)
        if (np.abs(imbalance) <= _AGREEMENT + 1e-13 * np.abs(weak[basis])).all():
            break
        weak = weak - coefficients @ np.linalg.lstsq(jacobian, imbalance, rcond=_ZERO)[0]
    else:
        return None
    shares = coefficients * np.exp(np.minimum(weak[:, None] - weak[basis], 0))
    carried = np.linalg.solve(coefficients.T @ shares, rhs @ directions)
    flows = np.zeros_like(logs)
    flows[tuple(bins[crosses] for bins in allowed)] = shares @ carried
    return WeakLinks(flows, directions @ (carried * np.exp(np.minimum(-weak[basis], np.log(_STEEPEST)))))


def _heaviest_basis(rows: np.ndarray, logs: np.ndarray) -> list[int]:
    """The heaviest row, then the heaviest outside the span of those before, and so on."""
    outside, basis, span = np.square(rows).sum(1), [], np.zeros((0, rows.shape[1]))
    while (candidates := outside > _ZERO**1.5).any():
        basis.append(int(np.where(candidates, logs, -np.inf).argmax()))
        direction = rows[basis[-1]] - (span @ rows[basis[-1]]) @ span
        span = np.vstack([span, direction / np.linalg.norm(direction)])
        outside -= np.square(rows @ span[-1])
    return basis


def _imbalance(coefficients: np.ndarray, logs: np.ndarray, surplus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate, the log of the mass that crosses one way over that which should, and the Jacobian."""
    totals, shares = [], np.zeros_like(coefficients)
    for sign in (1, -1):
        terms = np.where(sign * coefficients > 0, logs[:, None], -np.inf)
        given = np.where(-sign * surplus > _BALANCED, np.log(np.abs(surplus).clip(_BALANCED)), -np.inf)
        peak = np.nan_to_num(np.maximum(terms.max(0), given), neginf=0)
        masses = np.abs(coefficients) * np.exp(terms - peak)
        total = masses.sum(0) + np.exp(given - peak)
        totals.append(peak + np.log(np.where(total > 0, total, np.nan)))
        shares += sign * masses / np.where(total > 0, total, 1)
    # Where nothing may cross one way there is no balance to find, and the coordinate stays.
    return np.nan_to_num(totals[0] - totals[1]), shares.T @ coefficients

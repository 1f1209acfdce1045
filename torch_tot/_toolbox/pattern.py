"""Whether some plan with given marginals is positive exactly on a given pattern of tuples (Theorem 2.2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends.scipy.highs import INFEASIBLE, OPTIMAL, TOLERANCES
from .._base.limits import check_limit

# The rows are relative to their bins. HiGHS drops coefficients under 1e-9 and its tolerances are absolute, so they are
# multiplied by this, which lets a bin weigh on a row 1e12 times heavier.
_ROW = 1e3
# Every row may be off by this share, since rows that imply one another agree only up to rounding.
_PLAY = 1e-12
# The relative change of the marginals that HiGHS's tolerances resolve.
_RESOLUTION = 1e-9
# Small programs come first. They free about this many tuples through a bin of average weight, the least being enough
# to connect a random pattern well, and are tried while that leaves at most the given share of the tuples.
_SAMPLES, _WORTHWHILE = (12, 48, 192), 0.25


def supports_a_plan(pattern: np.ndarray, marginals: Sequence[np.ndarray], rounding: float) -> bool:
    """Decide for one boolean `pattern` and marginals of mass 1, whose weights are known to a share of `rounding`."""
    supports = [np.flatnonzero(marginal) for marginal in marginals]
    block = pattern[np.ix_(*supports)]
    if block.all():
        return True
    check_limit(
        "lp_entries",
        int(block.sum()),
        "Deciding whether a tensor with zeros is scalable takes a linear program with {} unknowns",
        "Use tot.solve(-tensor.log(), marginals, eps=1), which scales without deciding",
    )
    starts = np.cumsum([0, *block.shape])
    rows = np.stack([bins + start for bins, start in zip(np.nonzero(block), starts)], axis=1)
    masses = np.concatenate([marginal[support] for marginal, support in zip(marginals, supports)])
    degrees = np.bincount(rows.ravel(), minlength=len(masses))
    if not degrees.all():
        return False
    # The marginals of a positive tensor on the pattern, in which each tuple takes the least even share of its bins.
    floor = np.bincount(rows.ravel(), (masses / degrees)[rows].min(1).repeat(block.ndim))
    chances = (np.maximum(masses * np.repeat(block.shape, block.shape), 1) / degrees)[rows].max(1)
    draws = np.random.default_rng(0).random(len(rows)) / chances
    # The floor covers every tuple, so a plan found with few free ones settles the question. Only a no needs them all.
    trials = [*(rows[draws < size] for size in _SAMPLES if 0 < (draws < size).mean() <= _WORTHWHILE), rows]
    return any(_Program(free, masses, floor, max(rounding, _RESOLUTION)).has_interior() for free in trials)


class _Program:
    """Plans made of a multiple of a tensor with marginals `floor`, and free mass on the tuples with bins `rows`.

    A tuple's unknown is its mass over that of its lightest bin, and a bin's row is its mass over its weight, so that
    light bins are as visible as heavy ones.
    """

    def __init__(self, rows: np.ndarray, masses: np.ndarray, floor: np.ndarray, rounding: float) -> None:
        # SciPy's optimisers take a third of a second to import, and most users never need them.
        from scipy.sparse import csc_array

        self._floor, self._rounding = _ROW * floor / masses, rounding
        units = masses[rows].min(1)
        values, pointers = _ROW * units[:, None] / masses[rows], np.arange(0, rows.size + 1, rows.shape[1])
        self._matrix = csc_array((values.ravel(), rows.ravel(), pointers), (len(masses), len(rows)))

    def has_interior(self) -> bool:
        """Whether a plan holds a multiple of the floor that no change of the marginals within rounding takes away."""
        targets = np.full(len(self._floor), _ROW)
        result = self._solve(targets, _PLAY, floor_price=-1, play_price=0)
        # Separate blocks of the pattern must balance exactly, which rounded weights rarely do. HiGHS reports such a
        # near miss either as infeasible or as numerical trouble.
        if result.status != OPTIMAL:
            nearest = self._solve(targets, self._rounding, floor_price=0, play_price=1)
            if not _is_feasible(nearest):
                return False
            over, under = nearest.x[-2 * len(targets) :].reshape(2, -1)
            result = self._solve(targets - over + under, _PLAY, floor_price=-1, play_price=0)
        # The duals are the slopes of the multiple in the rows, so they bound what such a change does to it.
        return _is_feasible(result) and -result.fun > self._rounding * _ROW * np.abs(result.eqlin.marginals).sum()

    def _solve(self, targets: np.ndarray, play: float, *, floor_price: float, play_price: float) -> Any:
        """SciPy's result of minimising over the plans `rest + multiple·floor` with rows within `play` of `targets`."""
        from scipy.optimize import linprog
        from scipy.sparse import csc_array, eye_array, hstack

        bins, tuples = self._matrix.shape
        identity = eye_array(bins, format="csc")
        matrix = hstack([self._matrix, csc_array(self._floor[:, None]), identity, -identity], format="csc")
        prices = np.concatenate([np.zeros(tuples), [floor_price], np.full(2 * bins, play_price)])
        bounds = np.zeros((len(prices), 2))
        bounds[: tuples + 1, 1], bounds[tuples + 1 :, 1] = np.inf, _ROW * play
        # SciPy takes a sparse matrix and an array of bounds, which its type stubs leave out.
        arguments: dict[str, Any] = {"A_eq": matrix, "b_eq": targets, "bounds": bounds}
        # Presolve is slow on these programs, but often gets past numerical trouble.
        for presolve in (False, True):
            arguments["options"] = {**TOLERANCES, "presolve": presolve}
            result = linprog(prices, **arguments)
            if result.status in (OPTIMAL, INFEASIBLE):
                break
        return result


def _is_feasible(result: Any) -> bool:
    if result.status not in (OPTIMAL, INFEASIBLE):
        raise RuntimeError(
            f"HiGHS could not decide whether the tensor is scalable: {result.message} "
            "Set the lightest weights of the marginals to zero."
        )
    return result.status == OPTIMAL

"""One transport program for SciPy's HiGHS, refined until costs of very different sizes are all resolved."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

# The tightest tolerances that HiGHS accepts. They are absolute, so costs are scaled to 1 and masses to well above it.
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}
_MASS = 1e3
_OPTIMAL, _INFEASIBLE = 0, 2
# One solve resolves reduced costs down to this share of its largest, with room to spare. Larger ones are cut off.
_REACH = 1e-6
# The duals are final when they are this close to optimal, as a share of the small differences between costs.
_ACCURACY = 1e-8
_ROUNDS = 12


class Program:
    """Unknowns on the allowed `tuples`, given as one array of bins per axis, with these positive marginals."""

    def __init__(self, tuples: Sequence[np.ndarray], marginals: Sequence[np.ndarray]) -> None:
        from scipy.sparse import csc_array  # SciPy takes a third of a second to import, and most users never need it.

        self.iterations = 0
        self._masses = np.concatenate(marginals)
        self._starts = starts = np.cumsum([0, *map(len, marginals)])
        self._rows = rows = np.stack([bins + start for bins, start in zip(tuples, starts)], axis=1)
        layout = np.ones(rows.size), rows.ravel(), np.arange(0, rows.size + 1, len(tuples))
        self._matrix = csc_array(layout, (starts[-1], len(rows)))
        # Every axis has the same total, so all but the first can drop a constraint, lest rounding make them clash.
        implied = [a + np.argmax(self._masses[a:b]) for a, b in itertools.pairwise(starts[1:])]
        self._kept = np.delete(np.arange(starts[-1]), implied)

    def solve(self, costs: np.ndarray, tol: float) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """The optimal masses and each axis's duals, or `None` if no plan comes within `tol` of the marginals."""
        # Extended precision, where there is one, keeps small costs visible beside huge duals.
        duals, reduced = np.zeros(len(self._masses), np.longdouble), costs.astype(np.longdouble)
        for bins in self._rows.T:
            least = np.full_like(duals, np.inf)
            np.minimum.at(least, bins, reduced)
            duals[bins], reduced = least[bins], reduced - least[bins]
        gaps = np.sort(reduced[reduced > 0].astype(float))
        small = gaps[min(len(duals), len(gaps) // 2)] if len(gaps) else 1.0
        scale = min(gaps[-1], small / _REACH) if len(gaps) else 1.0
        for attempt in range(_ROUNDS):
            objective = np.minimum(reduced / scale, 1).astype(float)
            result = self._run(objective, A_eq=self._matrix[self._kept], b_eq=_MASS * self._masses[self._kept])
            if result.status == _INFEASIBLE:
                if attempt == 0 and self._give_way(tol):
                    continue
                return None
            duals[self._kept] += scale * result.eqlin.marginals.astype(np.longdouble)
            prices = duals[self._rows]
            reduced = costs - prices.sum(1)
            # Optimal duals leave no reduced cost negative, and none positive where there is mass.
            faults = np.where(result.x > 0, np.abs(reduced), -reduced)
            rounding = 8 * np.finfo(np.longdouble).eps * np.abs(prices).sum(1)
            if (faults <= rounding + _ACCURACY * small).all():
                return np.maximum(result.x, 0) / _MASS, np.split(duals.astype(float), self._starts[1:-1])
            scale = faults[faults > rounding].max() / _REACH
        raise RuntimeError("HiGHS failed to resolve costs this far apart. Forbid tuples with +inf, or use eps > 0.")

    def _give_way(self, tol: float) -> bool:
        """Shrink the marginals to those of the fullest plan, if within `tol`: they may only have been rounded."""
        flow = self._run(-np.ones(len(self._rows)), A_ub=self._matrix, b_ub=_MASS * self._masses).x
        masses, self._masses = self._masses, self._matrix @ np.maximum(flow, 0) / _MASS
        return bool(np.abs(masses - self._masses).sum() <= tol)

    def _run(self, objective: np.ndarray, **constraints: Any) -> Any:
        from scipy.optimize import linprog

        constraints["options"] = _OPTIONS
        result = linprog(objective, **constraints)
        self.iterations += result.nit
        if result.status not in (_OPTIMAL, _INFEASIBLE):
            raise RuntimeError(f"HiGHS failed on the exact problem: {result.message} Use eps > 0 or tot.approximate.")
        return result

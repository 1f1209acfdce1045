"""The plans of one transport program by SciPy's HiGHS, refined until bins of very different masses are all served."""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.integers import as_floats, times

# The tightest tolerances that HiGHS accepts. They are absolute, so costs are scaled to 1 and masses to well above it.
TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_OPTIONS = {**TOLERANCES, "presolve": False}
_MASS = 1024
OPTIMAL, INFEASIBLE = 0, 2
# A flow under this share of the total is HiGHS's rounding.
_NOISE = 1e-15
# A bin is served when it is off by less than one part in this many.
_SERVED = 10**9
# Each round gains some ten digits, and weights span at most a hundred.
_ROUNDS = 40
# Seconds between two looks at Ctrl-C, on a system where it does not end a wait.
_PATIENCE = 0.1


class Vertex(NamedTuple):
    """The tuples that have mass, those masses as integers, and the duals of all bins."""

    used: np.ndarray
    masses: np.ndarray
    duals: np.ndarray


class Polytope:
    """The plans on some tuples.

    Args:
        bins: For each tuple and axis, its bin, counted through all the axes.
        starts: Where each axis's bins start, and where the last ends.
        targets: Each bin's mass as an integer. All axes have exactly the same total.
        slack: The share of the total by which the targets may give way, if no plan has them.
    """

    def __init__(self, bins: np.ndarray, starts: Sequence[int], targets: np.ndarray, slack: float) -> None:
        from scipy.sparse import csc_array  # SciPy takes a third of a second to import, and most users never need it.

        self.bins, self.starts, self.targets, self._slack = bins, starts, targets, slack
        self.total: int = targets[: starts[1]].sum()
        self.iterations = 0
        layout = np.ones(bins.size), bins.ravel(), np.arange(0, bins.size + 1, bins.shape[1])
        self._matrix = csc_array(layout, (starts[-1], len(bins)))

    def marginals(self, used: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """The exact mass in each bin."""
        sums = np.zeros(len(self.targets), object)
        np.add.at(sums, self.bins[used], masses[:, None])
        return sums

    def minimize(self, objective: np.ndarray) -> Vertex | None:
        """The best plan for an objective of size 1, or `None` if there is no plan.

        HiGHS overlooks masses under 1e-13 of the total. So a little is taken back from every entry of its plan, and
        placed again together with what was overlooked, until every bin is served.
        """
        used, masses = np.zeros(0, int), np.zeros(0, object)
        for _ in range(_ROUNDS):
            left = self.targets - self.marginals(used, masses)
            placed = self._place(objective, left)
            if placed is None:
                if self._give_way(left):
                    continue
                return None
            used, where = np.unique(np.concatenate([used, placed.used]), return_inverse=True)
            parts, masses = np.concatenate([masses, placed.masses]), np.zeros(len(used), object)
            np.add.at(masses, where, parts)
            missed = np.abs(self.targets - self.marginals(used, masses))
            if (missed * _SERVED <= self.targets).all():
                return Vertex(used, masses, placed.duals)
            masses = masses - 4 * self.bins.shape[1] * missed.sum()
            used, masses = used[masses > 0], masses[masses > 0]
        raise RuntimeError("HiGHS failed to resolve weights this far apart. Set the lightest to 0, or use eps > 0.")

    def _place(self, objective: np.ndarray, left: np.ndarray) -> Vertex | None:
        """One solve, for the marginals `left`."""
        scaled = self._scaled(left)
        # Every axis has the same total, so all but the first can drop a constraint, lest rounding make them clash.
        implied = [a + np.argmax(scaled[a:b]) for a, b in itertools.pairwise(self.starts[1:])]
        kept = np.delete(np.arange(len(left)), implied)
        result = self._run(objective, A_eq=self._matrix[kept], b_eq=scaled[kept])
        if result.status == INFEASIBLE:
            return None
        duals = np.zeros(len(left))
        duals[kept] = result.eqlin.marginals
        return Vertex(*self._flows(result.x, left), duals)

    def _give_way(self, left: np.ndarray) -> bool:
        """Shrink the targets to those of the fullest plan, if within the slack: they may only have been rounded."""
        fullest = self._run(-np.ones(len(self.bins)), A_ub=self._matrix, b_ub=self._scaled(left)).x
        shortfall = left - self.marginals(*self._flows(fullest, left))
        self.targets = self.targets - shortfall
        self._slack -= np.abs(shortfall).sum() / self.total
        return self._slack >= 0 and self.targets.any()

    def _scaled(self, left: np.ndarray) -> np.ndarray:
        return _MASS * as_floats(left, max(left[: self.starts[1]].sum(), 1))

    def _flows(self, solved: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tuples that HiGHS used for the marginals `left`, and their masses."""
        used = np.flatnonzero(solved > _NOISE * _MASS)
        used = used[(left > 0)[self.bins[used]].all(1)]
        return used, times(solved[used] / _MASS, left[: self.starts[1]].sum())

    def _run(self, objective: np.ndarray, **constraints: Any) -> Any:
        from scipy.optimize import linprog

        constraints["options"] = _OPTIONS
        result = _interruptibly(partial(linprog, objective, **constraints))
        self.iterations += result.nit
        if result.status not in (OPTIMAL, INFEASIBLE):
            raise RuntimeError(f"HiGHS failed on the exact problem: {result.message} Use eps > 0 or tot.approximate.")
        return result


def _interruptibly(solve: Callable[[], Any]) -> Any:
    """HiGHS does not see Ctrl-C, so it runs on a thread of its own. An interrupted one is left to finish."""
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(solve())
        except Exception as failure:
            result.set_exception(failure)

    threading.Thread(target=run, name="torch_tot HiGHS", daemon=True).start()
    while not result.done():
        wait([result], _PATIENCE)
    return result.result()

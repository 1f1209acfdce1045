"""The optimum of one transport program, with duals that prove it in exact arithmetic.

HiGHS resolves some ten digits of the costs. What its duals leave unexplained is magnified and solved again, so costs of
any sizes may stand side by side. Costs, masses and duals are Python integers here.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.integers import SPARE_BITS, as_floats, as_integers, bit_lengths, times
from ..constants import BIG_M
from ..torch.thinning import thinned
from .highs import Polytope, Vertex

# One solve resolves reduced costs this many times smaller than its largest, with room to spare. Larger are cut off.
_REACH = 2**20
# The duals are final when they are off by less than one part in so many of the plan's mean cost, and of its least.
_OF_THE_MEAN, _OF_THE_LEAST = 10**10, 10**6
# Or by less than this, which is far under the last bit of any cost.
_NEGLIGIBLE = 2 ** (SPARE_BITS // 2)
# Costs that agree in this many leading bits were meant to be equal.
_TIED_BITS = 45
# Each round gains four digits or more, and floats span some six hundred.
_ROUNDS = 200
# Mass under this is left to chance by the solvers, whatever the weights' dtype.
FINEST = 1e-14


class Certified(NamedTuple):
    """The tuples that have mass, those masses, each axis's duals, and HiGHS's iterations."""

    used: np.ndarray
    masses: np.ndarray
    duals: list[np.ndarray]
    iterations: int


def certified_optimum(
    costs: np.ndarray, tuples: Sequence[np.ndarray], marginals: Sequence[np.ndarray], tol: float, rounding: float
) -> Certified | None:
    """The optimum, or `None` if no plan comes within `tol` of the marginals.

    Args:
        costs: The finite cost of each allowed tuple.
        tuples: Those tuples, as one array of bins per axis.
        marginals: Positive weights that sum to 1.
        tol: The marginal error that is allowed.
        rounding: The share of itself by which a weight may be off.
    """
    starts = [0, *itertools.accumulate(map(len, marginals))]
    bins = np.stack([own + start for own, start in zip(tuples, starts)], axis=1)
    weights, prices = as_integers(np.concatenate(marginals)), as_integers(costs)
    heaviest = [start + int(marginal.argmax()) for start, marginal in zip(starts, marginals)]
    weights.counts[heaviest] += weights.one - np.add.reduceat(weights.counts, starts[:-1])
    program = _Program(Polytope(bins, starts, weights.counts, tol), prices.counts)
    best = program.optimize()
    if best is None:
        return None
    best = thinned(program.without_big_m(best, rounding, tol), bins, capacity=starts[-1])
    duals = best.duals + program.slice_costs
    # Constants that cancel between the axes would cost the duals their digits.
    levels = duals[heaviest]
    levels[0] -= levels.sum()
    duals = as_floats(duals - np.repeat(levels, np.diff(starts)), prices.one)
    masses = as_floats(best.masses, weights.one)
    return Certified(best.used, masses, np.split(duals, starts[1:-1]), program.polytope.iterations)


class _Program:
    """Costs on a polytope. `slice_costs` is what every tuple through a bin pays, and `costs` the rest, at least 0."""

    def __init__(self, polytope: Polytope, costs: np.ndarray) -> None:
        self.polytope, self._given = polytope, costs
        self.slice_costs = np.zeros(len(polytope.targets), object)
        for own in polytope.bins.T:
            self.slice_costs[own] = costs
            np.minimum.at(self.slice_costs, own, costs)
            costs = costs - self.slice_costs[own]
        self.costs = costs

    def optimize(self) -> Vertex | None:
        """A plan, and duals that leave no reduced cost negative, and none positive where there is mass."""
        duals, reduced, scale = np.zeros_like(self.slice_costs), self.costs, self._first_scale()
        for _ in range(_ROUNDS):
            vertex = self.polytope.minimize((np.minimum(reduced, np.array(scale, object)) / scale).astype(float))
            if vertex is None:
                return None
            duals = duals + times(vertex.duals, scale)
            reduced = self._reduced(duals)
            fault = max(-reduced.min(), reduced[vertex.used].max())
            if fault <= self._accuracy(vertex):
                return vertex._replace(duals=duals)
            scale = fault * _REACH
        raise RuntimeError("HiGHS failed to resolve costs this far apart. Forbid tuples with +inf, or use eps > 0.")

    def without_big_m(self, best: Vertex, rounding: float, tol: float) -> Vertex:
        """The optimum as if huge costs were `+inf`, unless the weights need them by more than their `rounding`."""
        paid, shares = self.costs[best.used], as_floats(best.masses, self.polytope.total)
        dearest = max(paid[shares > rounding], default=paid.max())
        if not dearest and self.polytope.bins.shape[1] * shares[paid > 0].sum() > tol:
            # Missing `tol` is only worth it if some cheaper tuple shows that these are big-M costs.
            dearest = self.costs[self.costs > 0].min()
        is_big_m = paid > int(BIG_M) * dearest
        if is_big_m.any():
            charge = paid[is_big_m] @ best.masses[is_big_m]
            is_felt = charge > times(np.array([rounding]), paid[~is_big_m] @ best.masses[~is_big_m])[0]
            if not is_felt or charge > self._sensitivity(best.duals, rounding):
                return best
            best = Vertex(best.used[~is_big_m], best.masses[~is_big_m], best.duals)
        return self._with_small_duals(best, int(BIG_M) * dearest)

    def _with_small_duals(self, best: Vertex, ceiling: int) -> Vertex:
        """Duals as large as an unused big-M cost are optimal, but useless as gradients. Look for others without it."""
        if np.abs(best.duals).max() <= ceiling:
            return best
        whole, allowed = self.polytope, np.flatnonzero(self.costs <= ceiling)
        part = Polytope(whole.bins[allowed], whole.starts, whole.marginals(best.used, best.masses), slack=FINEST)
        program = _Program(part, self.costs[allowed])
        found = program.optimize()
        whole.iterations += part.iterations
        if found is None:
            return best
        duals = found.duals + program.slice_costs
        return best._replace(duals=duals) if -self._reduced(duals).min() <= self._accuracy(best) else best

    def _sensitivity(self, duals: np.ndarray, rounding: float) -> int:
        """The most by which the value can fall when each weight changes by the share `rounding` of itself."""
        total = 0
        for start, stop in itertools.pairwise(self.polytope.starts):
            own, weights = duals[start:stop], self.polytope.targets[start:stop]
            total += np.abs(own - own @ weights // weights.sum()) @ weights
        return times(np.array([rounding]), total)[0]

    def _reduced(self, duals: np.ndarray) -> np.ndarray:
        return self.costs - duals[self.polytope.bins].sum(1)

    def _first_scale(self) -> int:
        """One that resolves the cheap tuples, which are all that most plans use."""
        positive = self.costs[self.costs > 0]
        if not len(positive):
            return 1
        rank = min(len(self.slice_costs), len(positive) // 4)
        return min(positive.max(), positive[np.argpartition(bit_lengths(positive), rank)[rank]] * _REACH)

    def _accuracy(self, vertex: Vertex) -> int:
        """How far the duals may be off. Only what this plan pays has a say, so no big-M cost can hide a fault."""
        paid = self.costs[vertex.used]
        distinct = paid[paid > np.abs(self._given[vertex.used]) >> _TIED_BITS]
        of_the_mean = paid @ vertex.masses // (self.polytope.total * _OF_THE_MEAN)
        return max(min([of_the_mean, *distinct // _OF_THE_LEAST]), _NEGLIGIBLE)

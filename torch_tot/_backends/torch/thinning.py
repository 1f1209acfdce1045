"""Thinning an optimal plan to no more tuples than there are bins, in exact arithmetic."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ..scipy.highs import Vertex

Sparse = dict[int, Fraction]


def thinned(plan: Vertex, bins: np.ndarray, capacity: int) -> Vertex:
    """A plan with the same marginals on at most `capacity` of its tuples, which is at least the number of bins.

    Only ties make an optimal plan use more, so it stays optimal whichever of them it keeps.
    """
    if len(plan.used) <= capacity:
        return plan
    masses = dict(enumerate(map(Fraction, plan.masses)))
    cycles = list(_cycles(bins[plan.used]))
    while cycles:
        cycle = cycles.pop()
        step, emptied = min((masses.get(entry, 0) / share, entry) for entry, share in cycle.items() if share > 0)
        _subtract(masses, step, cycle)
        for other in cycles:
            if emptied in other:
                _subtract(other, other[emptied] / cycle[emptied], cycle)
    kept = sorted(entry for entry, mass in masses.items() if mass > 0)
    return Vertex(plan.used[kept], np.array([round(masses[entry]) for entry in kept], object), plan.duals)


def _cycles(tuples: np.ndarray) -> Iterator[Sparse]:
    """A basis of the changes to these tuples' masses that keep every marginal, by Gaussian elimination."""
    pivots: dict[int, tuple[Sparse, Sparse]] = {}
    for entry, own in enumerate(tuples.tolist()):
        marginals, change = dict.fromkeys(own, Fraction(1)), {entry: Fraction(1)}
        while marginals and (last := max(marginals)) in pivots:
            pivot_marginals, pivot_change = pivots[last]
            factor = marginals[last] / pivot_marginals[last]
            _subtract(marginals, factor, pivot_marginals)
            _subtract(change, factor, pivot_change)
        if marginals:
            pivots[max(marginals)] = marginals, change
        else:
            yield change


def _subtract(target: Sparse, factor: Fraction, vector: Sparse) -> None:
    for key, value in vector.items():
        target[key] = target.get(key, 0) - factor * value
        if not target[key]:
            del target[key]

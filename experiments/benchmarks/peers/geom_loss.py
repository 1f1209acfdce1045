"""GeomLoss."""

import functools
import math
from collections.abc import Iterator

import geomloss.ot

from experiments.benchmarks.peers.plans import plan_answer
from experiments.benchmarks.problems import TOL, Problem
from experiments.benchmarks.race import Candidate, Entry

FIRST_ITERATIONS = 20  # About the length of its usual annealing schedule.


def two_marginals(problem: Problem) -> Iterator[Candidate]:
    """Yields `geomloss.ot.solve`. It has no stopping rule, so a tighter threshold becomes a longer annealing."""
    a, b = problem.marginals

    def prepare(threshold: float) -> Entry:
        iterations = math.ceil(FIRST_ITERATIONS * TOL / threshold)
        return Entry(
            lambda: (
                geomloss.ot.solve(
                    problem.inputs[0], reg=problem.eps, a=a, b=b, unbalanced=problem.rho, max_iter=iterations
                ).plan
            ),
            functools.partial(plan_answer, problem),
        )

    yield Candidate("GeomLoss ot.solve", prepare)

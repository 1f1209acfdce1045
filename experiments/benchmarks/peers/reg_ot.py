"""RegOT, given float64 and column-major input so that it copies nothing on the clock."""

import functools
from collections.abc import Iterator

import numpy as np
import regot
import torch

from experiments.benchmarks.peers.plans import MAX_ITERATIONS, plan_answer
from experiments.benchmarks.problems import Problem
from experiments.benchmarks.race import Candidate, Entry

# Its plain Sinkhorn and sparse Newton solvers were behind these at every eps tried.
SOLVERS = ["sinkhorn_lbfgs_dual", "sinkhorn_ssns", "sinkhorn_splr"]


def two_marginals(problem: Problem) -> Iterator[Candidate]:
    """Yields each solver on the cost matrix."""
    exact = problem.as_dense(torch.float64)
    cost, a, b = (np.asfortranarray(x.numpy()) for x in (*exact.inputs, *exact.marginals))

    def prepare(name: str, threshold: float) -> Entry:
        solve = getattr(regot, name)
        return Entry(
            lambda: solve(cost, a, b, problem.eps, tol=threshold, max_iter=MAX_ITERATIONS),
            lambda result: plan_answer(problem, result.plan),
        )

    for name in SOLVERS:
        yield Candidate(f"RegOT {name}", functools.partial(prepare, name))

"""SciPy's HiGHS on the linear program, whose constraint matrix is built off the clock."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse

from experiments.benchmarks import checks
from experiments.benchmarks.problems import Problem
from experiments.benchmarks.race import Answer, Candidate, Entry

# Presolve finds nothing to remove here and doubles the time. Interior point and primal simplex were slower still.
EDGE_WEIGHTS = ["devex", "steepest-devex"]


def linear_program(problem: Problem) -> Iterator[Candidate]:
    """Yields `linprog`. It solves the program exactly, so the threshold is unused."""
    cost = problem.cost().numpy()
    indices = np.indices(cost.shape).reshape(cost.ndim, -1)
    blocks = [sparse.coo_array((np.ones(cost.size), (rows, np.arange(cost.size)))) for rows in indices]
    matrix, masses = sparse.vstack(blocks, format="csc"), torch.cat(problem.marginals).numpy()

    def inspect(result: Any) -> Answer:
        plan = torch.from_numpy(result.x).view(cost.shape)
        return Answer(torch.tensor(result.fun, dtype=plan.dtype), [], checks.plan_error(plan, problem.marginals))

    def prepare(edge_weights: Any, threshold: float) -> Entry:
        options: Any = {"presolve": False, "simplex_dual_edge_weight_strategy": edge_weights}
        return Entry(
            lambda: optimize.linprog(cost.ravel(), A_eq=matrix, b_eq=masses, method="highs-ds", options=options),
            inspect,
        )

    for edge_weights in EDGE_WEIGHTS:
        yield Candidate(f"HiGHS dual simplex, {edge_weights}", functools.partial(prepare, edge_weights))

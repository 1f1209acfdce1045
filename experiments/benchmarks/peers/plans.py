"""Reads the plan that a two-marginal peer returns."""

from typing import Any

import numpy as np
import torch

from experiments.benchmarks import checks
from experiments.benchmarks.problems import Problem
from experiments.benchmarks.race import Answer

MAX_ITERATIONS = 20_000  # High enough that a peer stops at its threshold, not at this limit.


def plan_answer(problem: Problem, found: Any) -> Answer:
    """Takes the plan as the gradient in the cost, and computes its value off the peer's clock."""
    plan = (found if isinstance(found, torch.Tensor) else torch.from_numpy(np.array(found))).double()
    if problem.rho is not None:
        a, b = (p.double() for p in problem.marginals)
        penalties = problem.rho * (_divergence(plan.sum(1), a) + _divergence(plan.sum(0), b))
        value = (problem.cost() * plan).sum() + problem.eps * _divergence(plan, a[:, None] * b) + penalties
        return Answer(value, [plan], checks.unbalanced_error(problem, plan))
    information = checks.entropy(plan.sum(0)) + checks.entropy(plan.sum(1)) - checks.entropy(plan.flatten())
    value = (problem.cost() * plan).sum() + problem.eps * information
    return Answer(value, [plan], checks.plan_error(plan, problem.marginals))


def _divergence(found: torch.Tensor, given: torch.Tensor) -> torch.Tensor:
    return (found.xlogy(found / given) - found + given).sum()

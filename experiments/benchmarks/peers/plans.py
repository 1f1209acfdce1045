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
    information = checks.entropy(plan.sum(0)) + checks.entropy(plan.sum(1)) - checks.entropy(plan.flatten())
    value = (problem.cost() * plan).sum() + problem.eps * information
    return Answer(value, [plan], checks.plan_error(plan, problem.marginals))

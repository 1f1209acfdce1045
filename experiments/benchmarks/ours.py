"""torch_tot's side: the public API with default options, `tol` aside, from the inputs to their gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import checks
from experiments.benchmarks.problems import TOL, Problem, SetProblem
from experiments.benchmarks.race import Answer, Entry


def solve(
    problem: Problem, *, graph: str = "complete", dense: bool = False, library: Any = tot, **options: Any
) -> Entry:
    """Returns `tot.solve` and its backward pass.

    Args:
        problem: Its clouds go through `tot.pairwise_cost`.
        graph: Which clouds the cost joins: "complete" or "cycle".
        dense: Whether to build the clouds' cost tensor, on the clock, and hand that over instead.
        library: This release or an earlier one.
        **options: Passed on, for the rows that compare options.
    """
    inputs = [x.detach().requires_grad_() for x in problem.inputs]
    options = {"tol": TOL, **options} | ({} if problem.rho is None else {"rho": problem.rho})

    def call() -> tuple[Any, ...]:
        cost: Any = inputs[0] if problem.is_dense else library.pairwise_cost(inputs, graph=graph)
        solution = library.solve(cost.dense() if dense else cost, problem.marginals, eps=problem.eps, **options)
        return solution, torch.autograd.grad(solution.value.sum(), inputs)

    def inspect(result: tuple[Any, ...]) -> Answer:
        solution, gradients = result
        if problem.rho is not None:
            return Answer(solution.value.detach(), list(gradients), checks.unbalanced_error(problem, gradients[0]))
        scalings = checks.log_scalings(solution.potentials, problem.marginals, problem.eps)
        error = (checks.dense_error if graph == "complete" else checks.ring_error)(problem, scalings)
        return Answer(solution.value.detach(), list(gradients), error)

    return Entry(call, inspect)


def set_call(
    first: Tensor, second: Tensor, ground: Any, *, library: Any = tot, in_both: bool = True, **options: Any
) -> Callable[[], tuple[Tensor, list[Tensor]]]:
    """Returns a call of `tot.set_distance` that gives the distances and their gradients, by default `in_both` sets."""
    sets = [first.detach().requires_grad_(), second.detach().requires_grad_(in_both)]

    def call() -> tuple[Tensor, list[Tensor]]:
        distance = library.set_distance(sets[0], sets[1], ground, tol=TOL, **options)
        return distance.detach(), list(torch.autograd.grad(distance.sum(), sets[: 1 + in_both]))

    return call


def set_loss(problem: SetProblem, library: Any = tot) -> Entry:
    """Returns the unordered set loss without debiasing, and its backward pass."""
    first, second = problem.first, problem.second

    def inspect(result: tuple[Tensor, list[Tensor]]) -> Answer:
        distance, (f, g) = result
        order = library.match_sets(first, second, problem.ground, eps=problem.eps, debias=False, tol=TOL).order[
            ..., None
        ]
        matched = SetProblem(first, second.take_along_dim(order, -2), problem.ground, problem.eps)
        error = checks.sum_error(matched, [f, g.take_along_dim(order, -2)])
        # POT's potentials are −inf at empty bins, so there is nothing there to compare.
        return Answer(distance, [f * (first > 0), g * (second > 0)], error)

    return Entry(set_call(first, second, problem.ground, library=library, eps=problem.eps, debias=False), inspect)


def approximate(problem: Problem, delta: float) -> Entry:
    """Returns `tot.approximate` on a dense cost, up to the rounded plan."""

    def call() -> Tensor:
        return tot.approximate(problem.inputs[0], problem.marginals, delta=delta).plan()

    def inspect(plan: Tensor) -> Answer:
        return Answer((plan * problem.cost()).sum(), [], checks.plan_error(plan, problem.marginals))

    return Entry(call, inspect)

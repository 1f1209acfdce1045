"""Broadcasting, and the independence of the problems in a batch."""

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import (
    BINS,
    OUTPUTS,
    SOLVED,
    STRUCTURES,
    close,
    double,
    each_kind,
    each_mode,
    each_route,
    gradients,
    leaf,
    read,
)


@each_route
def test_all_batch_axes_broadcast(route):
    cost = torch.rand(2, 1, 3, 4, 2, dtype=torch.float64)
    first, second = oracle.histogram(3, 3), oracle.histogram(4, 2, 3, empty=[1])
    solution = tot.solve(cost, [first, second, None], eps=1.0, **route)
    assert solution.converged.shape == solution.error.shape == solution.iterations.shape == (2, 3)
    for i, j in [(0, 2), (1, 0), (1, 1)]:
        expected = oracle.entropic(cost[i, 0], [first[j], second[i, j], double([0.5, 0.5])], 1.0)
        for output in ("value", "transport_cost", "plan"):
            close(read(solution, output)[i, j], expected[output])
        close(read(solution, "potentials")[i, j], torch.cat(expected["potentials"]))


@each_kind(["matrix", "tensor", "factored", "points"])
@pytest.mark.parametrize("shared", [False, True])
def test_a_hard_problem_beside_easy_ones(kind, shared):
    numbers, weights = kind.draw(3)
    numbers = numbers if shared else torch.stack([numbers / 1000, numbers, numbers / 30])
    weights[0], weights[2, 0] = 1 / BINS, torch.eye(BINS)[1]
    together = kind.solve(numbers, weights, eps=1e-3)
    for item in range(3):
        alone = kind.solve(numbers if shared else numbers[item], weights[item], eps=1e-3)
        close(together.value[item], alone.value, 1e-9)
        assert oracle.marginal_error(together.plan()[item], weights[item]) <= 1e-9


@each_route
def test_status_is_per_problem(route):
    cost = torch.rand(6, 6, 6, dtype=torch.float64) * double([0, 1e4, 1e-4])[:, None, None, None]
    with pytest.warns(tot.ConvergenceWarning, match=r"in batch item 1:.*1 of 3 problems"):
        solution = tot.solve(cost, [None] * 3, eps=1.0, max_iter=12, **route)
    assert solution.converged.tolist() == [True, False, True]
    assert solution.iterations[1] == 12
    close(solution.error, [oracle.marginal_error(plan, torch.ones(3, 6)) for plan in solution.plan()], 1e-10)


@each_kind(SOLVED)
def test_a_batch_of_one_keeps_its_axis(kind):
    numbers, weights = kind.draw()
    batched, alone = (kind.solve(numbers, w, eps=0.5) for w in (weights[None], weights))
    for output in [*OUTPUTS, "converged", "error", "iterations"]:
        close(read(batched, output), read(alone, output)[None])


def test_the_number_of_marginals_tells_batch_axes_from_cost_axes():
    cube, uniform = torch.rand(3, 3, 3, dtype=torch.float64), double([1 / 3] * 3)
    close(tot.solve(cube, [None] * 3, eps=1).value, oracle.entropic(cube, [uniform] * 3, 1)["value"])
    close(tot.solve(cube, [None] * 2, eps=1).value, [oracle.entropic(c, [uniform] * 2, 1)["value"] for c in cube])


@each_kind([*STRUCTURES, "sum"])
@each_mode
def test_the_upstream_gradient_scales_each_item(kind, grad):
    numbers, weights = map(leaf, kind.draw(2))
    eps = leaf(double(0.8))
    found = gradients(kind.value(numbers, weights, eps=eps, grad=grad) @ double([-3, 0]), numbers, weights, eps)
    for ours, theirs in zip(found, gradients(kind.reference(numbers, weights[0], eps)["value"], numbers, weights, eps)):
        close(ours, -3 * theirs)
    assert not found[1][1].any()


@pytest.mark.parametrize("output", OUTPUTS)
@each_mode
def test_nothing_reaches_the_other_items_cost(output, grad):
    cost = leaf(torch.rand(2, 3, 3, 3))
    (found,) = gradients(read(tot.solve(cost, [None] * 3, eps=0.5, grad=grad), output)[0].square().sum(), cost)
    assert found[0].any()
    assert not found[1].any()

"""The outputs of a `Solution`, most of which are computed when they are read."""

import copy
import dataclasses
import itertools
import math
import pickle

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import (
    OUTPUTS,
    SOLVED,
    SWAP,
    A,
    B,
    close,
    double,
    each_kind,
    each_mode,
    each_route,
    gradients,
    leaf,
    read,
    same_with_gradients,
)


@each_kind(SOLVED)
@each_route
def test_the_outputs_obey_their_definitions(kind, route):
    numbers, weights = kind.draw(empty=[1])
    solution, cost = kind.solve(numbers + 7, weights, eps=0.6, **route), kind.dense(numbers + 7)
    plan, product = solution.plan(), oracle.outer(weights.unbind())
    close(plan, product * ((oracle.outer(solution.potentials, torch.add) - cost) / 0.6).exp(), 1e-12)
    close(solution.transport_cost, (cost * plan).sum())
    close(solution.entropic_value, (cost * plan + 0.6 * plan.xlogy(plan)).sum())
    close(solution.value, (cost * plan + 0.6 * (plan.xlogy(plan) - plan.xlogy(product))).sum())
    close((torch.stack(solution.potentials) * weights).sum(1), solution.value.expand(kind.axes) / kind.axes)


def test_marginal_takes_axes_in_any_order():
    cost, marginals = torch.rand(2, 3, 4, 5, dtype=torch.float64), [oracle.histogram(n) for n in (2, 3, 4, 5)]
    solution, plan = tot.solve(cost, marginals, eps=0.5), oracle.entropic(cost, marginals, 0.5)["plan"]
    for count in range(1, 5):
        for axes in itertools.permutations(range(4), count):
            close(solution.marginal(*axes), oracle.marginal(plan, *axes))
    close(solution.marginal(-1, 0), oracle.marginal(plan, 3, 0))


@pytest.mark.parametrize(
    ("axes", "error"),
    [((), ValueError), ((2,), ValueError), ((0, -2), ValueError), (([0, 1],), TypeError), ((0.0,), TypeError)],
)
def test_marginal_refuses_bad_axes(axes, error):
    with pytest.raises(error, match="axes"):
        tot.solve(SWAP, [A, B], eps=1).marginal(*axes)


@each_route
def test_the_potential_of_an_empty_forbidden_bin_is_zero(route):
    cost = leaf(double([[0, 1], [1, 0], [math.inf, math.inf]]) + 9)
    first = leaf(double([0.7, 0.3, 0]))
    solution = tot.solve(cost, [first, B], eps=0.5, **route)
    close(solution.potentials[0], [*oracle.entropic(SWAP + 9, [A, B], 0.5)["potentials"][0], 0])
    for output in OUTPUTS:
        found = gradients(read(solution, output).square().sum(), cost, first, retain_graph=True)
        assert all(gradient.isfinite().all() for gradient in found)


@each_mode
def test_the_entropys_slope_at_an_empty_bin_counts_as_zero(grad):
    cost, first = torch.rand(3, 2, dtype=torch.float64), leaf(double([0.7, 0.3, 0]))
    solution = tot.solve(cost, [first, B], eps=0.5, grad=grad)
    full = (first / first.sum())[:2]
    entropy = -(full * full.log()).sum() - (B * B.log()).sum()
    same_with_gradients(solution.entropic_value, solution.value - 0.5 * entropy, [first])


def test_a_solution_is_frozen_and_no_tuple():
    solution = tot.solve(SWAP, [A, B], eps=1)
    assert isinstance(solution, tot.Solution)
    assert "converged=True" in repr(solution)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.value = 0
    with pytest.raises(TypeError):
        iter(solution)


@each_kind(["tensor", "points"])
@each_mode
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_read_without_gradients_does_not_affect_the_next(kind, grad, mode):
    numbers, weights = map(leaf, kind.draw())
    solution = kind.solve(numbers, weights, eps=1.0, grad=grad, tol=1e-11)
    with mode():
        assert not any(read(solution, output).requires_grad for output in OUTPUTS[1:])
    expected = kind.reference(numbers, weights, 1.0)["transport_cost"]
    same_with_gradients(solution.transport_cost, expected, [numbers, weights])


@each_kind(SOLVED)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_changing_the_cost_in_place_gives_the_solved_plan_or_an_error(kind, dtype, mode):
    with mode():
        numbers, weights = kind.draw(dtype=dtype)
        solution = kind.solve(numbers, weights, eps=0.5)
        before = {output: read(solution, output).clone() for output in OUTPUTS}
        numbers.mul_(3)
        for output in OUTPUTS:
            try:
                assert torch.equal(read(solution, output), before[output])
            except RuntimeError as error:
                assert "modified in place" in str(error)


@each_kind(SOLVED)
@pytest.mark.parametrize("options", [{"eps": 0.5}, {"eps": 0.5, "grad": "unroll"}, {"eps": 0}])
def test_a_solution_can_be_copied_and_pickled(kind, options):
    numbers, weights = kind.draw()
    solution = kind.solve(numbers.mul_(2), weights, **options)
    for twin in (copy.deepcopy(solution), pickle.loads(pickle.dumps(solution))):
        assert torch.equal(twin.plan(), solution.plan())


def test_changing_the_array_behind_a_cost_changes_no_output():
    cost = SWAP.numpy().copy()
    solution = tot.solve(cost, [A, B], eps=0.5)
    cost *= 3
    close(solution.plan(), oracle.entropic(SWAP, [A, B], 0.5)["plan"])


@each_mode
@pytest.mark.parametrize("eps", [0.0, 0.5])
def test_changing_marginals_eps_or_results_in_place_changes_no_output(grad, eps):
    first, eps = A.clone(), double(eps)
    solution = tot.solve(SWAP, [first, B], eps=eps, grad=grad)
    before = {output: read(solution, output).clone() for output in OUTPUTS[1:]}
    for tensor in (first, eps, *(read(solution, output) for output in OUTPUTS), *solution.potentials):
        tensor.add_(1)
    assert all(torch.equal(read(solution, output), earlier) for output, earlier in before.items())


@each_kind(["tensor", "points", "max"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("options", [{"eps": 1e-3}, {"eps": 0.5, "grad": "unroll"}, {"eps": 0}])
def test_solving_without_gradients_leaves_global_state_alone(kind, mode, options):
    numbers, weights = map(leaf, kind.draw(empty=[1]))
    expected, state = kind.value(numbers, weights, **options), torch.get_rng_state()
    with mode():
        value = kind.value(numbers, weights, **options)
        assert not torch.is_grad_enabled()
    close(value, expected)
    assert not value.requires_grad
    assert torch.is_grad_enabled()
    assert torch.get_default_dtype() == torch.float32
    assert torch.equal(torch.get_rng_state(), state)


@each_route
def test_an_exception_midway_leaves_global_state_alone(route):
    def interrupt(progress):
        raise InterruptedError

    state = torch.get_rng_state()
    with torch.autocast("cpu"):
        with pytest.raises(InterruptedError):
            tot.solve(leaf(SWAP), [A, B], eps=0.1, callback=interrupt, **route)
        assert torch.is_autocast_enabled("cpu")
    assert torch.is_grad_enabled()
    assert torch.get_default_dtype() == torch.float32
    assert torch.equal(torch.get_rng_state(), state)

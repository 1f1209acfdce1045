"""Every cost against its own `dense()`, which the oracle solves."""

import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.routes import DTYPES, in_full, on, random, shrunk


def whole(cost):
    if isinstance(cost, tot.Grid):
        return in_full(cost.dense, dtype=torch.float64)
    return cost if isinstance(cost, torch.Tensor) else in_full(cost.dense)


def assert_same_gradients(found, expected, inputs, atol):
    upstream = torch.randn_like(expected)
    pairs = [torch.autograd.grad(output, inputs, upstream, retain_graph=True) for output in (found, expected)]
    torch.testing.assert_close(found, expected, atol=atol, rtol=0)
    torch.testing.assert_close(*pairs, atol=atol, rtol=atol)


def assert_each_has_the_same_gradients(outputs, inputs):
    """For triples of `found`, `expected` and `atol`. One slow backward pass through the oracle serves all."""
    upstreams = [torch.randn_like(expected) for _, expected, _ in outputs]
    losses = torch.stack([(expected * upstream).sum() for (_, expected, _), upstream in zip(outputs, upstreams)])
    wanted = torch.autograd.grad(losses, inputs, torch.eye(len(losses), dtype=losses.dtype), is_grads_batched=True)
    for (found, expected, atol), upstream, slopes in zip(outputs, upstreams, zip(*wanted)):
        torch.testing.assert_close(found, expected, atol=atol, rtol=0)
        ours = torch.autograd.grad(found, inputs, upstream, retain_graph=True)
        torch.testing.assert_close(ours, slopes, atol=atol, rtol=atol)


@on(dtypes=DTYPES)
def test_the_value_and_its_gradients(route):
    cost, marginals, leaves = route.problem(awkward=True)
    solution, inputs = tot.solve(cost, marginals, eps=0.9), [*leaves, *marginals]
    assert (solution.backend, solution.value.dtype) == (route.backend, route.dtype)
    tensor, weights = whole(cost).double(), [p.double() / p.double().sum() for p in marginals]
    with torch.no_grad():
        expected = oracle.entropic(tensor, weights, 0.9)
    # The value's slopes are the plan and the potentials, which saves a backward pass through the oracle.
    linear = (tensor.nan_to_num(posinf=0) * expected["plan"]).sum() + sum(
        map(torch.dot, weights, expected["potentials"])
    )
    found = solution.value.double(), *torch.autograd.grad(solution.value, inputs)
    wanted = expected["value"], *torch.autograd.grad(linear, inputs)
    torch.testing.assert_close(found, wanted, atol=1e-8 if route.dtype == torch.float64 else 3e-4, rtol=0)


@pytest.mark.parametrize("awkward", [False, True], ids=["plain", "empty and forbidden"])
@on(["compiled"])
def test_outputs_and_gradients(route, awkward):
    cost, marginals, leaves = route.problem(awkward)
    eps = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    inputs, last = [*leaves, *marginals, eps], len(marginals) - 1
    expected = oracle.entropic(whole(cost), marginals, eps)
    solution = tot.solve(cost, marginals, eps=eps, tol=1e-12)
    outputs = [
        (solution.value, expected["value"], 1e-9),
        (solution.transport_cost, expected["transport_cost"], 1e-9),
        (in_full(solution.plan), expected["plan"], 1e-9),
        (torch.cat(solution.potentials), torch.cat(expected["potentials"]), 1e-8),
    ]
    for axes in {(last,), (last, 0), (0, 1), (1, last, 0) if last > 1 else (0,)}:
        outputs.append((in_full(solution.marginal, *axes), oracle.marginal(expected["plan"], *axes), 1e-9))
    assert_each_has_the_same_gradients(outputs, inputs)
    assert (in_full(solution.plan)[expected["plan"] == 0] == 0).all()


@on(["torch"], ["dense", "chain", "clouds", "image", "circle", "max of 2"])
def test_unrolled_sweeps(route):
    check_unrolled_gradients(route, "sinkhorn")


@on(["torch"], ["dense", "clouds", "circle"])
def test_unrolled_greedy_steps(route):
    check_unrolled_gradients(route, "greedy")


def check_unrolled_gradients(route, method):
    cost, marginals, leaves = route.problem(awkward=True)
    eps = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    expected = oracle.entropic(whole(cost), marginals, eps)
    solution = tot.solve(cost, marginals, eps=eps, method=method, grad="unroll", tol=1e-11)
    found = torch.stack([solution.value, solution.transport_cost, in_full(solution.marginal, 1, 0)[0, 0]])
    wanted = torch.stack([expected["value"], expected["transport_cost"], oracle.marginal(expected["plan"], 1, 0)[0, 0]])
    assert_same_gradients(found, wanted, [*leaves, *marginals, eps], 1e-7)


@on(costs=["dense", "clouds", "image", "circle", "max of 2"])
def test_second_derivatives(route):
    grad = "implicit" if route.backend == "compiled" else "unroll"
    cost, marginals, leaves = route.problem(awkward=False)
    eps = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    inputs = [*leaves, *marginals, eps]
    values = tot.solve(cost, marginals, eps=eps, grad=grad, tol=1e-12), oracle.entropic(whole(cost), marginals, eps)
    slopes = [torch.autograd.grad(value, inputs, create_graph=True) for value in (values[0].value, values[1]["value"])]
    assert_same_gradients(*(torch.cat([part.flatten() for part in slope]) for slope in slopes), inputs, 1e-8)


@on(["torch"])
@torch.no_grad()
def test_every_method(route):
    cost, marginals, _ = route.problem(awkward=True)
    methods, expected = ("sinkhorn", "greedy", "newton"), oracle.entropic(whole(cost), marginals, 0.9)["plan"]
    plans = {method: in_full(tot.solve(cost, marginals, eps=0.9, method=method).plan) for method in methods}
    torch.testing.assert_close(plans, dict.fromkeys(methods, expected), atol=1e-8, rtol=0)


@pytest.mark.parametrize("sharpness", [1e-2, 1e-4])
@on(["compiled"])
def test_small_eps(route, sharpness):
    cost, marginals, leaves = route.problem(awkward=True)
    tensor = whole(cost)
    finite = tensor.detach()[tensor.isfinite()]
    eps = sharpness * float(finite.max() - finite.min())
    solution, reference = tot.solve(cost, marginals, eps=eps), tot.solve(tensor, marginals, eps=eps)
    assert oracle.marginal_error(in_full(solution.plan), marginals) <= 1e-9
    assert_same_gradients(solution.value, reference.value, [*leaves, *marginals], 1e-6)
    torch.testing.assert_close(in_full(solution.marginal, 1, 0), in_full(reference.marginal, 1, 0), atol=1e-7, rtol=0)
    optimum = oracle.linear_program(tensor, marginals)
    assert optimum - 1e-8 <= solution.transport_cost <= solution.value <= optimum + eps * math.log(tensor.numel())


@on(["compiled"])
def test_a_batch_of_marginals_shares_the_cost(route):
    check_a_batch(route, eps=0.5)


@on(["compiled"], ["dense", "chain", "cycle", "clouds", "circle", "image", "max of 2"])
def test_a_batch_at_a_small_eps(route):
    check_a_batch(route, eps=1e-3)


def check_a_batch(route, eps):
    cost, sizes, leaves = route.build(forbid=True)
    marginals = [oracle.histogram(n, 3, empty=[1] if k == 0 else []).requires_grad_() for k, n in enumerate(sizes)]
    alone = [tot.solve(whole(cost), [p[item] for p in marginals], eps=eps) for item in range(3)]
    together = tot.solve(cost, marginals, eps=eps)
    for output in ("value", "transport_cost"):
        expected = torch.stack([getattr(solution, output) for solution in alone])
        assert_same_gradients(getattr(together, output), expected, [*leaves, *marginals], 1e-5)


@shrunk("gradients in parts")
def test_gradients_of_shared_factors_are_summed_a_few_problems_at_a_time(backend):
    shared, own = random(4, 3), random(5, 3, 4)
    cost = tot.FactoredCost({(0, 1): shared, (1, 2): own, (0, 2): random(4, 4)})  # A chain would split into matrices.
    marginals = [oracle.histogram(n, 5) for n in (4, 3, 4)]
    expected = [oracle.entropic(cost.dense()[k], [p[k] for p in marginals], 0.5)["value"] for k in range(5)]
    assert_same_gradients(tot.solve(cost, marginals, eps=0.5).value, torch.stack(expected), [shared, own], 1e-8)

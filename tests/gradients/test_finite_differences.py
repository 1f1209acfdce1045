"""Derivatives of every output against finite differences."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torch_tot as tot
from tests import oracle
from tests.known import (
    OUTPUTS,
    STRUCTURES,
    close,
    double,
    each_combine,
    each_kind,
    each_mode,
    gradients,
    leaf,
    read,
)

TIGHT = {"fast_mode": True, "atol": 1e-7, "rtol": 1e-6, "eps": 1e-5, "check_undefined_grad": False}


def inputs_of(kind, *batch, eps=1.5):
    return *map(leaf, kind.draw(*batch)), leaf(double(eps))


def all_outputs(kind, **options):
    """Every floating output as one vector."""

    def function(numbers, weights, eps):
        if kind.combine:
            return kind.value(numbers, weights, eps=eps, **options)
        solution = kind.solve(numbers, weights, eps=eps, **options)
        return torch.cat([read(solution, output).flatten() for output in OUTPUTS])

    return function


@each_kind([*STRUCTURES, "points", "sum"])
@each_mode
def test_first_derivatives(kind, grad):
    assert gradcheck(all_outputs(kind, grad=grad, tol=1e-13), inputs_of(kind, 2, eps=3.0), **TIGHT)


@each_kind([*STRUCTURES, "points"])
@each_mode
def test_second_derivatives_of_value(kind, grad):
    options = {"tol": 1e-13} if grad == "implicit" else {"tol": 0, "max_iter": 2}

    def value(numbers, weights, eps):
        return kind.value(numbers, weights, eps=eps, grad=grad, **options)

    assert gradgradcheck(value, inputs_of(kind, 2), **TIGHT)


@each_kind(STRUCTURES)
def test_second_derivatives_at_empty_bins_are_one_sided(kind):
    inputs = *map(leaf, kind.draw(empty=[2])), leaf(double(0.8))
    directions = [torch.randn_like(tensor) for tensor in inputs]

    def curvature(value):
        slopes = gradients(value, *inputs, create_graph=True)
        return gradients(sum((slope * step).sum() for slope, step in zip(slopes, directions)), *inputs)

    for ours, theirs in zip(
        curvature(kind.value(*inputs[:2], eps=inputs[2], tol=1e-12)), curvature(kind.reference(*inputs)["value"])
    ):
        close(ours, theirs)


@each_kind(STRUCTURES)
@pytest.mark.parametrize("method", ["sinkhorn", "greedy"])
def test_unrolling_differentiates_the_iterations_that_were_run(kind, method):
    inputs = inputs_of(kind, eps=0.1)
    unrolled, implicit = (all_outputs(kind, method=method, grad=g, tol=0, max_iter=3) for g in ("unroll", "implicit"))
    close(unrolled(*inputs), implicit(*inputs), 1e-12)
    assert gradcheck(unrolled, inputs, **{**TIGHT, "eps": 1e-6})


def test_unrolling_stops_each_problem_where_its_iteration_did():
    cost, marginals = leaf(torch.rand(2, 4, 5).double() * double([0.1, 9])[:, None, None]), [oracle.histogram(4), None]
    options = {"eps": 0.5, "grad": "unroll"}
    together = tot.solve(cost, marginals, tol=1e-3, **options)
    assert together.iterations[0] < together.iterations[1]
    alone = tot.solve(cost[0], marginals, tol=0, max_iter=int(together.iterations[0]), **options)
    close(gradients(together.transport_cost[0], cost)[0], gradients(alone.transport_cost, cost)[0], 1e-14)


def test_unrolling_offers_higher_derivatives():
    def plan(cost):
        return tot.solve(cost, [None, None], eps=0.5, grad="unroll", tol=0, max_iter=2).plan()

    def slope(cost):
        return gradients(plan(cost)[0, 0], cost, create_graph=True)[0]

    assert gradgradcheck(slope, [leaf(torch.rand(2, 3).double())], **TIGHT)


@each_combine
def test_the_unordered_debiased_root(combine):
    P, Q = leaf(oracle.histogram(3, 2, 1, 2)), leaf(oracle.histogram(3, 2, 2).flip(-1))
    ground = 1 - torch.eye(3) + 0.3 * torch.rand(3, 3, dtype=torch.float64)
    inputs = P, Q, leaf(oracle.set_tensor(ground, 2, "max") if combine == "none" else ground), leaf(double(1.0))

    def distance(P, Q, cost, eps):
        return tot.set_distance(P, Q, cost, eps=eps, combine=combine, root=2, tol=1e-13)

    assert gradcheck(distance, inputs, **TIGHT)
    if combine == "sum":
        assert gradgradcheck(distance, inputs, **TIGHT)


@each_kind(["tensor", "factored"])
def test_first_derivatives_at_a_small_eps(kind):
    function = all_outputs(kind, tol=1e-13)
    assert gradcheck(function, inputs_of(kind, eps=0.02), **{**TIGHT, "eps": 1e-6})


@each_kind(["factored"])
@each_mode
@pytest.mark.parametrize("wanted", [0, 1, 2], ids=["cost", "marginals", "eps"])
def test_each_input_may_be_the_only_one_that_needs_a_gradient(kind, grad, wanted):
    inputs = [tensor.detach().requires_grad_(k == wanted) for k, tensor in enumerate(inputs_of(kind))]
    solution = kind.solve(*inputs[:2], eps=inputs[2], grad=grad, tol=1e-11)
    expected = kind.reference(*inputs)
    for output in ("value", "transport_cost"):
        ours, theirs = (
            gradients(y, inputs[wanted], retain_graph=True) for y in (read(solution, output), expected[output])
        )
        close(ours[0], theirs[0])
    assert not solution.error.requires_grad

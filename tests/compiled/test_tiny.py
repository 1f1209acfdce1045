"""Huge batches of tiny matrices, which are solved with a problem in each vector lane."""

import math

import pytest
import torch

import torch_tot as tot

COUNT = 2051


def mixed_batch(rows, columns, dtype):
    """Easy problems, and among them steep, flat, constant, forbidding and sparse ones."""
    cost = torch.randn(COUNT, rows, columns, dtype=torch.float64) / 2
    cost[3::97] *= 40
    cost[5::97] *= 1e-3
    cost[7::97] = 0
    cost[11::97, 0, 0] = math.inf
    p, q = (torch.randn(COUNT, size, dtype=torch.float64).softmax(1) for size in (rows, columns))
    p[11::97], q[11::97], p[13::97, 1], q[17::97, 0] = 1, 1, 0, 1e-9
    return cost.to(dtype), [(own / own.sum(1, keepdim=True)).to(dtype) for own in (p, q)]


def centred(potentials, weights):
    return potentials - (potentials * weights).sum(1, keepdim=True)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-2), (torch.float32, 1e-4), (torch.float64, 1e-9)])
@pytest.mark.parametrize("shape", [(4, 4), (7, 3), (5, 11)])
def test_every_item_meets_tol_and_has_accurate_gradients(shape, dtype, tol):
    cost, weights = mixed_batch(*shape, dtype)
    solution = tot.solve(cost, weights, eps=0.5, tol=tol)
    # A start leads to the general loop.
    exact = tot.solve(cost.double(), [p.double() for p in weights], eps=0.5, init=solution.potentials)
    plan, rounding = solution.plan().double(), 20 * torch.finfo(dtype).eps
    error = sum((plan.sum(2 - axis) - p).abs().sum(1) for axis, p in enumerate(weights))
    assert solution.converged.all() and (error <= solution.error + rounding).all()
    torch.testing.assert_close(solution.value.double(), exact.value, rtol=1e-5, atol=max(tol / 10, 1e-9))
    is_mild = cost.flatten(1).amax(1) - cost.flatten(1).amin(1) < 2
    for own, right, p in zip(solution.potentials, exact.potentials, weights):
        gaps, sizes = ((centred(f, p).abs() * p).sum(1) for f in (own - right, right))
        assert (gaps <= 0.02 * sizes + rounding)[is_mild].all()


def test_an_item_depends_on_neither_its_neighbours_nor_the_threads():
    cost, weights = mixed_batch(6, 5, torch.float64)
    upstream, before = torch.randn_like(cost), torch.get_num_threads()

    def answers(order, threads):
        torch.set_num_threads(threads)
        own = cost[order].requires_grad_()
        solution = tot.solve(own, [p[order] for p in weights], eps=0.5, tol=1e-3)
        plan = solution.plan()
        found = solution.value, solution.iterations, plan, *torch.autograd.grad(plan, own, upstream[order])
        return [tensor[order.argsort()] for tensor in found]

    try:
        first, second = answers(torch.arange(COUNT), 1), answers(torch.randperm(COUNT), 2)
    finally:
        torch.set_num_threads(before)
    for own, other in zip(first[:3], second):
        assert torch.equal(own, other)
    torch.testing.assert_close(first[3], second[3], rtol=0, atol=1e-12)


def test_max_iter_holds():
    cost = torch.randn(COUNT, 4, 4)
    assert tot.solve(cost, [None, None], eps=0.3, max_iter=3, on_failure="ignore").iterations.max() == 3


def test_a_shared_cost():
    cost, p = torch.rand(4, 5), torch.randn(COUNT, 4).softmax(1)
    whole, some = (tot.solve(cost, [own, None], eps=0.3).plan() for own in (p, p[-9:]))
    torch.testing.assert_close(whole[-9:], some, rtol=0, atol=2e-4)

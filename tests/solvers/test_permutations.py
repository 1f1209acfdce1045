"""`eps=0` between equal uniform weights, where the plan is an assignment."""

import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torch_tot as tot
from tests.known import close
from tests.solvers.test_simplex import COSTS, check_proof, weights


@pytest.fixture
def no_simplex(monkeypatch):
    monkeypatch.setattr(
        "torch_tot._backends.numba.exact_backend.NumbaExactBackend._by_simplex",
        lambda *_: pytest.fail("The simplex ran."),
    )


def least_mean(cost):
    return cost[linear_sum_assignment(cost)].mean()


@pytest.mark.parametrize("costs", ["normal", "integers", "constant", "clouds"])
@pytest.mark.parametrize("size", [1, 7, 64, 400])
def test_the_potentials_prove_the_assignment(no_simplex, costs, size):
    cost, uniform = COSTS[costs](size, size), [weights("uniform", size)] * 2
    solution = tot.solve(cost, uniform, eps=0)
    check_proof(solution, cost, uniform)
    close(solution.value, least_mean(cost), 1e-12)


PLACES = {
    "near": lambda y: y.flip(0) + 0.02 * torch.randn_like(y),
    "equal": lambda y: y.flip(0),
    "independent": torch.rand_like,
    "far": lambda y: torch.rand_like(y) + 2,
    "collapsed": lambda y: 0.01 * torch.rand_like(y),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("size", "dim", "power"), [(50, 2, 1.5), (380, 3, 1), (380, 2, 2), (50, 30, 2)])
def test_clouds_against_scipy(no_simplex, place, size, dim, power):
    y = torch.rand(size, dim).double()
    x = PLACES[place](y).requires_grad_()
    cost = (x[:, None] - y).norm(dim=-1) ** power
    solution = tot.solve(tot.Points(x, y, power=power), [None, None], eps=0)
    check_proof(solution, cost.detach(), [weights("uniform", size)] * 2, 1e-11)
    expected = cost[linear_sum_assignment(cost.detach())].mean()
    close(solution.value, expected, 1e-11)
    close(*(torch.autograd.grad(value, x)[0] for value in (solution.value, expected)), 1e-12)


def test_a_batch_may_mix_uniform_weighted_and_impossible_items():
    cost, first = torch.rand(4, 6, 6).double(), torch.stack([weights(kind, 6) for kind in ["uniform", "random"] * 2])
    cost[2, :2, 1:] = math.inf
    found = tot.solve(cost, [first, None], eps=0, on_failure="ignore")
    assert found.converged.tolist() == [True, True, False, True]
    close(found.value[0], least_mean(cost[0]), 1e-14)
    for item in 1, 3:
        close(found.value[item], tot.solve(cost[item], [first[item], None], eps=0).value, 1e-14)

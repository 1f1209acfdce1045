"""`eps=0`, and the optima that are known in closed form."""

import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests.oracle import histogram, linear_program, marginal_error, outer


def draw(sizes):
    marginals = [histogram(n, empty=[1] if axis == 1 else []) for axis, n in enumerate(sizes)]
    return torch.randn(sizes, dtype=torch.float64), marginals


@pytest.mark.parametrize("sizes", [(6, 5), (4, 3, 5), (3, 3, 2, 4)])
@pytest.mark.parametrize("forbids", [False, True])
def test_against_an_independent_program(sizes, forbids):
    cost, marginals = draw(sizes)
    if forbids:
        cost[(0,) * len(sizes)] = cost[(1, *[0] * (len(sizes) - 1))] = math.inf
    solution, optimum = tot.solve(cost, marginals, eps=0), linear_program(cost, marginals)
    plan, potentials = solution.plan(), solution.potentials
    assert solution.converged
    assert plan.min() >= 0
    assert marginal_error(plan, marginals) < 1e-12
    assert (outer(potentials, torch.add) <= cost + 1e-12).all()
    primal, dual = (plan * cost)[plan > 0].sum(), sum(f @ p for f, p in zip(potentials, marginals))
    for value in solution.value, solution.entropic_value, solution.transport_cost, primal, dual:
        assert value == pytest.approx(optimum, abs=1e-12)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_batches(batch):
    cost, first = torch.rand(*batch, 4, 3).double(), histogram(4, 3, 1)
    found, uniform = tot.solve(cost, [first, None], eps=0).value, torch.ones(3)
    expected = [[linear_program(c, [p[0], uniform]) for c in cost.view(-1, 4, 3)] for p in first]
    torch.testing.assert_close(found, torch.tensor(expected, dtype=torch.float64))


@pytest.mark.parametrize("output", ["value", "entropic_value", "transport_cost"])
def test_subgradients(output):
    cost, marginals = draw((4, 3, 5))
    leaves = [t.clone().requires_grad_() for t in (cost, *marginals)]
    in_cost, *in_weights = torch.autograd.grad(getattr(tot.solve(leaves[0], leaves[1:], eps=0), output), leaves)
    optimum = linear_program(cost, marginals)
    for step in 1e-4, 0.1, 1:
        # The optimum is concave in the cost and convex in the marginals, whose empty bins may fill.
        change, others = step * torch.randn_like(cost), [p.lerp(histogram(len(p)), step) for p in marginals]
        assert linear_program(cost + change, marginals) <= optimum + (in_cost * change).sum() + 1e-12
        predicted = optimum + sum(g @ (q - p) for g, q, p in zip(in_weights, others, marginals))
        assert linear_program(cost, others) >= predicted - 1e-12


def test_the_plan_has_no_derivative():
    cost, marginals = draw((3, 4))
    with pytest.raises(RuntimeError, match="eps=0"):
        tot.solve(cost.requires_grad_(), marginals, eps=0).plan()[0, 0].backward()


def test_refusal_points_to_approximate(monkeypatch):
    monkeypatch.setattr(tot.limits, "lp_entries", 15)
    sets = torch.full((2, 2), 0.5)
    with pytest.raises(ValueError, match=r"16 unknowns.*lp_entries.*approximate"):
        tot.solve(torch.rand(4, 2, 2), [None] * 3, eps=0)
    with pytest.raises(ValueError, match=r"16 unknowns.*lp_entries"):
        tot.set_distance(sets, sets, torch.rand(2, 2, 2, 2), eps=0, combine="none")


def test_an_infeasible_program_is_reported():
    with pytest.raises(tot.ConvergenceError, match="infeasible"):
        tot.solve([[0, math.inf], [math.inf, 0]], [[0.3, 0.7], None], eps=0, on_failure="raise")


@pytest.mark.parametrize("sizes", [(6, 5), (4, 3, 5)])
@pytest.mark.parametrize("eps", [3, 0.1, 1e-3])
def test_the_entropic_values_enclose_the_optimum(sizes, eps):
    cost, marginals = draw(sizes)
    solution, optimum = tot.solve(cost, marginals, eps=eps, tol=1e-11), linear_program(cost, marginals)
    assert solution.entropic_value <= optimum <= solution.entropic_value + eps * math.log(cost.numel())
    assert optimum - 1e-11 * cost.abs().max() <= solution.transport_cost <= solution.value


def test_theorem_2_3_the_entropic_plan_is_a_scaling():
    cost, marginals = draw((4, 3, 5))
    plan, kernel = tot.solve(cost, marginals, eps=0.5).plan(), (-cost / 0.5).exp()
    for _ in range(200):
        for axis, target in enumerate(marginals):
            shape = [-1 if k == axis else 1 for k in range(3)]
            kernel = kernel * (target.view(shape) / kernel.sum([k for k in range(3) if k != axis], True)).nan_to_num(0)
    torch.testing.assert_close(plan, kernel, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("axes", "bins", "optimum"), [(2, 8, 2), (3, 9, 7.5), (4, 8, 52 / 3)])
def test_coulomb(axes, bins, optimum):
    cells = (torch.arange(bins, dtype=torch.float64) + 0.5) / bins
    repulsion = 1 / (cells[:, None] - cells).abs()
    cost = tot.FactoredCost(dict.fromkeys(itertools.combinations(range(axes), 2), repulsion))
    assert tot.solve(cost, [None] * axes, eps=0).value == pytest.approx(optimum, rel=1e-12)


def test_a_separable_cost_gives_the_product_plan():
    terms, marginals = [torch.randn(n).double() for n in (3, 4, 2)], [histogram(n) for n in (3, 4, 2)]
    cost = outer(terms, torch.add)
    torch.testing.assert_close(tot.solve(cost, marginals, eps=0.1, method="greedy").plan(), outer(marginals))
    assert tot.solve(cost, marginals, eps=0).value == pytest.approx(sum(float(c @ p) for c, p in zip(terms, marginals)))


def test_a_planted_assignment_costs_nothing():
    cost, planted = 0.1 + torch.rand(6, 6, 6).double(), tuple(torch.randperm(6) for _ in range(3))
    cost[planted] = 0
    solution, found = tot.solve(cost, [None] * 3, eps=0), tot.approximate(cost, [None] * 3, delta=1e-6)
    assert solution.value == 0
    assert solution.plan()[planted].sum() == pytest.approx(1)
    assert found.lower <= 0 <= found.upper <= 1e-6

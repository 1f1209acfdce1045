"""Problems whose Hessian is never built: Newton steps and the implicit backward pass use conjugate gradients."""

import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import close, double, gradients, leaf, same_with_gradients
from torch_tot._backends.torch import newton
from torch_tot._gradients import adjoint


@pytest.fixture
def iterative(monkeypatch):
    """Allows no Hessian to be built, and lists the modules that ran conjugate gradients."""
    used = set()
    monkeypatch.setattr(tot.limits, "work_entries", 5000)

    def watch(module, original):
        monkeypatch.setattr(module, "conjugate_gradients", lambda *args: used.add(module) or original(*args))

    for module in (adjoint, newton):
        watch(module, module.conjugate_gradients)
    return used


def test_a_long_chain_is_its_separate_links(iterative):
    """With every marginal fixed, the plan of a chain is the Markov chain of its two-marginal plans."""
    links, weights = leaf(torch.rand(11, 5, 5).double()), leaf(oracle.histogram(5, 12, empty=[3]))
    eps = leaf(double(0.5))
    chain = tot.FactoredCost({(k, k + 1): link for k, link in enumerate(links)})
    solution = tot.solve(chain, weights.unbind(), eps=eps, method="newton")
    parts = [oracle.entropic(link, pair, eps) for link, pair in zip(links, itertools.pairwise(weights))]
    found = solution.transport_cost + solution.marginal(4, 5)
    same_with_gradients(found, sum(part["transport_cost"] for part in parts) + parts[4]["plan"], [links, weights, eps])
    assert iterative == {adjoint, newton}


def test_product_histograms_on_a_large_grid_are_transported_axis_by_axis(iterative):
    rows, columns, eps = leaf(oracle.histogram(12, 2)), leaf(oracle.histogram(15, 2)), leaf(double(8.0))
    images = (rows[:, :, None] * columns[:, None]).flatten(1)
    solution = tot.solve(tot.Grid((12, 15)), images.unbind(), eps=eps, method="newton")
    lines = [torch.arange(size).double() for size in (12, 15)]
    parts = [oracle.entropic((x[:, None] - x) ** 2, pair.unbind(), eps) for x, pair in zip(lines, (rows, columns))]
    expected = parts[0]["transport_cost"] + parts[1]["transport_cost"]
    same_with_gradients(solution.transport_cost, expected, [rows, columns, eps])
    assert iterative == {adjoint, newton}


@pytest.mark.parametrize("rho", [None, 40.0])
@pytest.mark.parametrize(
    ("shape", "eps", "empty"),
    [((18, 17), 6.0, []), ((18, 17), 0.8, [0, 40]), ((7, 6, 7), 2.0, [5]), ((300,), 50.0, [])],
)
def test_the_core_solves_a_grids_system_without_its_matrix(monkeypatch, shape, eps, empty, rho):
    """The same problem on the written-out cost has its system factored."""
    grid, cells = tot.Grid(shape, spacing=0.25), math.prod(shape)
    weights, eps = leaf(oracle.histogram(cells, 2, 2, empty=empty)), leaf(double(eps / 16))

    def cost_and_gradients(cost):
        found = tot.solve(cost, weights.unbind(1), eps=eps, rho=rho, tol=1e-11).transport_cost
        return found, *gradients(found.sum(), weights, eps)

    expected = cost_and_gradients(grid.dense().double())
    for name in ("Factored", "conjugate_gradients"):
        monkeypatch.delattr(adjoint, name)
    monkeypatch.setattr(tot.limits, "work_entries", cells**2 // 2)
    with tot.backend("compiled"):
        for ours, theirs in zip(cost_and_gradients(grid), expected):
            torch.testing.assert_close(ours, theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_both_routes_agree_on_a_batch_at_a_small_eps(request, method):
    cost, weights = leaf(torch.rand(2, 30, 30).double()), leaf(oracle.histogram(30, 2, 2, empty=[5]))

    def plan_and_gradients():
        plan = tot.solve(cost, weights.unbind(1), eps=0.01, method=method, tol=1e-11).plan()
        return plan, *gradients(plan.square().sum(), cost, weights)

    direct, used = plan_and_gradients(), request.getfixturevalue("iterative")
    for ours, theirs in zip(plan_and_gradients(), direct):
        close(ours, theirs)
    assert adjoint in used


def test_a_backward_solve_that_fails_is_reported():
    """The two blocks exchange no mass, so the potentials jump when the marginals change."""
    weights = leaf(double([0.5, 0.5]))
    problem = double([[0, 1], [1, 0]]), [weights, None]
    with pytest.warns(tot.ConvergenceWarning, match="implicit backward.*Raise eps"):
        tot.solve(*problem, eps=1e-3).potentials[0][0].backward()
    with pytest.raises(tot.ConvergenceError, match="implicit backward"):
        tot.solve(*problem, eps=1e-3, on_failure="raise").potentials[0][0].backward()

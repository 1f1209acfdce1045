"""The default method's work, counted in iterations."""

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.routes import shrunk

pytestmark = pytest.mark.usefixtures("backend")


def test_it_needs_far_fewer_iterations_than_plain_sweeps():
    cost = tot.pairwise_cost([torch.rand(8, 2, dtype=torch.float64) for _ in range(3)]).dense()
    marginals = [oracle.histogram(8) for _ in range(3)]
    auto, plain = (tot.solve(cost, marginals, eps=3e-3, tol=1e-4, method=method) for method in ("auto", "sinkhorn"))
    assert 10 * auto.iterations < plain.iterations
    torch.testing.assert_close(auto.value, plain.value, atol=1e-6, rtol=0)


@pytest.mark.parametrize("eps", [1.0, 0.1])
def test_a_histogram_against_itself_takes_a_few_iterations(eps):
    weights = oracle.histogram(400)
    assert tot.solve(tot.Grid((20, 20)), [weights, weights], eps=eps, init=[torch.zeros(400)] * 2).iterations <= 12


@pytest.mark.parametrize("start", [0, 8, 26, 57])
def test_weights_of_many_sizes_converge_where_a_light_block_is_nearly_separate(start):
    torch.manual_seed(start)
    weights = (20 * torch.randn(12, dtype=torch.float64)).softmax(0)
    cost = torch.rand(12, 12, dtype=torch.float64)
    for eps in (1e-3, 1e-4):
        plan = tot.solve(cost, [weights, weights], eps=eps, tol=1e-9, max_iter=1000).plan()
        assert all((plan.sum(axis) - weights).abs().sum() <= 1e-9 for axis in (0, 1))


def test_a_useless_warm_start_is_dropped():
    cost, marginals = torch.rand(30, 30, dtype=torch.float64), [oracle.histogram(30) for _ in range(2)]
    cold = tot.solve(cost, marginals, eps=1e-5)
    warm = tot.solve(cost, marginals, eps=1e-5, init=[100 * torch.randn(30), torch.zeros(30)])
    assert warm.iterations <= cold.iterations + 50
    torch.testing.assert_close(warm.plan(), cold.plan(), atol=1e-8, rtol=0)


@shrunk("a batch in parts")
def test_a_batch_too_large_for_one_pass_is_solved_in_parts():
    cost, marginals = torch.rand(7, 4, 5, dtype=torch.float64), [oracle.histogram(4, 7), oracle.histogram(5, 7)]
    expected = [oracle.entropic(cost[k], [p[k] for p in marginals], 0.5)["plan"] for k in range(7)]
    torch.testing.assert_close(tot.solve(cost, marginals, eps=0.5).plan(), torch.stack(expected), atol=1e-9, rtol=0)


@pytest.mark.parametrize("eps", [1e9, 1e14, 1e30])
def test_a_huge_eps_gives_the_product_plan_and_its_cost(eps):
    cost, marginals = torch.rand(4, 5, dtype=torch.float64), [oracle.histogram(n).requires_grad_() for n in (4, 5)]
    solution, product = tot.solve(cost, marginals, eps=eps), oracle.outer([p / p.sum() for p in marginals])
    torch.testing.assert_close(solution.plan(), product, atol=1e-15 + 1 / eps, rtol=0)
    found, expected = ([v, *torch.autograd.grad(v, marginals)] for v in (solution.value, (cost * product).sum()))
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("method", ["auto", "sinkhorn"])
@pytest.mark.parametrize(("size", "eps"), [(0, 5.0), (1e-12, 5.0), (1, 1e30)])
@pytest.mark.parametrize("axes", [2, 3])
def test_forbidden_tuples_shape_the_plan_however_large_eps_is(backend, method, size, eps, axes):
    only_plan = torch.tensor([[0.2, 0, 0.3], [0.2, 0.3, 0]], dtype=torch.float64).reshape(2, 3, *[1] * (axes - 2))
    cost = (size * torch.rand_like(only_plan)).masked_fill(only_plan == 0, torch.inf)
    marginals = [oracle.marginal(only_plan, axis) for axis in range(axes)]
    solution = tot.solve(cost, marginals, eps=eps, method=method)
    torch.testing.assert_close(solution.plan(), only_plan, atol=1e-8, rtol=0)
    assert solution.value.item() == pytest.approx(eps * oracle.divergence(only_plan, oracle.outer(marginals)).item())


@pytest.mark.parametrize("combine", ["sum", "max"])
def test_so_they_do_between_sets(backend, combine):
    cost = torch.tensor([[0, torch.inf], [torch.inf, 0]], dtype=torch.float64)
    sets = torch.tensor([[0.5, 0.5], [1, 0]], dtype=torch.float64)
    found = tot.set_distance(sets, sets, cost, eps=5.0, combine=combine, debias=False)
    assert found.item() == pytest.approx(5 * torch.tensor(2.0).log().item())


@pytest.mark.parametrize("shift", [1e3, 1e12])
def test_constants_in_a_warm_start_cost_no_accuracy(shift):
    cost = tot.FactoredCost({(0, 1): torch.rand(150, 150), (1, 2): torch.rand(150, 150)})
    init = [torch.full((150,), level) for level in (shift, -2 * shift, 0.0)]
    solution = tot.solve(cost, [None] * 3, eps=0.1, init=init)
    assert oracle.marginal_error(solution.plan(), [torch.ones(150)] * 3) <= 1e-4


@pytest.mark.parametrize("mask", [1e6, 1e12, 3e38])
def test_a_mask_that_the_plan_avoids_acts_as_infinity(mask):
    cost, masked = torch.rand(20, 3, 3, 3), (torch.rand(20, 3, 3, 3) < 0.8)
    masked[:, 1, range(3), range(3)] = masked[:, :, 0, 0] = False
    marginals = [torch.tensor([5e-5, 1 - 6e-5, 1e-5]), None, None]
    found, expected = (tot.solve(cost.masked_fill(masked, m), marginals, eps=0.01) for m in (mask, torch.inf))
    torch.testing.assert_close(found.value, expected.value, atol=1e-3, rtol=0)
    assert all(f.abs().max() < 100 for f in found.potentials)


def test_a_mask_that_must_be_paid_is_charged():
    solution = tot.solve(torch.tensor([[0, 1e6], [1e6, 0]]), [[0.7, 0.3], [0.4, 0.6]], eps=0.1)
    assert solution.value.item() == pytest.approx(3e5, rel=1e-5)


@pytest.mark.parametrize("eps", [1e-3, 1e-5])
def test_an_infeasible_problem_does_not_use_up_each_stage(eps):
    cost = torch.rand(2, 4, 4, dtype=torch.float64)
    cost[0, :3, 1:] = torch.inf
    with tot.backend("torch"):
        solution = tot.solve(cost, [None, None], eps=eps, on_failure="ignore")
    assert solution.value.isinf().tolist() == [True, False] and solution.converged.tolist() == [False, True]
    assert solution.iterations.max() < 100


def test_a_mask_that_must_be_paid_and_leaves_no_digits_is_given_up_early():
    cost = torch.rand(4, 4, dtype=torch.float64)
    cost[:3, 1:] = 1e15
    with tot.backend("torch"), pytest.warns(tot.ConvergenceWarning, match="as close as the arithmetic gets"):
        solution = tot.solve(cost, [None, None], eps=0.01)
    assert solution.iterations < 500


def test_newton_steps_finish_a_star_around_a_free_centre():
    cells = torch.cartesian_prod(*[torch.linspace(-1, 1, 20, dtype=torch.float64)] * 2)
    cost = tot.pairwise_cost([cells, *(2 * torch.rand(10, 2, dtype=torch.float64) - 1 for _ in range(10))], "star")
    solution = tot.solve(cost, [None] * 11, eps=0.01, rho=[0] + [torch.inf] * 10, tol=1e-6, max_iter=600)
    assert sum((solution.marginal(axis) - 0.1).abs().sum() for axis in range(1, 11)) <= 1e-6

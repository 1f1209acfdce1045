"""Two-marginal problems with closed forms, each also as a larger tensor, a factored cost and a set loss."""

import math

import pytest
import torch

import torch_tot as tot
from tests.known import (
    FORMS,
    METHODS,
    SWAP,
    A,
    B,
    U,
    close,
    double,
    each_form,
    each_form_and_combine,
    each_mode,
    each_route,
    gradients,
    leaf,
    lifted,
    lifted_value,
    swap_answers,
)

pytestmark = pytest.mark.usefixtures("backend")

LINE = (torch.arange(3.0)[:, None] - torch.arange(3.0)).abs()
# The gradient of the value in `A`, against `B` under `SWAP` at eps=0.5. It is orthogonal to `A`.
GAUGED = [0.179784, -0.419496]


@each_route
def test_the_three_values_differ_as_documented(route):
    solution = tot.solve(SWAP, [U, U], eps=1, **route)
    for output, figure in {"transport_cost": 0.26894, "value": 0.37989, "entropic_value": -1.00641}.items():
        close(getattr(solution, output), figure, 5e-6)
        close(getattr(solution, output), swap_answers(1)[output])


@each_form_and_combine
@each_route
def test_value_and_its_slope_in_eps(form, route):
    eps = leaf(double(1))
    value = lifted_value(form, SWAP, U, U, eps=eps, **route)
    close(value, swap_answers(1)["value"])
    close(gradients(value, eps)[0], 0.11094, 5e-6)


@pytest.mark.parametrize(
    ("form", "options"), [*((form, {}) for form in FORMS), ("matrix", {"grad": "unroll", "tol": 0, "max_iter": 200})]
)
def test_the_plans_derivative_is_the_values_second(form, options):
    cost = leaf(SWAP)
    solution = lifted(form, cost, U, U, eps=1, **options)
    (slope,) = gradients(solution.value, cost, create_graph=True)
    for output in (solution.marginal(0, 1), slope):
        close(gradients(output[0, 0], cost, retain_graph=True)[0][0, 0], swap_answers(1)["curvature"])
    assert swap_answers(1)["curvature"] == pytest.approx(-0.049153, abs=5e-7)


@each_form_and_combine
@each_route
def test_the_gradient_in_a_marginal_has_a_fixed_gauge(form, route):
    first = leaf(A)
    close(gradients(lifted_value(form, SWAP, first, B, eps=0.5, **route), first)[0], GAUGED, 1e-6)


@each_form
@each_route
def test_a_warm_start_keeps_the_gauge(form, route):
    first, (f, g, *rest) = leaf(A), lifted(form, SWAP, A, B, eps=0.5).potentials
    value = lifted(form, SWAP, first, B, eps=0.5, init=[f + 3, g - 3, *rest], **route).value
    close(gradients(value, first)[0], GAUGED, 1e-6)


@each_form_and_combine
@each_route
def test_an_empty_bin_has_its_one_sided_derivative(form, route):
    first = leaf(torch.tensor([0.0, 1, 0]))
    value = lifted_value(form, LINE, first, torch.tensor([0.0, 0, 1]), eps=0.1, **route)
    close(value, 1, 1e-6)
    close(gradients(value, first)[0], [1, 0, -1], 1e-5)


@each_form_and_combine
@each_route
def test_a_kernel_that_underflows(form, route):
    close(lifted_value(form, SWAP + 1, U, U, eps=1e-3, **route), 1 + 1e-3 * math.log(2))


@each_form
@each_route
def test_plans_of_kernels_that_underflow_or_overflow(form, route):
    close(lifted(form, SWAP + 1, U, U, eps=1e-3, **route).transport_cost, 1)
    solution = lifted(form, -5 * torch.eye(2), U.float(), U.float(), eps=0.04, **route)
    close(solution.marginal(0, 1), torch.eye(2) / 2, 1e-4)


@each_form_and_combine
@each_route
def test_a_kernel_that_overflows(form, route):
    value = lifted_value(form, -5 * torch.eye(2), U.float(), U.float(), eps=0.04, **route)
    close(value, -5 + 0.04 * math.log(2), 2e-6)


@each_form
def test_slow_convergence_is_no_obstacle_by_default(form):
    close(lifted(form, SWAP, double([0.9, 0.1]), double([0.1, 0.9]), eps=1e-3).transport_cost, 0.8)


@each_form_and_combine
def test_slow_convergence_of_plain_sinkhorn_says_what_to_change(form):
    problem = form, SWAP, double([0.9, 0.1]), double([0.1, 0.9])
    divergence = 0.2 * math.log(1 / 0.9) + 0.8 * math.log(0.8 / 0.81)
    close(lifted_value(*problem, eps=1e-3), 0.8 + 1e-3 * divergence)
    with pytest.warns(tot.ConvergenceWarning, match='after 100 iterations.*method="auto".*max_iter'):
        lifted_value(*problem, eps=1e-3, method="sinkhorn", max_iter=100)


@each_form
@each_route
def test_forbidden_tuples_get_exact_zeros(form, route):
    cost = leaf(torch.ones(3, 3, dtype=torch.float64).fill_diagonal_(math.inf))
    weights, eps = leaf(double([1 / 3] * 3)), leaf(double(0.1))
    solution = lifted(form, cost, weights, weights, eps=eps, **route)
    plan = solution.marginal(0, 1)
    close(solution.transport_cost, 1)
    close(plan, (1 - torch.eye(3)).double() / 6)
    assert not plan.diagonal().any()
    for output in (solution.value, solution.transport_cost, plan[0, 1], solution.potentials[0][0]):
        found = gradients(output, cost, weights, eps, retain_graph=True)
        assert all(gradient.isfinite().all() for gradient in found)
        assert not found[0].diagonal().any()


@each_form
@each_mode
def test_a_plan_in_separate_blocks_has_a_finite_derivative(form, grad):
    cost, weights = leaf(torch.stack([SWAP, SWAP / 1000]).float()), leaf(U.float())
    plan = lifted(form, cost, weights, U.float(), eps=1e-3, grad=grad, on_failure="raise").marginal(0, 1)
    (in_cost,) = gradients(plan[:, 0, 0].sum(), cost)
    close(in_cost[0], torch.zeros(2, 2), 1e-6)
    assert in_cost[1, 0, 0] < -1
    if grad == "implicit":
        close(in_cost[1, 0, 0] / 1000, swap_answers(1)["curvature"], 1e-6)


@each_form
def test_a_plan_in_separate_blocks_has_a_finite_derivative_in_the_marginals(form):
    weights = leaf(U.float())
    plan = lifted(form, SWAP.float(), weights, U.float(), eps=1e-3, on_failure="ignore").marginal(0, 1)
    assert gradients(plan[0, 0], weights)[0].abs().max() <= 1


@each_form_and_combine
@pytest.mark.parametrize(("method", "eps"), [("auto", 0), *((method, 0.1) for method in METHODS)])
def test_an_asymmetric_cost_is_not_transposed(form, method, eps):
    cost, left, right = double([[0, 1], [5, 0]]), double([1, 0]), double([0, 1])
    close(lifted_value(form, cost, left, right, eps=eps, method=method), 1)
    close(lifted_value(form, cost, right, left, eps=eps, method=method), 5)

"""The keyword arguments of `solve`."""

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import (
    METHODS,
    SOLVED,
    SWAP,
    A,
    B,
    close,
    each_kind,
    each_method,
    each_route,
    gradients,
    leaf,
    same_with_gradients,
)


@pytest.fixture
def problem(seed):
    return torch.rand(5, 6, 4, dtype=torch.float64), [oracle.histogram(n) for n in (5, 6, 4)]


@each_route
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-12])
def test_tol_bounds_the_error_of_the_plan_returned(problem, route, tol):
    solution = tot.solve(*problem, eps=0.1, tol=tol, **route)
    error = oracle.marginal_error(solution.plan(), problem[1])
    assert solution.converged
    assert error <= tol
    close(solution.error, error, max(tol / 20, 1e-14))


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_the_default_tol_follows_the_dtype(problem, dtype, tol):
    cost, marginals = problem[0].to(dtype), [p.to(dtype) for p in problem[1]]
    solution = tot.solve(cost, marginals, eps=0.05, method="sinkhorn")
    assert solution.error <= tol
    earlier = tot.solve(cost, marginals, eps=0.05, method="sinkhorn", tol=0, max_iter=int(solution.iterations) - 1)
    assert earlier.error > tol
    assert not earlier.converged


def test_the_error_of_value_is_of_second_order_in_tol(problem):
    rough = tot.solve(*problem, eps=0.1, tol=1e-3, method="sinkhorn")
    assert rough.error > 1e-4
    close(rough.value, oracle.entropic(*problem, 0.1)["value"], 1e-6)


@each_route
@pytest.mark.parametrize(("eps", "count", "converged"), [(1e-4, 1, False), (1e-4, 7, False), (3.0, 40, True)])
def test_tol_zero_runs_exactly_max_iter_and_never_complains(problem, route, eps, count, converged):
    solution = tot.solve(*problem, eps=eps, tol=0, max_iter=count, on_failure="raise", **route)
    assert (solution.iterations, solution.converged) == (count, converged)
    close(solution.error, oracle.marginal_error(solution.plan(), problem[1]), 1e-10)


@pytest.mark.parametrize("route", [{"method": "sinkhorn"}, {"grad": "unroll"}])
def test_one_sinkhorn_iteration_is_one_sweep(problem, route):
    cost, marginals = problem
    plan = (-cost / 0.1).exp() * oracle.outer(marginals)
    for axis in [0, 1, 2] * 2:
        ratios = [p / oracle.marginal(plan, k) if k == axis else p**0 for k, p in enumerate(marginals)]
        plan = plan * oracle.outer(ratios)
    close(tot.solve(*problem, eps=0.1, tol=0, max_iter=2, **route).plan(), plan, 1e-14)


@each_method
def test_on_failure(problem, method):
    options = {"eps": 1e-3, "max_iter": 2, "method": method}
    message = r"marginal error is .* after 2 iterations, above tol=1e-09.*max_iter"
    with pytest.warns(tot.ConvergenceWarning, match=message) as caught:
        assert not tot.solve(*problem, **options).converged
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(tot.ConvergenceError, match=message):
        tot.solve(*problem, **options, on_failure="raise")
    assert not tot.solve(*problem, **options, on_failure="ignore").converged


def test_a_tol_beyond_the_arithmetic_is_reported(problem):
    with pytest.warns(tot.ConvergenceWarning, match="raise tol"):
        tot.solve(*problem, eps=0.1, tol=1e-20, max_iter=100)


def test_an_eps_beyond_the_arithmetic_is_reported():
    with pytest.warns(tot.ConvergenceWarning, match="as close as the arithmetic gets at this eps.*eps=0"):
        tot.solve(SWAP, [A, B], eps=1e-12)


@each_kind(SOLVED)
@each_method
def test_a_warm_start_at_the_solution_stops_at_once(kind, method):
    numbers, weights = kind.draw(2, empty=[1])
    cold = kind.solve(numbers + 100, weights, eps=0.02, tol=1e-10)
    warm = kind.solve(numbers + 100, weights, eps=0.02, tol=1e-8, method=method, init=cold.potentials)
    assert warm.iterations.max() <= 1
    close(warm.plan(), cold.plan())


@each_method
def test_any_warm_start_leads_to_the_same_solution(problem, method):
    init = [(5 * torch.randn(len(p))).numpy() for p in problem[1]]
    solution = tot.solve(problem[0].expand(2, -1, -1, -1), problem[1], eps=0.2, method=method, init=init)
    close(solution.plan()[1], oracle.entropic(*problem, 0.2)["plan"])


def test_a_misleading_warm_start_at_tiny_eps(problem):
    init = [5 * torch.randn(len(p)) for p in problem[1]]
    close(tot.solve(*problem, eps=1e-5, init=init).transport_cost, oracle.linear_program(*problem), 1e-5)


@each_route
def test_the_callback_sees_the_error_fall(problem, route):
    seen = []
    solution = tot.solve(*problem, eps=0.1, callback=seen.append, **route)
    assert [progress.iteration for progress in seen] == list(range(seen[0].iteration, solution.iterations + 1))
    assert (seen[-1].error, seen[-1].eps) == (solution.error.item(), 0.1)
    assert seen[0].error > 1e-6
    with tot.backend(solution.backend):
        assert torch.equal(solution.plan(), tot.solve(*problem, eps=0.1, **route).plan())


def test_the_callback_sees_eps_fall(problem):
    seen = []
    tot.solve(*problem, eps=1e-4, callback=lambda progress: seen.append(progress.eps))
    assert seen == sorted(seen, reverse=True)
    assert seen[0] > seen[-1] == 1e-4


@each_kind()
def test_normalize_accepts_counts_and_differentiates_the_division(kind):
    numbers, weights = kind.draw(empty=[1])
    counts = leaf(weights * torch.arange(3, 3 + kind.axes)[:, None])
    expected = kind.reference(numbers, counts, 0.5)["value"]
    same_with_gradients(kind.value(numbers, counts, eps=0.5, normalize=True), expected, [counts])


@pytest.mark.parametrize("counts", [[7, 3], torch.tensor([7, 3]), A * 1e-300, A * 1e308 * 2])
def test_counts_of_any_size(counts):
    close(tot.solve(SWAP, [counts, B], eps=0.5, normalize=True).value, oracle.entropic(SWAP, [A, B], 0.5)["value"])


@pytest.mark.parametrize(("dtype", "slack"), [(torch.float64, 1e-3), (torch.float32, 1e-3), (torch.float16, 2e-2)])
@pytest.mark.parametrize("sign", [1, -1])
def test_how_far_from_one_a_sum_may_be(dtype, slack, sign):
    near = leaf((A * (1 + 0.9 * sign * slack)).to(dtype))
    value = tot.solve(SWAP, [near, B], eps=0.5).value
    close(value, oracle.entropic(SWAP, [near.double(), B], 0.5)["value"])
    close(gradients(value, near)[0].double() @ near.double(), 0, max(torch.finfo(dtype).eps, 1e-12))
    with pytest.raises(ValueError, match="normalize=True"):
        tot.solve(SWAP, [(A * (1 + 1.1 * sign * slack)).to(dtype), B], eps=0.5)


def test_a_misspelt_method_lists_the_valid_ones():
    with pytest.raises(ValueError, match="method is 'sinkorn'") as caught:
        tot.solve(SWAP, [A, B], eps=1, method="sinkorn")
    assert all(method in str(caught.value) for method in METHODS)

"""`tol` bounds the plan, but the gradients must be right too: to 1% of their own size, however small that is."""

import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from torch_tot._problem.reweighting import reweight

pytestmark = pytest.mark.usefixtures("backend")

# How many times eps is the cost's range, and `tol`.
SETTINGS = [(1e6, None), (100, None), (3, None), (10, 1e-2), (0.3, 1e-2), (0.03, 0.5)]


def softmaxes(*sizes):
    return [torch.randn(size).softmax(0) for size in sizes]


def slopes(function, inputs, dtype):
    leaves = [tensor.detach().to(dtype).requires_grad_() for tensor in inputs]
    return torch.autograd.grad(function(*leaves), leaves)


def assert_right_slopes(function, reference, inputs):
    for found, expected in zip(slopes(function, inputs, torch.float32), slopes(reference, inputs, torch.float64)):
        assert (found - expected).norm() <= 0.01 * expected.norm()


def squared_distances(x, y):
    return (x[:, None] - y).square().sum(-1)


def debiased(p, q, between, within_p, within_q, eps):
    terms = (between, [p, q]), (within_p, [p, p]), (within_q, [q, q])
    cross, first, second = (oracle.entropic(cost, marginals, eps, 2000)["value"] for cost, marginals in terms)
    return cross - (first + second) / 2


@pytest.mark.parametrize("method", ["auto", "newton", "sinkhorn", "greedy"])
@pytest.mark.parametrize("is_uniform", [False, True])
def test_a_plan_that_meets_tol_from_the_start_still_has_its_slopes(method, is_uniform):
    cost, marginals = torch.rand(300, 300), [torch.full((300,), 1 / 300)] * 2 if is_uniform else softmaxes(300, 300)
    assert_right_slopes(
        lambda *marginals: tot.solve(cost, marginals, eps=1000, method=method).value,
        lambda *marginals: oracle.entropic(cost.double(), marginals, 1000)["value"],
        marginals,
    )


@pytest.mark.parametrize(("ratio", "tol"), SETTINGS)
@pytest.mark.parametrize("sizes", [(60, 70), (20, 18, 22)])
def test_every_input_of_a_dense_cost(sizes, ratio, tol):
    # Past this, the slope in eps is under float64's rounding of the terms that it is the difference of.
    learned = [torch.tensor(float(ratio))] if ratio < 1e5 else []

    def split(inputs):
        return inputs[0], inputs[1 : 1 + len(sizes)], inputs[-1] if learned else ratio

    def value(*inputs):
        cost, marginals, eps = split(inputs)
        return tot.solve(cost, marginals, eps=eps, tol=tol).value

    inputs = [torch.rand(sizes), *softmaxes(*sizes), *learned]
    assert_right_slopes(value, lambda *inputs: oracle.entropic(*split(inputs))["value"], inputs)


@pytest.mark.parametrize(("ratio", "tol"), [(1e3, None), (3, None), (10, 1e-2), (0.1, 0.5)])
@pytest.mark.parametrize("sizes", [(60, 70), (20, 18, 22)])
def test_every_input_under_rho(sizes, ratio, tol):
    def value(cost, eps, rho, *marginals):
        return tot.solve(cost, marginals, eps=eps, rho=[math.inf, *[rho] * (len(sizes) - 1)], tol=tol).value

    def reference(cost, eps, rho, *marginals):
        return oracle.unbalanced(cost, marginals, eps, [math.inf, *[rho] * (len(sizes) - 1)])["value"]

    # Masses that are exactly 1 leave the slopes in eps and rho nothing but the plan's shape.
    marginals = [torch.multinomial(p, 1024, True).bincount(minlength=len(p)) + 1.0 for p in softmaxes(*sizes)]
    for counts in marginals:
        counts[0] += 2048 - counts.sum()
    scalars = [torch.tensor(float(ratio)), torch.tensor(2.0 * ratio)]
    assert_right_slopes(value, reference, [torch.rand(sizes), *scalars, *(counts / 2048 for counts in marginals)])


@pytest.mark.parametrize(("ratio", "tol"), SETTINGS)
@pytest.mark.parametrize("graph", ["chain", "cycle"])
def test_clouds_of_three_marginals(graph, ratio, tol):
    def value(*inputs):
        return tot.solve(tot.pairwise_cost(inputs[:3], graph), inputs[3:], eps=2 * ratio, tol=tol).value

    def reference(x, y, z, *marginals):
        cost = squared_distances(x, y)[:, :, None] + squared_distances(y, z)
        cost = cost + (graph == "cycle") * squared_distances(x, z)[:, None]
        return oracle.entropic(cost, marginals, 2 * ratio)["value"]

    assert_right_slopes(value, reference, [*torch.rand(3, 12, 2), *softmaxes(12, 12, 12)])


@pytest.mark.parametrize(("ratio", "tol"), [(1e4, None), *SETTINGS[1:]])
def test_a_distance_on_a_grid(ratio, tol):
    grid, eps = tot.Grid((8, 8), spacing=1e-3), ratio * 1e-4
    costs = [grid.dense(dtype=torch.float64)] * 3
    assert_right_slopes(
        lambda p, q: tot.distance(p, q, grid, eps=eps, tol=tol),
        lambda p, q: debiased(p, q, *costs, eps),
        softmaxes(64, 64),
    )


@pytest.mark.parametrize(("ratio", "tol"), [(1e4, None), *SETTINGS[1:]])
def test_a_distance_between_points_within_millimetres(ratio, tol):
    def reference(p, q, x, y):
        return debiased(p, q, squared_distances(x, y), squared_distances(x, x), squared_distances(y, y), ratio * 1e-5)

    assert_right_slopes(
        lambda p, q, x, y: tot.distance(p, q, tot.Points(x, y), eps=ratio * 1e-5, tol=tol),
        reference,
        [*softmaxes(64, 64), *2e-3 * torch.rand(2, 64, 3)],
    )


@pytest.mark.parametrize("rho", [math.inf, 1.0])
@pytest.mark.parametrize("tol", [None, 1e-2])
@pytest.mark.parametrize("sizes", [(80, 80), (16, 16, 16)])
def test_light_bins_have_slopes_as_accurate_as_the_others(sizes, tol, rho):
    for _ in range(3):
        cost = tot.pairwise_cost([torch.rand(size, 2) for size in sizes]).dense()
        marginals = [p * torch.logspace(-12, 12, len(p)).clamp(max=1).roll(5) for p in softmaxes(*sizes)]
        marginals = [(p / p.sum()).requires_grad_() for p in marginals]
        eps, prices = 0.02 * len(sizes), [math.inf, *[rho] * (len(sizes) - 1)]
        solution = tot.solve(cost, marginals, eps=eps, rho=None if rho == math.inf else prices, tol=tol)
        plain = [p.detach().double() / p.detach().double().sum() for p in marginals]
        exact = oracle.unbalanced(cost.double(), plain, eps, prices)["potentials"]
        for found, f, p, price in zip(torch.autograd.grad(solution.value, marginals), exact, plain, prices):
            expected = f if price == math.inf else -(eps + price) * (-f / price).expm1()
            misses = (found - expected - (found - expected) @ p).abs()
            assert misses.max() <= 1e-3 * (1 if tol is None else 10) * (expected - expected @ p).abs().max()


def test_a_bin_that_gets_almost_no_mass_keeps_the_digits_of_its_slope():
    potentials = torch.tensor([0.0, 100.0], dtype=torch.float64, requires_grad=True)
    level = reweight(torch.full_like(potentials, 0.5), torch.tensor(0.5), potentials).levels
    assert torch.autograd.grad(level, potentials)[0][1].item() == pytest.approx(math.exp(-50), rel=1e-12, abs=0)

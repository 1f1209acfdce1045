"""`rho`, against known answers, a direct minimisation and the textbook iteration."""

import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import SWAP, A, close, double, gradients, leaf, read, same_with_gradients

pytestmark = pytest.mark.usefixtures("backend")
INF = math.inf
HEAVY, LIGHT = double([0.8, 1.2]), double([0.25, 0.25])
TRIANGLE = SWAP[:, :, None] + SWAP[None] + SWAP[:, None]


@pytest.mark.parametrize("method", ["auto", "sinkhorn", "newton"])
@pytest.mark.parametrize(
    ("cost", "marginals", "rho", "value", "mass"),
    [
        (SWAP, [A, HEAVY], 1, 0.704767, 1.318094),
        (SWAP, [A, HEAVY], [INF, 0], 0.473107, 1),
        (SWAP, [A, HEAVY], [INF, 2], 1.140546, 1),
        (TRIANGLE, [A, HEAVY, LIGHT], [INF, 1, 2], 1.540742, 1),
        (TRIANGLE, [A, HEAVY, LIGHT], [0.5, 1, 2], 1.220008, 0.694998),
        (SWAP, [0 * A, HEAVY], [1, 3], 6, 0),
    ],
)
def test_known_answers(method, cost, marginals, rho, value, mass):
    inputs = [leaf(cost), *map(leaf, marginals)]
    solution = tot.solve(inputs[0], inputs[1:], eps=0.5, rho=rho, method=method)
    close(solution.value, value, 1e-6)
    close(solution.plan().sum(), mass, 2e-6)
    for output in (solution.value, solution.transport_cost, sum(f.sum() for f in solution.potentials)):
        assert all(gradient.isfinite().all() for gradient in gradients(output, *inputs, retain_graph=True))


def test_the_divergence():
    close(tot.distance(A, HEAVY, SWAP, eps=0.5, rho=1), 0.413988, 1e-6)
    assert tot.distance(HEAVY, HEAVY, SWAP, eps=0.5, rho=1) == 0


MIXES = [[0.7, 2.0], [INF, 0.3], [0, 0], [INF, INF], [0, INF, 1.5], [INF, 0.2, INF], [0.4, 0, INF, 3.0], [1.0] * 4]


def draw(rho, empty=()):
    sizes = [3, 2, 3, 2][: len(rho)]
    masses = [1.3 if price == INF else 0.5 + k for k, price in enumerate(rho)]
    weights = [mass * oracle.histogram(n, empty=empty if n > 2 else ()) for n, mass in zip(sizes, masses)]
    return torch.randn(sizes, dtype=torch.float64) / 2 + 1, weights


@pytest.mark.parametrize("rho", MIXES, ids=str)
def test_the_least_of_the_primal(rho):
    cost, marginals = draw(rho)
    value, plan = oracle.unbalanced_primal(cost, marginals, 0.6, rho)
    solution = tot.solve(cost, marginals, eps=0.6, rho=rho)
    close(solution.value, value, 1e-8)
    close(solution.plan(), plan, 1e-5)
    plan, product = solution.plan(), oracle.outer(marginals)
    close(solution.log_plan(), plan.log())
    close(plan, product * ((oracle.outer(solution.potentials, torch.add) - cost) / 0.6).exp(), 1e-8)
    close(solution.entropic_value, value + 0.6 * (plan.xlogy(plan).sum() - oracle.divergence(plan, product)))


@pytest.mark.parametrize("rho", [mix for mix in MIXES if mix.count(INF) < 2], ids=str)
@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"grad": "unroll", "tol": 1e-13}], ids=str)
def test_every_output_and_gradient_with_empty_bins_and_a_forbidden_tuple(rho, options):
    cost, marginals = draw(rho, empty=[1])
    cost[(0,) * len(rho)] = INF
    cost, marginals, eps = leaf(cost), [*map(leaf, marginals)], leaf(double(0.6))
    prices = [leaf(double(price)) if 0 < price < INF else price for price in rho]
    inputs = [cost, *marginals, eps, *(price for price in prices if isinstance(price, torch.Tensor))]
    expected = oracle.unbalanced(cost, marginals, eps, prices)
    expected["potentials"] = torch.cat(expected["potentials"])
    solution = tot.solve(cost, marginals, eps=eps, rho=prices, **options)
    for output in ("value", "transport_cost", "plan", "potentials"):
        same_with_gradients(read(solution, output), expected[output], inputs, 1e-6)


def test_second_derivatives():
    cost, (p, q) = draw([1, 2])

    def value(cost, p, q, eps, rho):
        return tot.solve(cost, [p, q], eps=eps, rho=[rho, INF], tol=1e-13).value

    assert torch.autograd.gradgradcheck(value, tuple(map(leaf, (cost, p, q, double(0.5), double(0.8)))), fast_mode=True)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("rho", [1e9, 1e14, INF])
def test_a_huge_rho_gives_the_balanced_answer(axes, rho):
    cost, marginals = leaf(torch.rand([4] * axes).double()), [double([1, 2, 0, 5]).roll(k) / 8 for k in range(axes)]
    found, balanced = (tot.solve(cost, marginals, eps=0.05, rho=price) for price in (rho, None))
    for output in ("value", "plan", "transport_cost"):
        same_with_gradients(read(found, output), read(balanced, output), [cost], 1e-6)


def test_structured_costs_are_their_matrices():
    x, y, z = (torch.rand(n, 2, dtype=torch.float64) for n in (132, 132, 5))
    p, q = leaf(2 * oracle.histogram(132, empty=[3])), oracle.histogram(132, 2)
    for cost in (tot.Grid((11, 12), spacing=0.1), tot.Points(x, y), tot.pairwise_cost([x, y, z], "chain")):
        dense = cost.dense(dtype=torch.float64) if isinstance(cost, tot.Grid) else cost.dense()
        marginals = [p, q, None][: dense.ndim]
        found, expected = (tot.solve(c, marginals, eps=0.03, rho=0.2) for c in (cost, dense))
        same_with_gradients(found.value, expected.value, [p])
        close(found.marginal(1), expected.marginal(1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_error_is_the_documented_one_and_an_outlier_is_dropped(dtype):
    x, y = torch.rand(2, 30, 2, dtype=dtype)
    x[0] += 50
    marginals, rho = [3 * oracle.histogram(30, dtype=dtype), oracle.histogram(30, dtype=dtype)], 0.5
    options = {"cost": tot.Points(x, y), "marginals": marginals, "eps": 0.01, "rho": rho}
    solution = tot.solve(**options)
    assert solution.marginal(0)[0] == 0 and tot.solve(**options, init=solution.potentials).iterations <= 3
    rough = tot.solve(**options, tol=0, max_iter=2)
    misses = [rough.marginal(k) - p * (-f / rho).exp() for k, (p, f) in enumerate(zip(marginals, rough.potentials))]
    close(rough.error, sum(miss.abs().sum() for miss in misses) / 3, 1e-5)


def test_a_bin_that_no_tuple_reaches_pays_its_price():
    cost = double([[0, 1], [INF, INF]])
    found, rest = tot.solve(cost, [A, HEAVY], eps=0.5, rho=2), tot.solve(cost[:1], [A[:1], HEAVY], eps=0.5, rho=2)
    close(found.value, rest.value + 0.3 * (2 + 0.5 * 2))
    with pytest.raises(ValueError, match=r"marginals\[0\] has mass in bin 1"):
        tot.solve(cost, [A, HEAVY], eps=0.5, rho=[INF, 2])


def test_vmap_over_rho_with_an_empty_histogram():
    weights, rho = torch.stack([A, 0 * A, HEAVY]), double([0.5, 1, 2])

    def value(p, rho):
        return tot.solve(SWAP, [p, LIGHT], eps=0.5, rho=rho).value

    together = torch.func.vmap(torch.func.grad(value, (0, 1)))(weights, rho)
    for item in range(3):
        inputs = leaf(weights[item]), leaf(rho[item])
        for found, alone in zip(together, gradients(value(*inputs), *inputs)):
            close(found[item], alone)


def test_a_plan_that_overflows_is_reported():
    with pytest.warns(tot.ConvergenceWarning, match="mass overflows"):
        solution = tot.solve(SWAP - 1e4, [A, HEAVY], eps=0.5, rho=1)
    assert not solution.converged and not solution.value.isnan()
    assert not tot.distance(A, HEAVY, SWAP - 1e4, eps=0.5, rho=1, on_failure="ignore").isnan()


@pytest.mark.parametrize(("cost", "mass"), [(-2.4e8, 1.0), (0.0, 1e17)])
def test_a_value_that_overflows_before_the_mass_is_reported(cost, mass):
    def solve(dtype):
        weights = torch.tensor([mass], dtype=dtype)
        return tot.solve(torch.tensor([[cost]], dtype=dtype), [weights, weights], eps=1e6, rho=1e6)

    precise = solve(torch.float64)
    assert precise.converged and precise.plan().sum() < torch.finfo(torch.float32).max < precise.value.abs()
    with pytest.warns(tot.ConvergenceWarning, match="or its value does"):
        assert not solve(torch.float32).converged


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rho": -1}, "rho is negative"),
        ({"rho": [1, double(math.nan)]}, r"rho\[1\] is NaN"),
        ({"rho": [1, 2, 3]}, "rho has 3 entries, but there are 2 marginals"),
        ({"rho": torch.ones(2)}, "rho has shape.*pass a list"),
        ({"rho": INF}, r"marginals\[1\] has mass 2 and marginals\[0\] has 1, but rho=inf"),
        ({"rho": [INF, 1], "marginals": [A, 0 * A]}, r"marginals\[1\] is all zeros"),
        ({"marginals": [A, -A]}, r"marginals\[1\] has a negative weight"),
        ({"marginals": [A, 0 * A], "normalize": True}, "all zeros"),
        ({"eps": 0}, "rho is given, but eps=0"),
        ({"method": "greedy"}, 'rho is given, but method="greedy"'),
        ({"rho": None}, "sums to 2.*normalize=True.*rho"),
    ],
)
def test_bad_input_is_explained(change, words):
    with pytest.raises(ValueError, match=words):
        tot.solve(**{"cost": SWAP, "marginals": [A, HEAVY], "eps": 0.5, "rho": 1, **change})


@pytest.mark.parametrize("axes", [2, 3])
def test_an_empty_histogram_gives_a_zero_plan_whatever_the_cost(axes):
    cost = leaf(1e3 * torch.randn([4] * axes, dtype=torch.float64))
    solution = tot.solve(cost, [torch.zeros(4), *[None] * (axes - 1)], eps=0.01, rho=0.1)
    assert solution.converged and not solution.plan().any() and not gradients(solution.value, cost)[0].any()


@pytest.mark.parametrize("grad", ["implicit", "unroll"])
@pytest.mark.parametrize("price", [5.0, 50.0, 500.0])
def test_the_slope_in_the_cost_is_the_mass_however_little_moves(backend, grad, price):
    cost = torch.tensor([[price]], dtype=torch.float64, requires_grad=True)
    value = tot.solve(cost, [None, None], eps=0.05, rho=0.5, grad=grad).value
    assert torch.autograd.grad(value, cost)[0].item() == pytest.approx(math.exp(-price / 1.05), rel=1e-9, abs=0)

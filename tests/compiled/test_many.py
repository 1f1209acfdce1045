"""Three or more marginals on the compiled core, against the oracle and against the definitions."""

import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.routes import dense_entries, in_full, shrunk, steep

SHAPES = [(5, 9, 7), (11, 1, 17, 4), (2, 3, 2, 3, 2, 3), (3, 70, 2)]
SCOPES = {
    "triangle": [(0, 1), (1, 2), (0, 2)],
    "cycle": [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4)],
    "complete": list(itertools.combinations(range(5), 2)),
    "triples": [(0, 1, 2), (1, 2, 3), (0, 3), (2,)],
    "with a free axis": [(0, 1), (1, 3), (0, 3)],
}


@pytest.fixture(autouse=True)
def on_the_core():
    with tot.backend("compiled"):
        yield


@pytest.fixture(params=["contracted", "stored"])
def field(request):
    """A function of a factor and `eps`. With what it returns in a cost, the core takes this route."""
    if request.param == "stored":
        yield steep
        return
    with dense_entries(0):
        yield lambda factor, eps: factor


def histograms(sizes, dtype=torch.float64, sparse=True):
    return [oracle.histogram(n, empty=[1] if sparse and n > 2 else [], dtype=dtype).requires_grad_() for n in sizes]


def factored(name, field, eps, dtype=torch.float64):
    sizes = [6, 9, 4, 5, 10][: max(map(max, SCOPES[name])) + 1]
    factors = {scope: torch.rand([sizes[k] for k in scope], dtype=dtype, requires_grad=True) for scope in SCOPES[name]}
    factors[SCOPES[name][0]] = field(factors[SCOPES[name][0]].detach(), eps).requires_grad_()
    terms = [f.double().reshape([n if k in scope else 1 for k, n in enumerate(sizes)]) for scope, f in factors.items()]
    return factors, sum(terms).expand(sizes), sizes


def assert_same_slopes(found, expected, inputs, atol):
    assert abs(found - expected) < atol
    for ours, theirs in zip(torch.autograd.grad(found, inputs), torch.autograd.grad(expected, inputs)):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=atol)


def assert_optimal(solution, tensor, marginals, eps, tol):
    """A plan of the right form that has the right marginals is the optimum, and its error must be the one reported."""
    weights = [p.detach().double() / p.detach().double().sum() for p in marginals]
    logs = [f.detach() + eps * p.log() for f, p in zip(solution.potentials, weights)]
    error = oracle.marginal_error(((oracle.outer(logs, torch.add) - tensor.detach()) / eps).exp(), weights)
    assert solution.converged and error <= tol
    assert error == pytest.approx(solution.error.item(), abs=tol / 5)


@pytest.mark.parametrize("sizes", SHAPES)
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-8), (torch.float32, 3e-4)])
def test_a_tensor_with_empty_bins_and_forbidden_tuples(sizes, dtype, atol):
    cost, marginals = torch.rand(sizes, dtype=dtype), histograms(sizes, dtype)
    cost[(0,) * len(sizes)] = math.inf
    solution = tot.solve(cost.requires_grad_(), marginals, eps=0.1)
    expected = oracle.entropic(cost.double(), [p.double() for p in marginals], 0.1)["value"]
    assert solution.backend == "compiled"
    assert_same_slopes(solution.value, expected, [cost, *marginals], atol)


@pytest.mark.parametrize("name", SCOPES)
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-8), (torch.float32, 3e-4)])
def test_factors_with_empty_bins(field, name, dtype, atol):
    factors, tensor, sizes = factored(name, field, 0.3, dtype)
    marginals = histograms(sizes, dtype)
    solution = tot.solve(tot.FactoredCost(factors), marginals, eps=0.3)
    expected = oracle.entropic(tensor, [p.double() for p in marginals], 0.3)["value"]
    assert_same_slopes(solution.value, expected, [*factors.values(), *marginals], atol)


@pytest.mark.parametrize("sizes", [(64, 64, 56), (37, 45, 300), (19, 32, 16, 32)])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_complete_graphs_by_products_in_every_layout(sizes, dtype, tol):
    """Some blocks of these messages are padded, and some factors of their products are transposed or ragged."""
    edges, marginals = list(itertools.combinations(range(len(sizes)), 2)), histograms(sizes, dtype)
    factors = {(a, b): torch.rand(sizes[a], sizes[b], dtype=dtype, requires_grad=True) for a, b in edges}
    terms = [f.double().reshape([n if k in edge else 1 for k, n in enumerate(sizes)]) for edge, f in factors.items()]
    solution, tensor = tot.solve(tot.FactoredCost(factors), marginals, eps=0.3, tol=tol), sum(terms)
    assert_optimal(solution, tensor, marginals, 0.3, tol)
    logs = [f.detach().double() + 0.3 * p.detach().double().log() for f, p in zip(solution.potentials, marginals)]
    paid = (((oracle.outer(logs, torch.add) - tensor.detach()) / 0.3).exp() * tensor).sum()
    for ours, theirs in zip(*(torch.autograd.grad(own, list(factors.values())) for own in (solution.value, paid))):
        torch.testing.assert_close(ours, theirs, rtol=tol, atol=0)


@pytest.mark.parametrize("sizes", [*SHAPES, (40, 50, 45)])
@pytest.mark.parametrize("eps", [1e-3, 1e-5])
def test_a_tensor_at_a_small_eps(sizes, eps):
    cost, marginals = torch.rand(sizes, dtype=torch.float64), histograms(sizes)
    assert_optimal(tot.solve(cost, marginals, eps=eps, tol=1e-8), cost, marginals, eps, 1e-8)


@pytest.mark.parametrize("name", SCOPES)
@pytest.mark.parametrize("eps", [2e-2, 1e-4])
def test_factors_at_a_small_eps(field, name, eps):
    factors, tensor, sizes = factored(name, field, eps)
    marginals = histograms(sizes)
    solution = tot.solve(tot.FactoredCost(factors), marginals, eps=eps, tol=1e-8)
    assert_optimal(solution, tensor, marginals, eps, 1e-8)
    for scope, slope in zip(factors, torch.autograd.grad(solution.value, list(factors.values()))):
        torch.testing.assert_close(slope, oracle.marginal(in_full(solution.plan), *scope), rtol=0, atol=1e-9)


@pytest.mark.parametrize("eps", [0.1, 5e-3, 1e-4])
@pytest.mark.parametrize("is_dense", [False, True])
def test_float32_sweeps_report_their_true_error(eps, is_dense):
    cost = tot.pairwise_cost([torch.rand(n, 2) for n in (30, 41, 17, 9)])
    marginals = histograms((30, 41, 17, 9), torch.float32)
    solution = tot.solve(cost.dense() if is_dense else cost, marginals, eps=eps)
    assert solution.converged
    assert oracle.marginal_error(solution.plan(), marginals) == pytest.approx(solution.error.item(), abs=1e-5)


@pytest.mark.parametrize("rho", [[0.5, 0.5, 0.5], [math.inf, 0.1, 2.0], [1.0, 0.0, math.inf]])
def test_unequal_mass(field, rho):
    factors, tensor, sizes = factored("triangle", field, 0.1)
    marginals = [(mass * oracle.histogram(n, empty=[2])).requires_grad_() for n, mass in zip(sizes, (1.0, 0.4, 2.0))]
    value = tot.solve(tot.FactoredCost(factors), marginals, eps=0.1, rho=rho).value
    assert_same_slopes(value, oracle.unbalanced(tensor, marginals, 0.1, rho)["value"], [*factors.values()], 1e-7)


@pytest.mark.parametrize("rho", [[0.5, 5.0, 0.01], [1.0, 0.0, math.inf]])
def test_newton_steps_settle_unequal_mass_at_a_small_eps(rho):
    cost, marginals = torch.rand(12, 20, 15, dtype=torch.float64), histograms((12, 20, 15))
    solution = tot.solve(cost, marginals, eps=1e-5, rho=rho, max_iter=300)
    assert solution.converged
    for axis, (p, f, price) in enumerate(zip(marginals, solution.potentials, rho)):
        if price:
            torch.testing.assert_close(solution.marginal(axis), p * (-f / price).exp(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("ties", [False, True])
def test_the_maximum_over_pairs(ties):
    ground = torch.rand(5, 5, dtype=torch.float64)
    ground, marginals = (4 * ground).round() / 4 if ties else ground.requires_grad_(), histograms([5] * 6)
    sets, tensor = (torch.stack(marginals[:3]), torch.stack(marginals[3:])), oracle.set_tensor(ground, 3, "max")
    options = {"combine": "max", "ordered": True, "debias": False}
    found = tot.set_distance(*sets, ground, eps=0.1, **options)
    assert_same_slopes(found, oracle.entropic(tensor, marginals, 0.1)["value"], marginals + [ground] * (not ties), 1e-8)
    exact = oracle.linear_program(tensor, marginals)
    assert exact - 1e-8 <= tot.set_distance(*sets, ground, eps=1e-5, **options) <= exact + 1e-5 * math.log(5**6)


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_batch_equals_its_items(field, is_shared):
    clouds = [torch.rand(*([] if is_shared or k else [4]), 6 + k, 2, dtype=torch.float64) for k in range(4)]
    marginals = [
        torch.stack([oracle.histogram(6 + k, empty=range(1, item + 1)) for item in range(4)]) for k in range(4)
    ]
    cost = tot.pairwise_cost([cloud.requires_grad_() for cloud in clouds])
    if field is steep:
        edges = itertools.combinations(range(4), 2)
        factors = {(a, b): (clouds[a][..., None, :] - clouds[b]).square().sum(-1) for a, b in edges}
        cost = tot.FactoredCost(factors | {(0, 1): steep(factors[0, 1], 0.3)})
    tensors, scales = (
        in_full(cost.dense).expand(4, 6, 7, 8, 9),
        torch.tensor([1.0, -2.0, 0.0, 0.5], dtype=torch.float64),
    )
    items = [oracle.entropic(tensors[item], [p[item] for p in marginals], 0.3)["value"] for item in range(4)]
    expected = torch.autograd.grad(torch.stack(items) @ scales, clouds, retain_graph=True)
    for given in (cost, in_full(cost.dense)):
        value = tot.solve(given, marginals, eps=0.3).value
        torch.testing.assert_close(value, torch.stack(items), rtol=0, atol=1e-9)
        torch.testing.assert_close(torch.autograd.grad(value @ scales, clouds, retain_graph=True), expected)


def test_an_infeasible_problem_is_named():
    cost = torch.full((2, 2, 2), math.inf)
    cost[0, 0, 0] = cost[1, 1, 1] = 1.0
    with pytest.warns(tot.ConvergenceWarning, match="infeasible"):
        assert tot.solve(cost, [torch.tensor([0.2, 0.8]), None, None], eps=0.1).value == math.inf


def test_masks_leave_the_answer_of_forbidden_tuples():
    cost, masked = torch.rand(7, 8, 9, dtype=torch.float64), torch.rand(7, 8, 9) < 0.3
    expected = oracle.entropic(cost.masked_fill(masked, math.inf), [torch.ones(n).double() for n in cost.shape], 0.1)
    torch.testing.assert_close(tot.solve(cost.masked_fill(masked, 1e30), [None] * 3, eps=0.1).value, expected["value"])


def test_max_iter_leaves_the_true_error_and_init_resumes():
    cost, marginals = torch.rand(8, 9, 10, dtype=torch.float64), histograms((8, 9, 10))
    stopped = tot.solve(cost, marginals, eps=0.01, tol=0, max_iter=3)
    assert stopped.iterations == 3
    assert stopped.error.item() == pytest.approx(oracle.marginal_error(stopped.plan(), marginals))
    solved = tot.solve(cost, marginals, eps=0.01, tol=1e-11)
    assert tot.solve(cost, marginals, eps=0.01, init=solved.potentials).iterations == 1


@pytest.mark.parametrize("is_dense", [False, True])
def test_threads_change_no_digit(is_dense):
    clouds, before, found = [torch.rand(n, 2) for n in (90, 100, 110)], torch.get_num_threads(), []
    cost = tot.pairwise_cost(clouds).dense() if is_dense else tot.pairwise_cost(clouds)
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            found.append(tot.solve(cost, [None] * 3, eps=0.01))
    finally:
        torch.set_num_threads(before)
    assert found[0].converged and torch.equal(found[0].value, found[1].value)
    assert torch.equal(found[0].error, found[1].error)


@shrunk("Newton steps by sweeps")
def test_newton_steps_by_sweeps_serve_when_the_marginals_do_not_fit():
    cost, marginals = torch.rand(6, 13, 5, 3, dtype=torch.float64), histograms((6, 13, 5, 3))
    assert_optimal(tot.solve(cost, marginals, eps=1e-3, tol=1e-8), cost, marginals, 1e-3, 1e-8)


def test_subnormal_numbers_survive_a_solve():
    tot.solve(torch.rand(4, 4, 4), [None] * 3, eps=0.1)
    assert torch.tensor(1e-20) * torch.tensor(1e-20) > 0


def test_messages_past_the_limit_are_refused_by_name(monkeypatch):
    cost = tot.pairwise_cost([torch.rand(10, 2) for _ in range(12)], "cycle")
    monkeypatch.setattr(tot.limits, "work_entries", 200)
    with pytest.raises(ValueError, match="its messages for this cost"):
        tot.solve(cost, [None] * 12, eps=0.1)


def test_noise_whose_dear_entries_must_be_paid():
    cost, marginals = torch.rand(40, 40, 40, dtype=torch.float64), histograms((40, 40, 40))
    cost[7] = 0.9 + 0.1 * cost[7]
    cost[7, 5] = 0.0
    assert_optimal(tot.solve(cost, marginals, eps=1e-4, tol=1e-8), cost, marginals, 1e-4, 1e-8)


def test_a_large_batch_on_one_mild_tensor_stays_on_the_core_and_agrees_with_pytorch():
    cost, marginals = torch.rand(64, 64, 64, requires_grad=True), [torch.rand(32, 64).softmax(1), None, None]
    with tot.backend("auto"):
        chosen = tot.solve(cost, marginals, eps=0.1)
    with tot.backend("torch"):
        forced = tot.solve(cost, marginals, eps=0.1)
    assert (chosen.backend, forced.backend) == ("compiled", "torch")
    assert_same_slopes(chosen.value.mean(), forced.value.mean(), [cost], 1e-5)

"""Every cost against its own `dense()`, which the oracle solves."""

import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from torch_tot._costs.bottleneck import Bottleneck
from torch_tot._problem.cost import CostOperands, Structured


class MaxOverMembers(Structured, kind="max over members"):
    """The cost behind `combine="max"`, in a form that `solve` accepts."""

    def __init__(self, ground, members):
        self.ground, self.members = ground, members

    def dense(self):
        return self._bind((), (), None).dense()[0]

    def _operands(self):
        return CostOperands({"kind": "max over members", "members": self.members}, [self.ground], [2])

    @classmethod
    def _rebuilt(cls, tensors, members):
        return cls(tensors[0][0], members)

    def _source(self):
        return self.ground.dtype, self.ground

    def _shape(self, axes):
        return (), [len(self.ground)] * axes

    def _bind(self, batch, sizes, device):
        return Bottleneck(self.ground[None], self.members)


@pytest.fixture(autouse=True)
def keep_the_structure(monkeypatch):
    """Problems this small would otherwise be handed to the dense kernel."""
    monkeypatch.setattr("torch_tot._backends.torch.kernels.choice._DENSE_ENTRIES", 0)
    monkeypatch.setattr("torch_tot._costs.grid._FEW_CELLS", 0)
    monkeypatch.setattr("torch_tot._backends.torch.kernels.choice._LONGEST_MATRIX", 5)
    monkeypatch.setattr("torch_tot._costs.convolution._TILE", 4)
    monkeypatch.setattr("torch_tot._costs.convolution._DIAGONALS_AT_ONCE", 2)


def random(*shape, forbid=False):
    tensor = torch.rand(*shape, dtype=torch.float64)
    if forbid:
        tensor[(0,) * len(shape)] = math.inf
    return tensor.requires_grad_()


def factored(sizes, keys):
    def build(forbid):
        factors = {key: random(*(sizes[k] for k in key), forbid=forbid and key == keys[0]) for key in keys}
        return tot.FactoredCost(factors), sizes, list(factors.values())

    return build


def dense(forbid):
    cost = random(3, 4, 3, 4, forbid=forbid)
    return cost, cost.shape, [cost]


def clouds(forbid):
    points = [random(n, 2) for n in (3, 4, 5)]
    return tot.pairwise_cost(points, "cycle", power=1), (3, 4, 5), points


def grid(shape, **options):
    return lambda forbid: (tot.Grid(shape, **options), (math.prod(shape),) * 2, [])


def bottleneck(members, bins):
    def build(forbid):
        ground = random(bins, bins, forbid=forbid)
        return MaxOverMembers(ground, members), (bins,) * (2 * members), [ground]

    return build


COSTS = {
    "dense": dense,
    "chain": factored((4, 3, 5, 4), [(0, 1), (1, 2), (2, 3)]),
    "star": factored((4, 3, 5, 4), [(0, 1), (0, 2), (3, 0)]),
    "cycle": factored((4, 3, 4, 3, 4), [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]),
    "complete": factored((4, 3, 4, 3, 3), list(itertools.combinations(range(5), 2))),
    "mixed": factored((4, 3, 4, 3, 3), [(0, 1), (3, 1), (1, 2, 4), (2,), (1, 0)]),
    "disconnected": factored((4, 3, 4, 3, 3), [(0, 4), (1, 3), (2,)]),
    "clouds": clouds,
    "line": grid((6,), power=1, spacing=0.2),
    "image": grid((3, 4), spacing=0.3),
    "volume": grid((2, 3, 2), power=1.5, spacing=(0.5, 0.3, 0.4)),
    "circle": grid((7,), power=1, spacing=0.3, periodic=True),
    "cylinder": grid((2, 6), spacing=0.4, periodic=(False, True)),
    "concave torus": grid((3, 4), power=0.5, periodic=True),
    "max of 2": bottleneck(2, 4),
    "max of 3": bottleneck(3, 4),
}


def problem(name, awkward):
    cost, sizes, leaves = COSTS[name](awkward)
    marginals = [
        oracle.histogram(n, empty=[1] if awkward and k != 2 else []).requires_grad_() for k, n in enumerate(sizes)
    ]
    return cost, marginals, leaves


def whole(cost):
    if isinstance(cost, tot.Grid):
        return cost.dense(dtype=torch.float64)
    return cost if isinstance(cost, torch.Tensor) else cost.dense()


def assert_same_gradients(found, expected, inputs, atol):
    upstream = torch.randn_like(expected)
    pairs = [torch.autograd.grad(output, inputs, upstream, retain_graph=True) for output in (found, expected)]
    torch.testing.assert_close(found, expected, atol=atol, rtol=0)
    torch.testing.assert_close(*pairs, atol=atol, rtol=atol)


@pytest.mark.parametrize("awkward", [False, True], ids=["plain", "empty and forbidden"])
@pytest.mark.parametrize("name", COSTS)
def test_outputs_and_gradients(name, awkward):
    cost, marginals, leaves = problem(name, awkward)
    eps = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    inputs, last = [*leaves, *marginals, eps], len(marginals) - 1
    expected = oracle.entropic(whole(cost), marginals, eps)
    solution = tot.solve(cost, marginals, eps=eps, tol=1e-12)
    assert_same_gradients(solution.value, expected["value"], inputs, 1e-9)
    assert_same_gradients(solution.transport_cost, expected["transport_cost"], inputs, 1e-9)
    assert_same_gradients(solution.plan(), expected["plan"], inputs, 1e-9)
    assert_same_gradients(torch.cat(solution.potentials), torch.cat(expected["potentials"]), inputs, 1e-8)
    for axes in {(last,), (last, 0), (0, 1), (1, last, 0) if last > 1 else (0,)}:
        assert_same_gradients(solution.marginal(*axes), oracle.marginal(expected["plan"], *axes), inputs, 1e-9)
    assert (solution.plan()[expected["plan"] == 0] == 0).all()


@pytest.mark.parametrize("method", ["sinkhorn", "greedy"])
@pytest.mark.parametrize("name", ["dense", "chain", "clouds", "image", "circle", "max of 2"])
def test_unrolled_gradients(name, method):
    cost, marginals, leaves = problem(name, awkward=True)
    eps = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    expected = oracle.entropic(whole(cost), marginals, eps)
    solution = tot.solve(cost, marginals, eps=eps, method=method, grad="unroll", tol=1e-11)
    found = torch.stack([solution.value, solution.transport_cost, solution.marginal(1, 0)[0, 0]])
    wanted = torch.stack([expected["value"], expected["transport_cost"], oracle.marginal(expected["plan"], 1, 0)[0, 0]])
    assert_same_gradients(found, wanted, [*leaves, *marginals, eps], 1e-7)


@pytest.mark.parametrize("grad", ["implicit", "unroll"])
@pytest.mark.parametrize("name", ["dense", "clouds", "image", "circle", "max of 2"])
def test_second_derivatives(name, grad):
    cost, marginals, leaves = problem(name, awkward=False)
    eps = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    inputs = [*leaves, *marginals, eps]
    values = tot.solve(cost, marginals, eps=eps, grad=grad, tol=1e-12), oracle.entropic(whole(cost), marginals, eps)
    slopes = [torch.autograd.grad(value, inputs, create_graph=True) for value in (values[0].value, values[1]["value"])]
    assert_same_gradients(*(torch.cat([part.flatten() for part in slope]) for slope in slopes), inputs, 1e-8)


@pytest.mark.parametrize("method", ["sinkhorn", "greedy", "newton"])
@pytest.mark.parametrize("name", COSTS)
def test_every_method(name, method):
    cost, marginals, _ = problem(name, awkward=True)
    with torch.no_grad():
        plan = tot.solve(cost, marginals, eps=0.9, method=method).plan()
        torch.testing.assert_close(plan, oracle.entropic(whole(cost), marginals, 0.9)["plan"], atol=1e-8, rtol=0)


@pytest.mark.parametrize("sharpness", [1e-2, 1e-4])
@pytest.mark.parametrize("name", COSTS)
def test_small_eps(name, sharpness):
    cost, marginals, leaves = problem(name, awkward=True)
    tensor = whole(cost)
    finite = tensor.detach()[tensor.isfinite()]
    eps = sharpness * float(finite.max() - finite.min())
    solution, reference = tot.solve(cost, marginals, eps=eps), tot.solve(tensor, marginals, eps=eps)
    assert oracle.marginal_error(solution.plan(), marginals) <= 1e-9
    assert_same_gradients(solution.value, reference.value, [*leaves, *marginals], 1e-6)
    torch.testing.assert_close(solution.marginal(1, 0), reference.marginal(1, 0), atol=1e-7, rtol=0)
    optimum = oracle.linear_program(tensor, marginals)
    assert optimum - 1e-8 <= solution.transport_cost <= solution.value <= optimum + eps * math.log(tensor.numel())


@pytest.mark.parametrize("eps", [0.5, 1e-3])
@pytest.mark.parametrize("name", COSTS)
def test_a_batch_of_marginals_shares_the_cost(name, eps):
    cost, sizes, leaves = COSTS[name](True)
    marginals = [oracle.histogram(n, 3, empty=[1] if k == 0 else []).requires_grad_() for k, n in enumerate(sizes)]
    alone = [tot.solve(whole(cost), [p[item] for p in marginals], eps=eps) for item in range(3)]
    together = tot.solve(cost, marginals, eps=eps)
    for output in ("value", "transport_cost"):
        expected = torch.stack([getattr(solution, output) for solution in alone])
        assert_same_gradients(getattr(together, output), expected, [*leaves, *marginals], 1e-5)


def test_gradients_of_shared_factors_are_summed_a_few_problems_at_a_time(monkeypatch):
    monkeypatch.setattr("torch_tot._backends.torch.evaluator.CHUNK", 4)
    shared, own = random(4, 3), random(5, 3, 4)
    cost, marginals = tot.FactoredCost({(0, 1): shared, (1, 2): own}), [oracle.histogram(n, 5) for n in (4, 3, 4)]
    expected = [oracle.entropic(cost.dense()[k], [p[k] for p in marginals], 0.5)["value"] for k in range(5)]
    assert_same_gradients(tot.solve(cost, marginals, eps=0.5).value, torch.stack(expected), [shared, own], 1e-8)

"""`metric`, weighted edges and broadcast clouds, against matrices that are written by hand."""

import io

import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch import nn
from torch.nn.functional import cosine_similarity
from torch.utils._python_dispatch import TorchDispatchMode

import torch_tot as tot
from tests import oracle
from tests.known import close, double, gradients, leaf, same_with_gradients

DIM = 6


def cloud(*shape, dim=DIM):
    return leaf(torch.randn(*shape, dim, dtype=torch.float64) / dim**0.5)


def squares(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)


def manhattan(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).abs().sum(-1)


@pytest.fixture(params=["cosine", "function"])
def case(request):
    """A metric, its costs at the default power, and what it closes over."""
    if request.param == "cosine":
        return "cosine", lambda x, y: 1 - cosine_similarity(x[..., :, None, :], y[..., None, :, :], dim=-1), []
    scales = leaf(torch.rand(DIM, dtype=torch.float64))
    return lambda x, y: manhattan(scales * x, scales * y), lambda x, y: manhattan(scales * x, scales * y) ** 2, [scales]


def value(cost, p=None, q=None, eps=0.3):
    return tot.solve(cost, [p, q], eps=eps).value


def debiased(costs, x, y, p=None, q=None, eps=0.3):
    return value(costs(x, y), p, q, eps) - (value(costs(x, x), p, p, eps) + value(costs(y, y), q, q, eps)) / 2


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("eps", [0.3, 0])
def test_a_table_of_solves_and_of_distances(case, eps):
    (metric, costs, closed), x, y = case, cloud(3, 1, 5), cloud(2, 4)
    p, q = leaf(oracle.histogram(5, 3, 1, empty=[1])), oracle.histogram(4, 2)
    points, inputs = tot.Points(x, y, metric=metric), [x, y, *closed, *[p] * (eps > 0)]
    close(points.dense(), costs(x, y))
    same_with_gradients(value(points, p, q, eps), value(costs(x, y), p, q, eps), inputs, 1e-6)
    same_with_gradients(tot.distance(p, q, points, eps=eps), debiased(costs, x, y, p, q, eps), inputs, 1e-6)


@pytest.mark.usefixtures("backend")
def test_every_output_of_a_table_with_unequal_mass():
    x, y, eps, rho = cloud(3, 1, 5), cloud(2, 4), leaf(double(0.3)), leaf(double(0.7))
    found, expected = (tot.solve(cost, [None, None], eps=eps, rho=rho) for cost in (tot.Points(x, y), squares(x, y)))
    for read in (lambda s: s.value, lambda s: s.transport_cost, lambda s: s.plan()):
        same_with_gradients(read(found), read(expected), [x, y, eps, rho], 1e-6)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("ordered", [False, True])
def test_sets_with_padding(case, ordered):
    (metric, costs, closed), x, y = case, cloud(2, 3, 5), cloud(3, 4)
    mask = torch.tensor([True, False, True])
    padded = [points.masked_fill(~mask[:, None, None], torch.nan) for points in (x, y)]
    options = {"eps": 0.3, "ordered": ordered, "p_mask": mask, "q_mask": mask}
    found = tot.set_distance(None, None, tot.Points(*padded, metric=metric), **options)
    orders = [[0, 2]] if ordered else [[0, 2], [2, 0]]
    expected = torch.stack([debiased(costs, x[:, [0, 2]], y[order]).sum(1) for order in orders]).amin(0)
    same_with_gradients(found, expected, [x, y, *closed], 1e-6)


def test_large_sets_of_single_points(case):
    (metric, costs, closed), x, y = case, cloud(2, 40, 1), cloud(40, 1)
    with tot.backend("torch"):
        found = tot.set_distance(None, None, tot.Points(x, y, metric=metric), eps=0.3)
    tables = costs(x[:, :, 0], y[:, 0])
    expected = torch.stack([table[linear_sum_assignment(table.detach())].sum() for table in tables])
    same_with_gradients(found, expected, [x, y, *closed], 1e-6)


def test_the_maximum_and_the_barycentre(case):
    (metric, costs, closed), x, (P, Q) = case, cloud(4), oracle.histogram(4, 2, 2)
    with tot.backend("torch"):
        for function in (
            lambda cost: tot.set_distance(P, Q, cost, eps=0.3, combine="max"),
            lambda cost: tot.barycenter(P, cost, eps=0.3),
        ):
            same_with_gradients(function(tot.Points(x, metric=metric)), function(costs(x, x)), [x, *closed], 1e-6)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("edges", [[(0, 1), (2, 1)], [(0, 1), (2, 1), (0, 2)], [(0, 1), (1, 0)]])
def test_weighted_edges(case, edges):
    (metric, costs, closed), clouds, weight = case, [cloud(size) for size in (3, 4, 3)], leaf(double([0.5, 0, 2]))
    graph, dense = dict(zip(edges, [weight, 20.0, 1])), 0
    for (a, b), own in graph.items():
        matrix = costs(clouds[min(a, b)], clouds[max(a, b)]).unsqueeze(3 - a - b)
        dense = dense + torch.as_tensor(own).view(-1, 1, 1, 1) * matrix
    cost = tot.pairwise_cost(clouds, graph, metric=metric)
    close(cost.dense(), dense.expand(3, 3, 4, 3))
    with tot.backend("torch"):
        expected = tot.solve(dense.expand(3, 3, 4, 3), [None] * 3, eps=1.0).value
    same_with_gradients(tot.solve(cost, [None] * 3, eps=1.0).value, expected, [*clouds[:2], weight, *closed], 1e-6)


def test_weights_stretch_clouds_whose_distances_do_not_fit(monkeypatch):
    clouds, weight = [cloud(9, dim=2) for _ in range(3)], leaf(double(3.0))
    with tot.backend("torch"):
        expected = value(weight * squares(*clouds[:2])) + value(0.5 * squares(*clouds[1:]))
        monkeypatch.setattr(tot.limits, "work_entries", 150)
        found = tot.solve(tot.pairwise_cost(clouds, {(0, 1): weight, (1, 2): 0.5}), [None] * 3, eps=0.3).value
        same_with_gradients(found, expected, [*clouds, weight], 1e-6)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.namespace == "torch_tot":
            with self:
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return function.redispatch(keys, *arguments, **(options or {}))
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize("eps", [0.1, 0])
def test_a_table_of_padded_documents_copies_no_points(eps):
    count, tokens, dim = 24, 16, 2048
    weights = (torch.arange(tokens) < torch.randint(4, tokens, (count, 1))).float()
    x = leaf(torch.randn(count, tokens, dim) * weights[..., None])
    with LargestTensor() as largest:
        cost = tot.Points(x[:, None], x, metric="cosine")
        table = tot.distance(weights[:, None], weights, cost, eps=eps, normalize=True)
        (gradient,) = gradients(table[0, 1] + table[5, 2], x)
    assert x.numel() <= largest.entries <= 3 * x.numel()
    expected = 0
    for a, b in ((0, 1), (5, 2)):
        own, other = (nn.functional.normalize(x[k, weights[k] > 0].double(), dim=1) for k in (a, b))
        expected = expected + debiased(lambda u, v: 1 - u @ v.T, own, other, eps=eps)
    close(table[0, 1] + table[5, 2], expected, 1e-5)
    close(gradient, gradients(expected, x)[0], 1e-6)
    assert not table.diagonal().any()


def test_a_module_learns_and_stores_its_metric():
    class Learned(nn.Linear):
        def forward(self, x, y):
            return torch.cdist(x @ self.weight, y @ self.weight)

    x, (p, q) = torch.randn(4, DIM), oracle.histogram(4, 2, dtype=torch.float32)
    with tot.backend("torch"):
        learning = tot.WassersteinLoss(tot.Points(x, metric=Learned(DIM, DIM, bias=False)), eps=0.3)
        assert gradients(learning(p, q), *learning.parameters())[0].any()
        for cost in (tot.Points(x, metric="cosine"), tot.pairwise_cost([x, x], {(0, 1): 1.0}, metric="cosine")):
            torch.save(cost, file := io.BytesIO())
            loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
            close(loaded.dense(), 1 - cosine_similarity(x[:, None], x, dim=-1), 1e-6)
        named = tot.WassersteinLoss(tot.Points(x, metric="cosine"), eps=0.3)
        close(named(p, q), tot.distance(p, q, loaded.dense(), eps=0.3), 1e-5)


ONE_ZERO = torch.tensor([[1.0, 0], [0, 0]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tot.Points(ONE_ZERO, metric="l1"), "metric is 'l1'; expected"),
        (lambda: tot.pairwise_cost([ONE_ZERO] * 2, metric=2), "metric must be"),
        (lambda: value(tot.Points(ONE_ZERO, metric=lambda x, y: x.sum(-1))), r"returned shape \(2,\).*\(2, 2\)"),
        (lambda: value(tot.Points(ONE_ZERO, metric="cosine")), "x has a zero vector in point 1"),
        (lambda: tot.distance([1, 0], None, tot.Points(ONE_ZERO, metric="cosine"), eps=1), "y for q has a zero vector"),
        (lambda: value(tot.pairwise_cost([ONE_ZERO + 1, ONE_ZERO], metric="cosine")), r"points\[1\] has a zero"),
        (lambda: tot.barycenter([[1, 0]], tot.Points(ONE_ZERO, metric="cosine"), eps=1), "zero vector in point 1"),
        (lambda: tot.pairwise_cost([ONE_ZERO] * 2, {(0, 1): "heavy"}), r"graph\[\(0, 1\)\]"),
        (lambda: value(tot.Points(torch.ones(12_000, 1), metric=torch.cdist)), "metric's matrices.*work_entries"),
    ],
)
def test_bad_metrics_and_weights_are_explained(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()

"""The two rules of docs/contributing.md."""

import ast
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_tot as tot
from tests import oracle
from tests.known import leaf, same_with_gradients
from tests.manual import ROOT, read
from torch_tot._driver import solved

GRID = tot.Grid(4)


def every_function(cost, P, Q):
    solution = tot.solve(cost, [P[..., 0, :], Q[..., 0, :]], eps=cost.sum() / 9, rho=1.0)
    priced = tot.match_sets(P, Q, cost, eps=0.5, unmatched=0.3, q_mask=Q[..., 0] > 0.2)
    points = tot.distance(P[..., 0, :], Q[..., 0, :], tot.Points(cost), eps=0.5)
    return [solution.plan(), solution.value, priced.distance, priced.order, points, tot.barycenter(P, GRID, eps=1.0)]


def test_no_value_is_read_above_the_operators():
    reading = {"item", "tolist", "numpy", "nonzero", "isnan", "isfinite", "any", "all"}
    for path in (ROOT / "torch_tot" / "_api").glob("*.py"):
        methods = {node.attr for node in ast.walk(ast.parse(read(path))) if isinstance(node, ast.Attribute)}
        assert not methods & reading, path.name
    real = every_function(torch.rand(4, 4), *oracle.histogram(4, 2, 3, 2, dtype=torch.float32))
    with FakeTensorMode():
        fake = every_function(torch.empty(4, 4), torch.empty(3, 2, 4), torch.empty(3, 2, 4))
    assert [(t.shape, t.dtype) for t in fake] == [(t.shape, t.dtype) for t in real]


def test_no_batch_shape_is_seen_below_the_operators():
    cost, (P, Q) = torch.rand(4, 4, dtype=torch.float64), oracle.histogram(4, 2, 6, 2)
    results, shapes = [], []
    for batch in [(6,), (2, 1, 3)]:
        with mock.patch.object(solved, "select", side_effect=solved.select) as calls:
            found = every_function(cost, P.view(*batch, 2, 4), Q.view(*batch, 2, 4))
        results.append([tensor.flatten() for tensor in found])
        shapes.append([[tensor.shape for tensor in call.args[1].tensors] for call in calls.call_args_list])
    assert shapes[0] == shapes[1] != [] and all(map(torch.equal, *results))


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.names += [operator.name()] * (operator.namespace == "torch_tot")
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("learned", [[0], [1], [2], [3], [0, 1, 2, 3]], ids=str)
@pytest.mark.parametrize("shift", [0, 1e4])
def test_every_value_is_a_sum_of_solves_with_one_derivative(backend, learned, shift):
    inputs = [*oracle.histogram(4, 2, 3), GRID.dense().double() + shift, torch.tensor(0.7, dtype=torch.float64)]
    P, Q, cost, eps = inputs = [leaf(tensor) if k in learned else tensor for k, tensor in enumerate(inputs)]
    with Operators() as seen:
        found = tot.match_sets(P, Q, cost, eps=eps)
        found.distance.backward(retain_graph=True)
    assert seen.names == ["torch_tot::match", "torch_tot::match_vjp"]
    terms = {1: (P, Q[found.order]), -0.5: (torch.cat([P, Q]),) * 2}
    total = sum(coefficient * tot.solve(cost, pair, eps=eps).value.sum() for coefficient, pair in terms.items())
    same_with_gradients(found.distance, total, [inputs[k] for k in learned])

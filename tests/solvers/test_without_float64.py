"""The route for devices that have no float64, run on the CPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_tot as tot
from tests import oracle
from torch_tot._base import tensors


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        # Python numbers arrive as float64 scalars, which every device accepts.
        assert not any(torch.is_tensor(t) and t.dtype == torch.float64 and t.ndim for t in tree_leaves(result))
        return result


def transport(x, p, q, **options):
    solution = tot.solve(tot.pairwise_cost([x, x.flip(0), x**2]), [p, q, None], eps=0.02, **options)
    return solution.value + solution.transport_cost


CALLS = {
    "dense": lambda x, p, q: tot.solve(x @ x.T, [p, q], eps=0.01).value,
    "factored": transport,
    "newton": lambda *inputs: transport(*inputs, method="newton"),
    "sum": lambda x, p, q: tot.set_distance(torch.stack([p, q]), x.T.softmax(-1), tot.Grid((2, 3)), eps=0.3),
    "max": lambda x, p, q: tot.set_distance(
        torch.stack([p, q]), x.T.softmax(-1), tot.Grid((2, 3)), eps=0.3, combine="max"
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_float32_throughout_agrees_with_float64(name, monkeypatch):
    inputs = [torch.rand(6, 2, dtype=torch.float64), oracle.histogram(6, empty=[2]), oracle.histogram(6)]

    def value_and_gradients(tensors):
        value = CALLS[name](*(tensor.requires_grad_() for tensor in tensors))
        return [value, *torch.autograd.grad(value, tensors)]

    singles = [tensor.float() for tensor in inputs]
    expected = [tensor.float() for tensor in value_and_gradients(inputs)]
    monkeypatch.setattr(tensors, "WITHOUT_FLOAT64", {"cpu"})
    with NoDoubles():
        found = value_and_gradients(singles)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)

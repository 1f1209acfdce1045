"""A derivative that is not offered raises. It is never silently zero."""

import pytest
import torch

import torch_tot as tot
from tests.known import KINDS, each_kind, each_mode, gradients, leaf, read

TENSOR = KINDS["tensor"]
# PyTorch's forward mode scripts its own decompositions.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def differentiate(output, tensor, times):
    for _ in range(times):
        (output,) = torch.autograd.grad(output.sin().sum(), tensor, create_graph=True)


@pytest.mark.parametrize("wanted", [0, 1, 2], ids=["cost", "marginals", "eps"])
@pytest.mark.parametrize(
    ("output", "offered"),
    [("value", 2), ("entropic_value", 2), ("transport_cost", 1), ("potentials", 1), ("plan", 1), ("marginal", 1)],
)
def test_implicit_derivatives_past_the_last_offered(output, offered, wanted):
    inputs = [*TENSOR.draw(), torch.tensor(0.5)]
    inputs[wanted].requires_grad_()
    result = read(TENSOR.solve(*inputs[:2], eps=inputs[2]), output)
    differentiate(result, inputs[wanted], offered)
    with pytest.raises(RuntimeError, match='grad="unroll" for higher derivatives'):
        differentiate(result, inputs[wanted], offered + 1)


@each_kind(["tensor", "factored", "sum", "max"])
def test_no_second_derivative_at_eps_zero(kind):
    numbers, weights = map(leaf, kind.draw())
    (slope,) = gradients(kind.value(numbers, weights, eps=0), numbers, create_graph=True)
    with pytest.raises(RuntimeError, match="eps=0"):
        gradients(slope.square().sum(), weights)


@each_kind(["tensor", "points", "max"])
@each_mode
@pytest.mark.parametrize("wanted", [0, 1, 2], ids=["cost", "marginals", "eps"])
def test_forward_mode(kind, grad, wanted):
    inputs = *kind.draw(), torch.tensor(2.0)
    with pytest.raises(RuntimeError, match="no forward-mode derivatives"):
        torch.func.jacfwd(lambda n, w, e: kind.value(n, w, eps=e, grad=grad), wanted)(*inputs)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
@pytest.mark.parametrize("wanted", [0, 1, 2], ids=["cost", "marginals", "eps"])
def test_dual_tensors(mode, wanted):
    """Forward mode goes on under `no_grad`."""
    inputs = [*TENSOR.draw(), torch.tensor(2.0)]
    with mode(), torch.autograd.forward_ad.dual_level():
        inputs[wanted] = torch.autograd.forward_ad.make_dual(inputs[wanted], torch.ones_like(inputs[wanted]))
        with pytest.raises(RuntimeError, match="no forward-mode derivatives"):
            TENSOR.solve(*inputs[:2], eps=inputs[2])


def test_a_cost_changed_in_place_before_the_backward_pass():
    cost = leaf(torch.rand(3, 3)) * 1
    value = tot.solve(cost, [None, None], eps=0.5).value
    cost.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        value.backward()


def test_batched_gradients_outside_torch_func():
    numbers, weights = TENSOR.draw(2)
    with pytest.raises(RuntimeError, match=r"vectorize=True. Use torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(lambda cost: TENSOR.value(cost, weights, eps=1), numbers, vectorize=True)


def test_a_backward_pass_in_inference_mode():
    numbers, weights = TENSOR.draw()
    cost = TENSOR.solve(numbers, leaf(weights), eps=1).transport_cost
    with torch.inference_mode(), pytest.raises(RuntimeError, match=r"outside torch\.inference_mode"):
        cost.backward()

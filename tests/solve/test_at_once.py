"""A dense cost that is all that learns, whose value is one node of the graph."""

import pytest
import torch

import torch_tot as tot
from tests import oracle

SHAPES = [((), (), (4, 3)), ((2,), (2,), (3, 4)), ((), (2, 3), (4, 3)), ((1,), (3,), (3, 2, 3)), ((2,), (), (2, 3, 2))]


def problem(cost_batch, batch, sizes, dtype=torch.float64):
    cost = torch.rand(*cost_batch, *sizes, dtype=dtype, requires_grad=True)
    return cost, [oracle.histogram(size, *batch, dtype=dtype) for size in sizes]


@pytest.mark.parametrize("shapes", SHAPES)
def test_both_derivatives_match_finite_differences(shapes):
    cost, marginals = problem(*shapes)

    def value(cost):
        found = tot.solve(cost, marginals, eps=0.5, tol=1e-13).value
        assert found.grad_fn is None or found.grad_fn.next_functions[0][0].variable is cost
        return found

    assert torch.autograd.gradcheck(value, cost) and torch.autograd.gradgradcheck(value, cost)


@pytest.mark.parametrize("shapes", SHAPES)
@pytest.mark.parametrize("weights_dtype", [torch.float32, torch.float64])
def test_every_output_and_its_gradient_are_those_of_pytorch_operations(shapes, weights_dtype):
    cost, marginals = problem(*shapes, torch.float32)

    def outputs(backend):
        with tot.backend(backend):
            solution = tot.solve(cost.mT.contiguous().mT, [p.to(weights_dtype) for p in marginals], eps=0.5, tol=1e-6)
        found = [solution.value, solution.entropic_value, solution.transport_cost, solution.plan().square()]
        slopes = [torch.autograd.grad(output.sum(), cost, retain_graph=True) for output in found]
        return found, slopes, solution.converged, solution.error.shape, solution.iterations.shape

    torch.testing.assert_close(outputs("compiled"), outputs("torch"), rtol=1e-4, atol=1e-5)


def test_changing_the_value_in_place_leaves_the_other_outputs():
    cost, marginals = problem((), (), (3, 3))
    solution = tot.solve(cost, marginals, eps=0.5)
    before = solution.entropic_value.item()
    solution.value.mul_(2).backward()
    assert solution.entropic_value.item() == before
    torch.testing.assert_close(cost.grad, 2 * solution.plan())

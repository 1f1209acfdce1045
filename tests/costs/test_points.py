"""`Points` against the matrix of their distances."""

import math

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import OUTPUTS, close, double, gradients, leaf, read, same_with_gradients

pytestmark = pytest.mark.usefixtures("backend")


def matrix(x, y, power):
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1) ** (power / 2)


@pytest.mark.parametrize(
    ("power", "dim", "stored"), [(2, 3, 2**24), (1, 1, 2**24), (2.5, 2, 90), (2, 20, 2**24), (1, 9, 180)]
)
def test_every_output_and_gradient_is_that_of_the_matrix(monkeypatch, power, dim, stored):
    x, y = leaf(torch.rand(2, 11, dim).double() / dim**0.5), leaf(torch.rand(9, dim).double() / dim**0.5)
    p, q, eps = leaf(oracle.histogram(11, empty=[2])), leaf(oracle.histogram(9, 2, empty=[0, 8])), leaf(double(0.1))
    monkeypatch.setattr(tot.limits, "work_entries", stored)
    for price in (eps, 0.1):
        found, expected = (
            tot.solve(c, [p, q], eps=price) for c in (tot.Points(x, y, power=power), matrix(x, y, power))
        )
        for output in OUTPUTS if price is eps else ["value"]:
            same_with_gradients(read(found, output), read(expected, output), [x, y, p, q, eps], 1e-6)


@pytest.mark.parametrize("power", [1, 2, 3])
@pytest.mark.parametrize("eps", [0, 0.1])
def test_a_translation_costs_its_length(power, eps):
    x = leaf(torch.arange(5.0)[:, None].double() * 9)
    assert tot.distance(None, None, tot.Points(x, power=power), eps=eps, root=power) == 0
    shift = leaf(double([1.5]))
    found = tot.distance(None, None, tot.Points(x, x + shift, power=power), eps=eps, root=power)
    same_with_gradients(found, shift[0], [x, shift])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_far_point_without_mass_spoils_nothing(dtype):
    x, y = leaf(torch.tensor([[1e15], [0.5], [1.5]], dtype=dtype)), torch.tensor([[0.0], [1]], dtype=dtype)
    solution = tot.solve(tot.Points(x, y), [[0, 0.5, 0.5], None], eps=0.01)
    close(solution.transport_cost, 0.25, 1e-5)
    close(gradients(solution.value, x)[0], [[0], [0.5], [0.5]], 1e-4)


def test_dense_and_dtypes():
    x = torch.rand(2, 4, 3)
    close(tot.Points(x, x[0], power=1).dense(), matrix(x, x[0], 1), 1e-6)
    assert tot.distance(None, None, tot.Points(x, x.double()), eps=1).dtype == torch.float64
    assert tot.distance([1, 0], [0, 1], tot.Points([[0], [2]]), eps=1).dtype == torch.float32


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tot.Points(torch.ones(4)), r"x has shape \(4,\).*x\[\.\.\., None\]"),
        (lambda: tot.Points(torch.ones(4, 2), torch.ones(4, 3)), "y has dimension 3, but x has 2"),
        (lambda: tot.Points(torch.ones(4, 2), power=0), "power is 0"),
        (lambda: tot.solve(tot.Points([[0.0]]), [None] * 3, eps=1), "2 marginals.*pairwise_cost"),
        (lambda: tot.solve(tot.Points([[0.0], [math.nan]]), [None] * 2, eps=1), "x has NaN in point 1"),
        (lambda: tot.solve(tot.Points([[0.0], [1e200]]), [None] * 2, eps=1), "overflows"),
        (lambda: tot.distance([0.5, 0.5], None, tot.Points([[0.0]]), eps=1), "p has 2 bins"),
    ],
)
def test_bad_points_are_explained(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_cloud_without_points_is_refused_outside_a_group():
    cost = tot.Points(torch.rand(0, 2), torch.rand(3, 2))
    with pytest.raises(ValueError, match="0 bins"):
        tot.solve(cost, [None, None], eps=1.0)
    with pytest.raises(ValueError, match="at least one point"):
        tot.distance(None, None, cost, eps=1.0)

"""The distances behind `pairwise_cost`, against plain differences."""

import pytest
import torch
from torch.func import grad, vmap

import torch_tot as tot
from tests.known import close, double
from torch_tot._base import tensors
from torch_tot._costs import distances as module
from torch_tot._costs.distances import distances


@pytest.fixture(params=["differences", "recomputed differences", "product"], autouse=True)
def route(request, monkeypatch):
    monkeypatch.setattr(module, "_FEW_DIFFERENCES", 2**40 if request.param == "differences" else 0)
    monkeypatch.setattr(module, "_MORE_DIFFERENCES", 0 if request.param == "product" else 2**40)
    monkeypatch.setattr(module, "CHUNK", 200)


def plain(x, y, power):
    return (x[..., :, None, :] - y[..., None, :, :]).norm(dim=-1) ** power


def test_a_far_point_without_mass_leaves_the_cost_alone():
    cost = tot.pairwise_cost([double([[1e9], [0.5], [1.5]]), double([[0], [1]])])
    close(tot.solve(cost, [[0, 0.5, 0.5], None], eps=0.01).transport_cost, 0.25)


@pytest.mark.parametrize("far", [1e9, 1e100, torch.finfo(torch.float64).max])
@pytest.mark.parametrize("padded", [[0], [4], [0, 1, 2, 4, 5, 8]])
@pytest.mark.parametrize(("dim", "power"), [(1, 2), (3, 1), (12, 2), (12, 0.5), (12, 7), (40, 2)])
def test_padding_spoils_neither_the_other_distances_nor_their_gradients(far, padded, dim, power):
    x, y = torch.rand(2, 9, dim, dtype=torch.float64)
    x[padded], y[padded] = far, -far
    real = [k for k in range(9) if k not in padded]
    inputs = x.requires_grad_(), y.requires_grad_()
    whole, expected = distances(x, y, power), plain(x[real], y[real], power)
    assert not whole.isnan().any()
    found = whole[real][:, real]
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=0)
    torch.testing.assert_close(torch.autograd.grad(found.sum(), inputs), torch.autograd.grad(expected.sum(), inputs))


@pytest.mark.parametrize("power", [1, 2])
def test_near_and_equal_points_keep_their_digits(power):
    x = torch.rand(20, 12, dtype=torch.float64)
    y = torch.cat([x, x + 1e-9])
    torch.testing.assert_close(distances(x, y, power), plain(x, y, power), rtol=1e-10, atol=0)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_many_dimensions_keep_their_digits_wherever_the_clouds_lie(offset):
    x, y = ((torch.randn(2, n, 40, dtype=torch.float64) + offset).requires_grad_() for n in (20, 7))
    found, expected = distances(x, y, 2), plain(x, y, 2)
    torch.testing.assert_close(found, expected, rtol=1e-13, atol=0)
    slopes = (torch.autograd.grad(squares.sin().sum(), (x, y)) for squares in (found, expected))
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-9)


def test_batches_broadcast_under_transforms_and_second_derivatives():
    x, y = torch.rand(3, 1, 4, 2, dtype=torch.float64), torch.rand(2, 5, 2, dtype=torch.float64)
    x[:, :, 1:3] += 1e3
    y[:, :2] += 1e3
    found, expected = (vmap(grad(lambda x, f=f: f(x, y, 1.5).sin().sum()))(x) for f in (distances, plain))
    close(found, expected, 1e-4)
    assert torch.autograd.gradgradcheck(lambda x: distances(x, y, 1), x[0].requires_grad_())


def test_autocast_changes_nothing_without_float64(monkeypatch):
    monkeypatch.setattr(tensors, "WITHOUT_FLOAT64", {"cpu"})
    x, y = torch.rand(2, 30, 12)
    with torch.autocast("cpu", torch.bfloat16):
        found = tot.pairwise_cost([x, y]).dense()
    close(found, plain(x.double(), y.double(), 2), 1e-5)

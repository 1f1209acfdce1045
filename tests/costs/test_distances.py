"""The distances behind `pairwise_cost`, against plain differences."""

import functools

import pytest
import torch
from torch.func import grad, vmap

import torch_tot as tot
from tests.known import close, double
from tests.routes import DISTANCES, PRODUCT_IN_FEW_DIMENSIONS, copies
from torch_tot._base import tensors
from torch_tot._costs.distances import distances

each_way = pytest.mark.parametrize(("past", "dim"), DISTANCES.values(), ids=DISTANCES)
THRESHOLDS = sorted({past for past, _ in DISTANCES.values()})
both_ways = pytest.mark.parametrize("past", THRESHOLDS, ids=["differences", "product"])


def in_a_batch(past, x, y, power):
    return distances(copies(x, y, past), y, power)[-1]


def plain(x, y, power):
    return (x[..., :, None, :] - y[..., None, :, :]).norm(dim=-1) ** power


@each_way
def test_a_far_point_without_mass_leaves_the_cost_alone(past, dim):
    x, y = (double(places)[:, None] * torch.eye(dim)[0] for places in ([1e9, 0.5, 1.5], [0, 1]))
    found = tot.solve(tot.pairwise_cost([copies(x, y, past), y]), [[0, 0.5, 0.5], None], eps=0.01).transport_cost
    close(found[-1], 0.25)


@pytest.mark.parametrize("far", [1e9, 1e100, torch.finfo(torch.float64).max])
@pytest.mark.parametrize("padded", [[0], [4], [0, 1, 2, 4, 5, 8]])
@pytest.mark.parametrize(
    ("past", "dim", "power"),
    [
        *((past, *case) for past in THRESHOLDS for case in [(1, 2), (3, 1), (12, 2), (12, 0.5), (12, 7), (40, 2)]),
        (PRODUCT_IN_FEW_DIMENSIONS, 3, 1),
    ],
)
def test_padding_spoils_neither_the_other_distances_nor_their_gradients(far, padded, past, dim, power):
    x, y = torch.rand(2, 9, dim, dtype=torch.float64)
    x[padded], y[padded] = far, -far
    real = [k for k in range(9) if k not in padded]
    inputs = x.requires_grad_(), y.requires_grad_()
    whole, expected = in_a_batch(past, x, y, power), plain(x[real], y[real], power)
    assert not whole.isnan().any()
    found = whole[real][:, real]
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=0)
    torch.testing.assert_close(torch.autograd.grad(found.sum(), inputs), torch.autograd.grad(expected.sum(), inputs))


@pytest.mark.parametrize("power", [1, 2])
@both_ways
def test_near_and_equal_points_keep_their_digits(past, power):
    x = torch.rand(20, 12, dtype=torch.float64)
    y = torch.cat([x, x + 1e-9])
    torch.testing.assert_close(in_a_batch(past, x, y, power), plain(x, y, power), rtol=1e-10, atol=0)


@pytest.mark.parametrize("offset", [0, 1e6])
@both_ways
def test_many_dimensions_keep_their_digits_wherever_the_clouds_lie(past, offset):
    x, y = ((torch.randn(2, n, 40, dtype=torch.float64) + offset).requires_grad_() for n in (20, 7))
    found, expected = in_a_batch(past, x, y, 2), plain(x, y, 2)
    torch.testing.assert_close(found, expected, rtol=1e-13, atol=0)
    slopes = (torch.autograd.grad(squares.sin().sum(), (x, y)) for squares in (found, expected))
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-9)


@each_way
def test_batches_broadcast_under_transforms_and_second_derivatives(past, dim):
    x, y = torch.rand(3, 1, 4, dim, dtype=torch.float64), torch.rand(2, 5, dim, dtype=torch.float64)
    ours = functools.partial(in_a_batch, past)
    x[:, :, 1:3] += 1e3
    y[:, :2] += 1e3
    found, expected = (vmap(grad(lambda x, f=f: f(x, y, 1.5).sin().sum()))(x) for f in (ours, plain))
    close(found, expected, 1e-4)
    assert torch.autograd.gradgradcheck(lambda x: ours(x, y, 1), x[0].requires_grad_())


@both_ways
def test_autocast_changes_nothing_without_float64(monkeypatch, past):
    monkeypatch.setattr(tensors, "WITHOUT_FLOAT64", {"cpu"})
    x, y = torch.rand(2, 30, 12)
    with torch.autocast("cpu", torch.bfloat16):
        found = tot.pairwise_cost([copies(x, y, past), y]).dense()[-1]
    close(found, plain(x.double(), y.double(), 2), 1e-5)

"""What point clouds ask of an accelerator, by counting."""

import pytest
import torch

import torch_tot as tot
from experiments.benchmarks import stand_in

pytestmark = pytest.mark.usefixtures("on_the_stand_in")


def counted(x, y, eps):
    x, y = (cloud.to(stand_in.device()).requires_grad_() for cloud in (x, y))
    with tot.backend("torch"), stand_in.counting() as counter:
        solution = tot.solve(tot.Points(x, y), [None, None], eps=eps)
        found = solution.iterations, solution.value, *torch.autograd.grad(solution.value.sum(), (x, y))
    return counter, [tensor.cpu() for tensor in found]


def test_one_more_pair_of_large_clouds_adds_few_launches():
    x = torch.rand(17, 1024, 3)
    (fewer, _), (more, _) = (counted(x[:count], x[:count].flip(2), 1.0) for count in (16, 17))
    assert more.launches <= 1.2 * fewer.launches and more.waits <= fewer.waits + 2


@pytest.mark.parametrize("spread", [0, 0.7])
def test_no_tile_waits_for_the_host(monkeypatch, spread):
    """Each point has a near copy. With a `spread`, it also lies in one of two clusters that are far apart."""
    x = torch.randn(120, 200) / 14 + spread * (torch.arange(120) % 2)[:, None]
    y = x + 1e-4 * torch.randn_like(x)
    _, (_, *expected) = counted(x.double(), y.double(), 0.5)
    monkeypatch.setattr(tot.limits, "work_entries", 8000)
    counter, (iterations, *found) = counted(x, y, 0.5)
    for ours, theirs in zip(found, expected):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm()
    # Each iteration passes over 15 tiles.
    assert counter.waits <= 20 + 4 * iterations

"""A cost that changes in place behind the back of its version counter."""

import math

import pytest
import torch

import torch_tot as tot
from torch_tot._ops.fingerprint import fingerprint


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [4, 100])
def test_a_fused_optimiser_step_is_noticed(dtype, size):
    cost = torch.nn.Parameter(torch.rand(size, size, dtype=dtype))
    solution = tot.solve(cost, [None, None], eps=0.1)
    solution.value.backward()
    assert solution.plan().sum().item() == pytest.approx(1, abs=1e-4)
    torch.optim.Adam([cost], lr=1e-6, fused=True).step()
    with pytest.raises(RuntimeError, match="modified in place"):
        solution.plan()


def test_a_factor_changed_through_numpy_is_noticed():
    factor = torch.rand(4, 3, dtype=torch.float64)  # Factors of one shape would be stacked, which copies them.
    solution = tot.solve(tot.FactoredCost({(0, 1): factor[:3].clone(), (2, 1): factor}), [None] * 3, eps=0.1)
    factor.numpy()[0, 1] += 1
    with pytest.raises(RuntimeError, match="modified in place"):
        solution.log_marginal(0, 2)


@pytest.mark.parametrize("view", [lambda t: t, lambda t: t.mT, lambda t: t[:, ::2], lambda t: t[:9, :9]])
@pytest.mark.parametrize("change", [lambda t: t[5, 6].add_(1e-7), lambda t: t.copy_(t.flip(0)), lambda t: t.neg_()])
def test_any_layout_shows_a_change_beside_huge_entries(view, change):
    cost = torch.rand(128, 128)
    cost[5, :2] = torch.tensor([math.inf, 1e30])
    before = fingerprint([view(cost)], cost.device)
    assert fingerprint([view(cost).contiguous()], cost.device) == before
    change(cost.data)
    assert fingerprint([view(cost)], cost.device) != before


@pytest.mark.parametrize("place", [(0, 0), (150, 7), (1499, 1499)])
def test_a_change_in_a_tensor_beyond_the_caches_is_noticed(place):
    cost = torch.rand(1500, 1500)
    solution = tot.solve(cost, [None, None], eps=1.0)
    cost.numpy()[place] += 1
    with pytest.raises(RuntimeError, match="modified in place"):
        solution.plan()

"""`eps=0` on costs of very different sizes, against SciPy's assignment solver."""

import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torch_tot as tot


def assignment(cost):
    return cost[linear_sum_assignment(cost)].sum()


@pytest.mark.parametrize("prize", [1e6, 1e9, 1e12])
def test_a_forced_match_leaves_the_rest_optimal(prize):
    cost = torch.rand(30, 30, dtype=torch.float64)
    cost[0, 0] = -prize
    plan = tot.solve(cost, [None, None], eps=0).plan()
    torch.testing.assert_close(30 * (plan * cost)[1:, 1:].sum(), assignment(cost[1:, 1:]), atol=1e-9, rtol=0)


@pytest.mark.parametrize("mask", [1e12, 1e30, 1e300])
def test_a_huge_mask_is_avoided(mask):
    cost = torch.rand(30, 30, dtype=torch.float64)
    banned = (torch.rand(30, 30) < 0.8).fill_diagonal_(False)
    value = tot.solve(cost.masked_fill(banned, mask), [None, None], eps=0).value
    torch.testing.assert_close(30 * value, assignment(cost.masked_fill(banned, math.inf)), atol=1e-9, rtol=0)


@pytest.mark.parametrize("mask", [1e12, math.inf])
def test_blocks_that_balance_only_up_to_rounding(mask):
    blocks, halves = torch.rand(2, 10, 10), (torch.rand(2, 2, 10) + 0.1).softmax(-1)
    cost = torch.full((20, 20), mask)
    cost[:10, :10], cost[10:, 10:] = blocks
    plan = tot.solve(cost, list(halves.flatten(1) / 2), eps=0).plan()
    inside = (plan[:10, :10] * blocks[0]).sum() + (plan[10:, 10:] * blocks[1]).sum()
    torch.testing.assert_close(inside, tot.solve(blocks, list(halves), eps=0).value.mean(), atol=1e-6, rtol=0)

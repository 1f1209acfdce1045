"""`eps=0` on costs of very different sizes, against SciPy's assignment solver and closed forms."""

import math
import signal
import sys
import threading

import pytest
import scipy.optimize
import torch
from scipy.optimize import linear_sum_assignment

import torch_tot as tot
from tests import oracle
from tests.known import close, double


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


def with_third_marginal(cost, marginals, axes):
    return (cost, marginals) if axes == 2 else (cost[..., None].expand(*cost.shape, 2), [*marginals, [0.25, 0.75]])


each_mask = pytest.mark.parametrize(
    ("dtype", "mask"),
    [(dtype, mask) for dtype in (torch.float32, torch.float64) for mask in (1e6, 1e9, 1e12, torch.finfo(dtype).max)],
)


@each_mask
@pytest.mark.parametrize("axes", [2, 3])
def test_a_mask_on_most_entries(dtype, mask, axes):
    cost = torch.tensor([[0, 1, mask], [1, 0, mask], [mask, mask, 0]], dtype=dtype)
    solution = tot.solve(*with_third_marginal(cost, [None, None], axes), eps=0)
    assert solution.value == 0
    close(solution.marginal(0, 1), torch.eye(3) / 3)


@each_mask
@pytest.mark.parametrize("axes", [2, 3])
def test_the_rounding_of_weights_is_not_charged_at_the_price_of_a_mask(dtype, mask, axes):
    cost = torch.tensor([[0, mask, mask], [mask, 0, 1], [mask, 1, 0]], dtype=dtype)
    first, second = torch.tensor([[0.3, 0.1, 0.6], [0.3, 0.35, 0.35]], dtype=dtype)
    solution = tot.solve(*with_third_marginal(cost, [first, second], axes), eps=0)
    close(solution.value, 0.25, 1e-6)
    assert max(f.abs().max() for f in solution.potentials) < 3


def test_weights_too_coarse_for_tol_are_reported_and_not_charged():
    cost = double([[0, 1e9, 1e9], [1e9, 0, 1], [1e9, 1, 0]])
    with pytest.warns(tot.ConvergenceWarning, match="raise tol"):
        close(tot.solve(cost, torch.tensor([[0.3, 0.1, 0.6], [0.3, 0.35, 0.35]]).unbind(), eps=0).value, 0.25, 1e-6)


@pytest.mark.parametrize("light", [1e-3, 1e-9, 1e-20, 1e-90])
def test_mass_that_must_cross_a_mask_is_charged_however_light(light):
    marginals = [[2 * light, 1 - 2 * light], [light, 1 - light]]
    assert tot.solve(double([[0, 1e100], [1e100, 0]]), marginals, eps=0).value == pytest.approx(1e100 * light)


@pytest.mark.parametrize("mask", [1e12, 1e300])
def test_a_mask_that_must_be_paid_leaves_the_rest_optimal(mask):
    cost = torch.rand(12, 12, dtype=torch.float64)
    cost[:7, 6:] = mask
    plan = tot.solve(cost, [None, None], eps=0).plan()
    rest = cost.masked_fill(cost == mask, 0)
    close(12 * (plan * rest).sum(), assignment(cost.masked_fill(cost == mask, 100)) - 100, 1e-9)


@pytest.mark.parametrize("constant", [1e12, -1e12, 1e30, -1e30])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_huge_constant_on_one_slice_leaves_the_rest_optimal(constant, axis, dtype):
    cost = (-torch.rand(9, 9, dtype=dtype) - 1e6 * (dtype == torch.float64)).index_fill(axis, torch.tensor(4), 0)
    plan = tot.solve(cost.index_fill(axis, torch.tensor(4), constant), [None, None], eps=0).plan()
    assert torch.equal(plan.argmax(1), torch.from_numpy(linear_sum_assignment(cost.double())[1]))


@pytest.mark.parametrize("power", [8, 30, 100])
def test_a_high_power_on_a_line_gives_the_monotone_plan(power):
    x, y = torch.rand(2, 15, dtype=torch.float64).sort().values
    close(tot.solve((x[:, None] - y).abs() ** power, [None, None], eps=0).plan(), torch.eye(15) / 15)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_lightest_bins_get_their_mass(axes):
    marginals = [(-torch.linspace(0, 200, 9, dtype=torch.float64)[torch.randperm(9)]).softmax(0) for _ in range(axes)]
    plan = tot.solve(torch.rand([9] * axes, dtype=torch.float64), marginals, eps=0).plan()
    for axis, marginal in enumerate(marginals):
        torch.testing.assert_close(oracle.marginal(plan, axis), marginal, rtol=1e-8, atol=0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a signal that a thread can send")
def test_a_signal_does_not_wait_for_highs(monkeypatch):
    linprog, finished, main = scipy.optimize.linprog, threading.Event(), threading.get_ident()

    def interrupted(*arguments, **options):
        threading.Timer(0.1, signal.pthread_kill, (main, signal.SIGINT)).start()
        try:
            return linprog(*arguments, **options)
        finally:
            finished.set()

    monkeypatch.setattr(scipy.optimize, "linprog", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            tot.solve(torch.rand(45, 45, 45), [None] * 3, eps=0)
        assert not finished.is_set()
    finally:
        signal.signal(signal.SIGINT, previous)
        finished.wait()

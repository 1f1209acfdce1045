"""The set loss of a training step, which is one call of the core and one node, against PyTorch operations."""

import math
import random
from unittest import mock

import pytest
import torch

import torch_tot as tot
from tests import draws, oracle
from torch_tot._backends.numba import api
from torch_tot._driver.sets import summed


def training_step(seed):
    """Enough sets on one cost to share its exponentials, at an eps from where they serve to where they underflow."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    dtype, bins, count, size = rng.choice([torch.float32, torch.float64]), rng.randint(3, 18), 12, rng.randint(1, 3)
    options = {"debias": rng.random() < 0.6, "ordered": rng.random() < 0.2}
    other_bins = bins if options["debias"] else rng.choice([bins, rng.randint(3, 18)])
    cost = 10 ** rng.uniform(-3, 3) * (draws.entries(rng, (bins, other_bins)) + rng.choice([0, rng.uniform(-9, 9)]))
    if other_bins == bins and rng.random() < 0.4:
        cost = tot.Grid(bins, rng.choice([1, 2])).dense(dtype=torch.float64)
    spread = float(cost.max() - cost.min()) or 1.0
    P = draws.histograms(rng, (count, size, bins), dtype).requires_grad_()
    Q = draws.histograms(rng, rng.choice([(size, other_bins), (count, size, other_bins)]), dtype).requires_grad_()
    if rng.random() < 0.4:
        options |= {"p_mask": torch.rand(count, size) < 0.7, "unmatched": (spread * torch.rand(count, size), spread)}
    return P, Q, cost.to(dtype), options | {"eps": spread * 10 ** rng.uniform(-3, 0.5)}


def compare_with_pytorch(seed):
    P, Q, cost, options = training_step(seed)
    upstream, tol = torch.rand(len(P), dtype=P.dtype), 1e-4 if P.dtype == torch.float32 else 1e-9
    with mock.patch.object(summed, "_match_in_steps", side_effect=AssertionError):
        found = tot.match_sets(P, Q, cost, **options)
    slopes = torch.autograd.grad(found.distance, [P, Q], upstream)
    precise = [side.detach().double().requires_grad_() for side in (P, Q)]
    # At a small eps the potentials of light bins are not pinned down. At a large one, some more sweeps do it.
    is_smooth = options["eps"] > 0.1 * float(cost.max() - cost.min())
    with tot.backend("torch"):
        sweeps = {"tol": 0, "max_iter": 60} if is_smooth else {}
        expected = tot.match_sets(*precise, cost.double(), **options, **sweeps)
    size = float(cost.abs().max()) + options["eps"]
    assert found.converged.all() and (found.distance - expected.distance).abs().max() <= 30 * tol * size
    assert all(slope.isfinite().all() for slope in slopes)
    if is_smooth and torch.equal(found.order, expected.order):  # A tie may be matched either way.
        truths = torch.autograd.grad(expected.distance, precise, upstream.double())
        for slope, truth, weights in zip(slopes, truths, precise):
            # `tol` bounds errors as weighted by mass, so a light or empty bin's slope has fewer digits.
            assert ((slope - truth).abs() * weights).sum(-1).max() <= 30 * tol * size
            assert (slope - truth).abs().max() <= 3 * math.sqrt(tol) * size


@pytest.mark.parametrize("seed", range(40))
def test_values_and_slopes_are_those_of_pytorch_operations(seed):
    compare_with_pytorch(seed)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rho", [None, 3.0])
@pytest.mark.parametrize("eps", [20, 2, 0.5, 0.02])
def test_shared_exponentials_give_each_problem_the_plan_and_slopes_that_it_has_alone(dtype, rho, eps):
    cost = tot.Grid(15).dense(dtype=dtype)[:, :13] - 4
    cost[3, 9] = math.inf
    # Far apart, so that the shared kernel underflows for some problems and some empty bins.
    p = torch.cat([oracle.histogram(15, 40, empty=range(4, 15)), oracle.histogram(15, 40, empty=[0, 7])]).to(dtype)
    q = torch.cat([oracle.histogram(13, 60, empty=range(8)), oracle.histogram(13, 20)]).to(dtype)

    def solved(items):
        weights = p[items].requires_grad_()
        solution = tot.solve(cost, [weights, q[items]], eps=eps, rho=rho)
        return solution.value, solution.plan(), *torch.autograd.grad(solution.value.sum(), weights)

    with mock.patch.object(api, "exponentiate", side_effect=api.exponentiate) as shared:
        together = solved(torch.arange(80))
        alone = solved(torch.tensor([0, 45, 79]))
    assert shared.call_count == 1
    accuracy = 2e-3 if dtype == torch.float32 else 1e-7
    for found, expected in zip(together, alone):
        assert (found[[0, 45, 79]] - expected).abs().max() <= accuracy * expected.abs().max()


@pytest.mark.parametrize("ordered", [False, True])
def test_the_second_derivative_also_holds_when_one_set_is_made_from_the_other(ordered):
    cost, logits = torch.rand(4, 4, dtype=torch.float64), torch.randn(2, 2, 4, dtype=torch.float64, requires_grad=True)

    def loss(logits):
        P = logits.softmax(-1)
        return tot.set_distance(P, P.roll(1, 2).square(), cost, eps=0.5, ordered=ordered, normalize=True, tol=1e-13)

    assert torch.autograd.gradcheck(loss, logits) and torch.autograd.gradgradcheck(loss, logits)


def test_the_backward_pass_can_be_mapped_over_upstream_gradients():
    P = oracle.histogram(5, 3, 2).requires_grad_()
    distances, rows = tot.set_distance(P, oracle.histogram(5, 2), tot.Grid(5), eps=1), torch.eye(3, dtype=P.dtype)

    def pull(row):
        return torch.autograd.grad(distances, P, row, retain_graph=True)[0]

    torch.testing.assert_close(torch.vmap(pull)(rows), torch.stack([pull(row) for row in rows]))

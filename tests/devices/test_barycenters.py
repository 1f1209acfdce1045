"""What a barycentre on the PyTorch back end asks of an accelerator, and that float32 there leaves its error true."""

import math

import pytest
import torch

import torch_tot as tot
from experiments.benchmarks import stand_in
from torch_tot._backends.torch.barycenter.sweeps import sweep_in_torch
from torch_tot._problem.barycenter import levelled, posed


def problem_on(device, *costs):
    members = torch.rand(1, 3, math.prod(map(len, costs)), dtype=torch.float64, device="cpu").softmax(-1).to(device)
    weights = torch.full_like(members[..., 0], 1 / 3)
    logits = [levelled(cost[None].to(device), members.new_ones(1), True) for cost in costs]
    return posed(members, weights, weights, logits, True)


@pytest.mark.usefixtures("on_the_stand_in")
def test_most_sweeps_do_not_wait(device):
    problem = problem_on(device, *[tot.Grid(12).dense() / 2] * 2)
    with stand_in.counting() as counts:
        found = sweep_in_torch(problem, problem.start(), 0, 80)
    assert found.iterations == 80 and counts.waits < 80 and counts.launches < 60 * 80


@pytest.mark.usefixtures("on_the_stand_in")
def test_a_large_kernel_is_multiplied_in_float32_and_the_error_is_true(device):
    problem = problem_on(device, tot.Grid((8, 8, 8)).dense())
    with stand_in.counting() as counts:
        found = sweep_in_torch(problem, problem.start(), 1e-4, 1000)
    assert found.error <= 1e-4 and counts.float64_entries < 0.25 * counts.entries
    single, double = (sweep_in_torch(problem, found.state, tol, 1).error for tol in (1e-4, 0))
    assert double <= single <= double + 1e-5


@pytest.mark.usefixtures("on_the_stand_in")
def test_products_in_float32_leave_a_wide_kernel_its_detail(device):
    members, probe = torch.rand(3, 144).add(0.5).log().softmax(-1), torch.randn(144)

    def results(members, **options):
        found = tot.barycenter(members.requires_grad_(), tot.Grid((12, 12)), eps=2, normalize=True, **options)
        return found.cpu(), torch.autograd.grad(found, members, probe.to(found))[0].cpu()

    expected = results(members.double(), tol=1e-11)
    with tot.backend("torch"):
        for own, exact in zip(results(members.to(device), tol=1e-7), expected):
            assert (own - exact).norm() <= 0.01 * exact.norm()

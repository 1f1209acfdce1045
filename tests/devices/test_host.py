"""Small problems visit the host, in one trip each way, and large ones stay."""

import pytest
import torch

import torch_tot as tot
from experiments.benchmarks import stand_in
from experiments.benchmarks.suites.devices import CASES
from tests import oracle


def backend_of(device, *shape, **options):
    return tot.solve(torch.rand(shape).to(device), [None, None], eps=0.5, **options).backend


def test_the_rule_counts_the_entries_of_the_whole_batch(device, monkeypatch):
    monkeypatch.setattr(tot.limits, "host_entries", 60)
    assert [backend_of(device, count, 4, 5) for count in (3, 4)] == ["compiled", "torch"]
    monkeypatch.setattr(tot.limits, "host_entries", 0)
    assert backend_of(device, 1, 1) == "torch"
    with tot.backend("compiled"):
        assert backend_of(device, 4, 5) == "compiled"


def test_what_the_core_lacks_stays_on_the_device(device):
    assert backend_of(device, 4, 5, method="sinkhorn") == "torch"
    with tot.backend("compiled"), pytest.raises(ValueError, match='not method="sinkhorn"'):
        backend_of(device, 4, 5, method="sinkhorn")


def test_a_small_loss_makes_one_trip_forward_and_one_back(on_the_stand_in):
    loss = CASES["the README's set loss"].build()
    loss().backward()
    with stand_in.counting() as counts:
        loss().backward()
    assert (counts.waits, counts.uploads) == (2, 2) and counts.launches <= 40


def test_the_backward_pass_keeps_the_forward_choice(on_the_stand_in, monkeypatch):
    monkeypatch.setattr(tot.limits, "host_entries", 0)
    with tot.backend("compiled"):
        value = tot.solve(torch.rand(4, 5).to(on_the_stand_in).requires_grad_(), [None, None], eps=0.5).value
    with stand_in.counting() as counts:
        value.backward()
    assert counts.waits == counts.uploads == 1


def test_an_eps_on_the_host_gets_its_gradient_there(device, dtype):
    cost, eps = torch.rand(4, 5, dtype=dtype), torch.tensor(0.3, requires_grad=True)
    here, there = (torch.autograd.grad(tot.solve(c, [None, None], eps=eps).value, eps) for c in (cost, cost.to(device)))
    torch.testing.assert_close(there, here)


def test_the_plan_keeps_the_digits_that_the_host_found(device, dtype):
    cost, marginals = torch.rand(6, 7, dtype=dtype), [oracle.histogram(size, dtype=dtype) for size in (6, 7)]
    solution = tot.solve(cost.to(device), [p.to(device) for p in marginals], eps=1e-5)
    assert oracle.marginal_error(solution.plan().cpu(), marginals) <= solution.error.item() + 1e-6


def test_the_results_have_the_shapes_that_the_compiler_is_promised(device, dtype):
    def loss(cost):
        return tot.solve(cost, [None, None], eps=0.3).plan().square().sum()

    cost = torch.rand(4, 5, dtype=dtype).to(device).requires_grad_()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    found, expected = (torch.autograd.grad(function(cost), cost)[0].cpu() for function in (compiled, loss))
    torch.testing.assert_close(found, expected)

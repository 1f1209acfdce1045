"""`eps=0` on two marginals: the network simplex against SciPy's linear program and POT."""

import contextlib
import math
import signal
import sys
from unittest import mock

import numpy as np
import ot
import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import close, double
from tests.routes import shrunk
from torch_tot._backends.scipy.highs import Vertex
from torch_tot._backends.torch.thinning import thinned


def check_proof(solution, cost, marginals, atol=1e-12):
    """The plan has the marginals, the potentials are feasible on all bins, and both give the value."""
    plan, (f, g) = solution.plan(), solution.potentials
    assert solution.converged
    assert plan.min() >= 0
    assert oracle.marginal_error(plan, marginals) < 1e-13
    assert (f[:, None] + g <= cost + atol).all()
    close((plan * cost)[plan > 0].sum(), solution.value, atol)
    close(f @ marginals[0] + g @ marginals[1], solution.value, atol)


def weights(kind, size):
    raw = {
        "uniform": torch.ones(size),
        "counts": torch.randint(3, (size,)).index_fill(0, torch.randint(size, (1,)), 1),
        "random": torch.rand(size) + 0.01,
        "peaked": (10 * torch.randn(size)).double().exp(),
    }[kind].double()
    return raw / raw.sum()


def clouds(rows, columns):
    return torch.cdist(torch.rand(rows, 2).double(), torch.rand(columns, 2).double()).square()


COSTS = {
    "normal": lambda *sizes: torch.randn(sizes).double(),
    "integers": lambda *sizes: torch.randint(3, sizes).double(),
    "tenths": lambda *sizes: torch.randint(9, sizes).double() / 10,
    "constant": lambda *sizes: torch.full(sizes, 2.0).double(),
    "separable": lambda rows, columns: torch.rand(rows, 1).double() / 3 + torch.rand(columns).double() / 7,
    "clouds": clouds,
}


@pytest.mark.parametrize("costs", COSTS)
@pytest.mark.parametrize("kind", ["uniform", "counts", "random", "peaked"])
def test_the_potentials_prove_the_plan(costs, kind):
    for sizes in (1, 1), (1, 9), (9, 1), (8, 16), (17, 17), (40, 25), (120, 120):
        cost, marginals = COSTS[costs](*sizes), [weights(kind, size) for size in sizes]
        solution = tot.solve(cost, marginals, eps=0)
        assert solution.backend == "compiled"
        check_proof(solution, cost, marginals)
        close(solution.value, ot.emd2(*marginals, cost - cost.min()) + cost.min(), 1e-11)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.8])
def test_forbidden_pairs_against_the_linear_program(share):
    duals = set()
    for _ in range(25):
        cost = torch.randn(7, 7).double().masked_fill((torch.rand(7, 7) < share).fill_diagonal_(False), math.inf)
        marginals = [weights("uniform", 7).lerp(weights("random", 7), share / 2) for _ in range(2)]
        solution = tot.solve(cost, marginals, eps=0, on_failure="ignore")
        assert solution.backend == "compiled"
        duals.add(bool(solution.converged))
        if solution.converged:
            check_proof(solution, cost, marginals)
            close(solution.value, oracle.linear_program(cost, marginals), 1e-10)
        else:
            assert solution.value == math.inf
            assert oracle.linear_program(cost.isinf().double(), marginals) > 1e-9
    assert (share < 0.5) in duals


def test_an_infeasible_item_spares_the_others():
    first = double([[0.5, 0.5], [0.3, 0.7]]).requires_grad_()
    solution = tot.solve(double([[1, math.inf], [math.inf, 3]]), [first, None], eps=0, on_failure="ignore")
    assert solution.value.tolist() == [2, math.inf]
    assert not solution.plan()[1].any()
    assert torch.autograd.grad(solution.value[0], first)[0].isfinite().all()


@pytest.mark.parametrize("mask", [1e9, 1e300, math.inf])
def test_large_masked_blocks_need_no_other_solver(mask):
    blocks, halves = torch.rand(2, 150, 150).double(), (torch.randn(2, 2, 150) * 5).softmax(-1)
    cost = torch.full((300, 300), mask, dtype=torch.float64)
    cost[:150, :150], cost[150:, 150:] = blocks
    solution = tot.solve(cost, list(halves.flatten(1) / 2), eps=0, tol=1e-6)
    assert solution.backend == "compiled"
    close(solution.value, tot.solve(blocks, list(halves), eps=0).value.mean(), 1e-6)
    assert max(f.abs().max() for f in solution.potentials) < 10


def test_a_matrix_past_the_linear_programs_limit():
    cost, marginals = clouds(1100, 1000), [weights("random", 1100), weights("counts", 1000)]
    check_proof(tot.solve(cost, marginals, eps=0), cost, marginals)


def beyond_float64():
    cost = torch.rand(2, 6, 6).double()
    cost[1, :4, 3:] = 1e200
    return cost


def test_what_float64_cannot_prove_goes_to_exact_arithmetic():
    cost = beyond_float64()
    solution, moderate = tot.solve(cost, [None, None], eps=0), tot.solve(cost.clamp(max=100), [None, None], eps=0)
    assert (solution.backend, moderate.backend) == ("scipy", "compiled")
    cheap = cost.masked_fill(cost > 1, 0)
    close((solution.plan() * cheap).sum((1, 2)), (moderate.plan() * cheap).sum((1, 2)), 1e-12)


def test_an_unproven_problem_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(tot.limits, "lp_entries", 35)
    with pytest.raises(ValueError, match=r"too far apart.*36 unknowns.*lp_entries"):
        tot.solve(beyond_float64() * 1e100, [None, None], eps=0)


def test_without_numba_the_linear_program_serves(monkeypatch):
    cost, marginals = clouds(9, 7), [weights("counts", 9), weights("counts", 7)]
    monkeypatch.setattr("torch_tot._driver.selection.is_available", lambda: False)
    solution = tot.solve(cost, marginals, eps=0)
    assert solution.backend == "scipy"
    check_proof(solution, cost, marginals)
    with pytest.raises(ValueError, match="lp_entries"):
        tot.solve(torch.zeros(1100, 1100), [None, None], eps=0)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_the_choice_of_backend_does_not_apply(backend):
    with tot.backend(backend):
        assert tot.solve(torch.rand(3, 3), [None] * 2, eps=0).backend == "compiled"
        assert tot.solve(torch.rand(3, 3, 3), [None] * 3, eps=0).backend == "scipy"


@pytest.mark.parametrize("axes", [2, 3])
def test_a_device_without_float64_gets_float32(monkeypatch, axes):
    cost, marginals = torch.rand([5] * axes), [weights("counts", 5).float() for _ in range(axes)]
    monkeypatch.setattr("torch_tot._base.tensors.WITHOUT_FLOAT64", {"cpu"})
    solution = tot.solve(cost.requires_grad_(), marginals, eps=0)
    close(solution.value, oracle.linear_program(cost.detach(), marginals), 1e-6)
    close(torch.autograd.grad(solution.value, cost)[0], solution.plan(), 1e-7)


def test_threads_change_no_bit():
    cost, marginals, found = clouds(60, 50), [torch.rand(12, size).double().softmax(-1) for size in (60, 50)], []
    for count in 1, 3:
        with mock.patch("torch.get_num_threads", return_value=count):
            found.append(tot.solve(cost, marginals, eps=0).plan())
    assert torch.equal(*found)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("in_parts", [False, True])
@pytest.mark.parametrize("cost", [tot.Points, lambda *clouds: tot.pairwise_cost(clouds)])
def test_gradients_reach_the_points_behind_a_cost(shared, in_parts, cost):
    x, y = (torch.rand(*[3] * (not shared), size, 2).double().requires_grad_() for size in (5, 4))
    logits = [torch.randn(3, size).double().requires_grad_() for size in (5, 4)]

    def value(x, y, *logits):
        return tot.solve(cost(x, y), [own.softmax(-1) for own in logits], eps=0).value

    with shrunk("exact costs in parts") if in_parts else contextlib.nullcontext():
        assert torch.autograd.gradcheck(value, (x, y, *logits), fast_mode=True)


def test_the_slope_in_eps_is_the_divergence_of_the_plan():
    eps, marginals = double(0).requires_grad_(), [weights("random", 6), weights("counts", 5)]
    solution = tot.solve(clouds(6, 5), marginals, eps=eps)
    plan = solution.plan().detach()
    close(torch.autograd.grad(solution.value, eps)[0], (plan * (plan / oracle.outer(marginals)).log()).nansum(), 1e-12)


def test_vmap_gives_each_item_its_gradients():
    cost, first = clouds(5, 4), torch.rand(3, 5).double().softmax(-1)
    slopes = torch.func.grad(lambda cost, p: tot.solve(cost, [p, None], eps=0).value, argnums=(0, 1))
    in_cost, in_weights = torch.vmap(slopes, in_dims=(None, 0))(cost, first)
    close(in_cost, tot.solve(cost, [first, None], eps=0).plan(), 1e-14)
    close(in_weights, torch.stack([slopes(cost, p)[1] for p in first]), 1e-14)


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
def test_a_signal_ends_a_long_solve():
    cost, first = clouds(300, 300), torch.rand(2000, 300).double().softmax(-1)
    tot.solve(cost, [None, None], eps=0)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.3)
        with pytest.raises(KeyboardInterrupt) as caught:
            tot.solve(cost, [first, None], eps=0)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    optima = next(entry.locals["optima"] for entry in reversed(caught.traceback) if "optima" in entry.locals)
    assert not optima.is_proven.all()


@pytest.mark.parametrize("sizes", [(5, 6), (3, 4, 3)])
def test_thinning_keeps_the_marginals_of_a_plan_with_ties(sizes):
    bins = np.argwhere(np.ones(sizes)) + np.cumsum([0, *sizes[:-1]])
    masses = np.array([int(k) << 100 for k in torch.randint(1, 4, (len(bins),))], object)
    plan = thinned(Vertex(np.arange(len(bins)), masses, np.zeros(0)), bins, capacity=sum(sizes))
    assert len(plan.used) <= sum(sizes)
    assert min(plan.masses) > 0
    for own in range(sum(sizes)):
        missed = plan.masses[(bins[plan.used] == own).any(1)].sum() - masses[(bins == own).any(1)].sum()
        assert abs(missed) <= sum(sizes)

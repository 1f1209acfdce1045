"""Gradients against finite differences, and the transforms."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torch_tot as tot
from tests.barycenter.test_minimum import DOUBLE, PAIR, WEIGHTS, histograms, line
from tests.random_barycenters import draw

EPS = torch.tensor(0.8, **DOUBLE)


def check_slopes(function, *inputs, step=1e-6):
    """Each input along a random direction that keeps its zeros."""
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    output = function(*inputs)
    probe = torch.randn_like(output)
    for index, gradient in enumerate(torch.autograd.grad(output, inputs, probe)):
        direction = torch.randn_like(gradient) * (inputs[index] != 0)
        with torch.no_grad(), tot.backend("auto"):
            ahead, behind = (
                function(*inputs[:index], inputs[index] + own * direction, *inputs[index + 1 :])
                for own in (step, -step)
            )
        assert_close((gradient * direction).sum(), (probe * (ahead - behind)).sum() / (2 * step), atol=1e-5, rtol=1e-4)


def solver(debias=True, wrap=lambda cost: cost):
    def call(members, weights, eps, cost=None):
        options = {"debias": debias, "normalize": True, "tol": 1e-12, "on_failure": "raise"}
        return tot.barycenter(members, wrap(cost), eps=eps, weights=weights, **options)

    return call


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("kind", ["symmetric", "asymmetric", "per item", "banded", "points", "grid"])
def test_finite_differences(kind, debias, backend):
    members, weights = histograms(2, 3, 108 if kind == "grid" else 6), torch.rand(2, 3, **DOUBLE) + 0.2
    if kind == "grid":
        check_slopes(solver(debias, lambda _: tot.Grid((9, 12))), members, weights, EPS)
    elif kind == "points":
        points = torch.cartesian_prod(*map(torch.arange, (2, 3))) + 0.3 * torch.rand(6, 2, **DOUBLE)
        check_slopes(solver(debias, tot.Points), members, weights, EPS, points)
    else:
        cost = {
            "symmetric": line(6) + 0.1,
            "asymmetric": line(6) + 0.5 * torch.rand(6, 6, **DOUBLE),
            "per item": line(6) + 0.5 * torch.rand(2, 6, 6, **DOUBLE),
            "banded": line(6).masked_fill(line(6) > 9, math.inf),
        }[kind]
        check_slopes(solver(debias), members, weights, EPS, cost)


@pytest.mark.parametrize("debias", [True, False])
def test_slopes_where_the_kernel_underflows(debias, backend):
    members = torch.zeros(2, 30, **DOUBLE)
    members[0, :4], members[1, -4:] = torch.rand(2, 4, **DOUBLE) + 0.2
    check_slopes(solver(debias), members, WEIGHTS[:2], EPS / 2, line(30))


@pytest.mark.parametrize("debias", [True, False])
def test_one_sided_slopes_at_an_empty_bin_and_a_weight_of_zero(debias, backend):
    members, weights = torch.cat([PAIR, histograms(1, 5)]), torch.tensor([0.3, 0.7, 0], **DOUBLE)
    probe, call = torch.randn(5, **DOUBLE), solver(debias)
    inputs = [members.clone().requires_grad_(), weights.clone().requires_grad_()]
    value = call(*inputs, EPS, line(5)) @ probe
    for index, (gradient, place) in enumerate(zip(torch.autograd.grad(value, inputs), [(0, 3), 2])):
        moved = [members.clone(), weights.clone()]
        moved[index][place] = 1e-7
        assert_close(gradient[place], (call(*moved, EPS, line(5)) @ probe - value) / 1e-7, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("eps", [1e-3, 0.2, 1.0])
def test_slopes_stay_moderate_where_bins_are_about_to_fill(eps):
    members = torch.eye(6, **DOUBLE)[[4, 4]].requires_grad_()
    found = tot.barycenter(members, tot.Points(2 * torch.rand(6, 2, **DOUBLE)), eps=eps)
    assert torch.autograd.grad(found @ torch.rand(6, **DOUBLE), members)[0].abs().max() < 10


def test_vmap_of_grad_is_a_loop(backend):
    members, eps, probe = histograms(2, 3, 6), torch.tensor([0.6, 0.9], **DOUBLE), torch.randn(6, **DOUBLE)
    slopes = torch.func.grad(lambda *inputs: solver()(*inputs) @ probe, argnums=(0, 1, 2, 3))
    together = torch.vmap(slopes, (0, None, 0, None))(members, WEIGHTS, eps, line(6))
    for item in range(2):
        inputs = [t.clone().requires_grad_() for t in (members[item], WEIGHTS, eps[item], line(6))]
        alone = torch.autograd.grad(solver()(*inputs) @ probe, inputs)
        assert_close([gradient[item] for gradient in together], list(alone), atol=1e-8, rtol=0)


def test_jacrev_of_a_batch_that_shares_its_cost():
    members = histograms(2, 3, 6)

    def call(cost):
        return solver()(members, WEIGHTS, EPS, cost)

    assert_close(torch.func.jacrev(call)(line(6)), torch.autograd.functional.jacobian(call, line(6)))


def test_compile_and_autocast_change_nothing():
    members, points = histograms(3, 6).float().requires_grad_(), 2 * torch.rand(6, 2)

    def loss(members):
        return tot.barycenter(members, tot.Points(points), eps=0.5).square().sum()

    def results(function):
        value = function(members)
        return value, torch.autograd.grad(value, members)

    expected = results(loss)
    assert expected[0].dtype == torch.float32
    assert_close(results(torch.compile(loss, backend="aot_eager")), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(results(loss), expected)


def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_iterations():
    def kept(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: sizes.append(tensor.numel()), lambda _: None):
            tot.barycenter(PAIR.clone().requires_grad_(), tot.Grid(5), eps=1, tol=0, max_iter=iterations)
        return sum(sizes)

    assert 0 < kept(3) == kept(300)


def test_other_derivatives_are_refused():
    members = PAIR.clone().requires_grad_()
    (slope,) = torch.autograd.grad(tot.barycenter(members, tot.Grid(5), eps=1)[2], members, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        slope.square().sum().backward()
    with pytest.raises(RuntimeError, match="no forward-mode"):
        torch.func.jvp(lambda members: tot.barycenter(members, tot.Grid(5), eps=1), (PAIR,), (PAIR,))


def test_an_inexact_gradient_is_reported():
    members, cost = PAIR.clone().requires_grad_(), line(5).masked_fill(line(5) > 1, math.inf)
    found = tot.barycenter(members, cost, eps=1, debias=False, tol=0.9)
    with pytest.warns(tot.ConvergenceWarning, match="gradient is inexact"):
        found[2].backward()


def gradients(members, cost, probe, eps, **options):
    """In the histograms, the weights and the cost."""
    inputs = [tensor.clone().requires_grad_() for tensor in (members, WEIGHTS.to(members.dtype), cost)]
    found = tot.barycenter(inputs[0], inputs[2], eps=eps, weights=inputs[1], on_failure="raise", **options)
    return torch.autograd.grad(found @ probe.to(found.dtype), inputs)


def assert_within_a_percent(found, expected):
    for own, exact in zip(found, expected, strict=True):
        assert (own - exact).norm() <= 0.01 * exact.norm()


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("tol", [0.3, 1e-2])
def test_a_loose_tol_leaves_the_gradient_right(tol, debias, backend):
    given = histograms(3, 36), tot.Grid((6, 6)).dense(**DOUBLE), torch.randn(36), 0.7
    assert_within_a_percent(gradients(*given, debias=debias, tol=tol), gradients(*given, debias=debias, tol=1e-12))


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("eps", [1e2, 1e6])
def test_a_cost_that_is_small_against_eps_leaves_the_gradient_right(eps, debias, backend):
    members, cost, probe = (histograms(3, 8) + 0.125) / 2, line(8).sqrt(), torch.randn(8, **DOUBLE)
    found = gradients(members.float(), cost.float(), probe, eps, debias=debias)
    assert_within_a_percent(found, gradients(members, cost, probe, eps, debias=debias))
    if debias and eps == 1e6:
        # The distance tends to the energy distance, whose barycentre is the mixture.
        centred = probe - (members @ probe)[:, None]
        assert_within_a_percent(found[:2], [WEIGHTS[:, None] * centred, members @ probe - WEIGHTS @ members @ probe])


def test_a_wide_kernel_on_a_large_grid_has_the_gradient_of_its_mean(backend):
    """Under a squared distance, the barycentre's mean is the mean of the members' means, away from the edges."""
    cells = torch.cartesian_prod(torch.arange(32.0), torch.arange(32.0))
    centres, weights = torch.tensor([[13.0, 14], [18, 17], [15, 18]]), WEIGHTS.float().requires_grad_()
    members = (-torch.cdist(centres, cells).square() / 12).softmax(1)
    found = tot.barycenter(members, tot.Grid((32, 32)), eps=16, weights=weights, on_failure="raise")
    slopes = torch.autograd.grad(found @ cells[:, 0], weights)
    assert_within_a_percent(slopes, [centres[:, 0] - weights @ centres[:, 0]])


def test_a_tight_tol_gives_a_wide_kernel_the_slope_of_the_exact_minimiser(backend):
    members, probe = histograms(3, 25).float().requires_grad_(), torch.randn(25, **DOUBLE)
    direction = torch.randn(3, 25, **DOUBLE) * members.detach()
    ahead, behind = (
        tot.barycenter(members.detach() + step * direction, tot.Grid((5, 5)), eps=4, normalize=True, tol=1e-12) @ probe
        for step in (1e-5, -1e-5)
    )
    found = tot.barycenter(members, tot.Grid((5, 5)), eps=4, tol=1e-10)
    (gradient,) = torch.autograd.grad(found @ probe.float(), members)
    assert abs((gradient * direction).sum() - (ahead - behind) / 2e-5) <= 0.01 * (gradient * direction).norm()


@pytest.mark.parametrize("kind", ["grid", "per item"])
def test_finite_differences_through_a_deconvolution(kind, backend, monkeypatch):
    """The items differ in their empty bins, and the sweeps without a deconvolution get no time to step in."""
    monkeypatch.setattr("torch_tot._gradients.barycenter._SWEEPS_BEFORE_FACTORING", 1)
    monkeypatch.setattr("torch_tot._gradients.barycenter.AdjointSystem._factor", None)
    cost, eps = (tot.Grid((9, 12)), 1.7) if kind == "grid" else (torch.stack([line(9), 0.9 * line(9)]), 3.5)
    members = histograms(2, 3, 108 if kind == "grid" else 9)
    check_slopes(lambda members: solver()(members, WEIGHTS, eps, cost), members)


@pytest.mark.parametrize("seed", [6011, 6075, 6191])
def test_nearly_separate_blocks_leave_the_gradient_right(seed):
    case = draw(seed)
    probe, found = torch.randn(len(case.matrix)), []
    for dtype, tol in ((torch.float32, None), (torch.float64, 1e-11)):
        members = case.histograms.detach().to(dtype).requires_grad_()
        result = replace(case, histograms=members).solve(tol=tol, normalize=True)
        found.append(torch.autograd.grad(result, members, probe.to(dtype))[0] * case.histograms.sqrt())
    assert_within_a_percent(found[:1], found[1:])


def test_terms_that_are_too_many_to_keep_give_the_same_gradient(backend, monkeypatch):
    members, probe = torch.zeros(2, 11, 30, **DOUBLE), torch.randn(330, **DOUBLE)
    members[0, :, :3], members[1, :, -3:] = torch.rand(2, 11, 3, **DOUBLE) + 0.2
    members = members.flatten(1).requires_grad_()

    def gradient():
        found = tot.barycenter(members, tot.Grid((11, 30)), eps=0.8, normalize=True, tol=1e-7, on_failure="raise")
        return torch.autograd.grad(found @ probe, members)

    expected = gradient()
    monkeypatch.setattr(tot.limits, "work_entries", 100_000)
    assert_close(gradient(), expected, atol=1e-6, rtol=1e-4)

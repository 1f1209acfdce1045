"""The back ends' outputs and their gradients, against autograd through a plain Sinkhorn loop in float64."""

import math

import pytest
import torch

import torch_tot as tot

EPS = 0.4
BACKENDS = pytest.mark.parametrize("backend", ["auto", "torch"])
PRECISIONS = pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float32, 2e-3), (torch.float64, 1e-6)])


def along(vector, axis, axes):
    return vector.reshape(*vector.shape[:-1], *[1] * axis, -1, *[1] * (axes - axis - 1))


def looped_log_plan(cost, weights, eps, sweeps=60, rho=math.inf):
    axes = len(weights)
    if rho == math.inf:
        weights = [p / p.sum(-1, keepdim=True) for p in weights]
    logs = [along(p.log(), axis, axes) for axis, p in enumerate(weights)]
    logits, potentials = sum(logs) - cost / eps, [0] * axes
    for _ in range(sweeps):
        for axis in range(axes):
            others = [k - axes for k in range(axes) if k != axis]
            rest = logits + sum(h for k, h in enumerate(potentials) if k != axis)
            potentials[axis] = (logs[axis] - rest.logsumexp(others, keepdim=True)) / (1 + eps / rho)
    return logits + sum(potentials)


OUTPUTS = {
    "plan": (lambda solution: solution.plan(), lambda logs, cost, axes: logs.exp()),
    "log_plan": (lambda solution: solution.log_plan(), lambda logs, cost, axes: logs),
    "transport_cost": (lambda s: s.transport_cost, lambda logs, cost, axes: (logs.exp() * cost).flatten(-axes).sum(-1)),
    "one marginal": (lambda s: s.marginal(0), lambda logs, cost, axes: logs.exp().flatten(1 - axes).sum(-1)),
    "a logarithm": (lambda s: s.log_marginal(0), lambda logs, cost, axes: logs.flatten(1 - axes).logsumexp(-1)),
    "two marginals": (lambda s: s.marginal(0, 1), lambda logs, cost, axes: logs.exp().sum(-1)),
    "their logarithm": (lambda s: s.log_marginal(0, 1), lambda logs, cost, axes: logs.logsumexp(-1)),
}


def assert_near(found, right, accuracy, batch=0):
    """Item by item, so that no wrong item hides among the others."""
    gaps, sizes = (t.abs().reshape(*right.shape[:batch], -1).amax(-1) for t in (found - right, right))
    assert (gaps <= accuracy * sizes + 1e-12).all(), (gaps / sizes).max()


def compare(output, numbers, sizes, dtype, accuracy, *, build=None, dense=None, batch=(), sweeps=60, **options):
    """The output, and its gradients in the cost's `numbers`, the weights and, without `rho`, eps."""
    weights = [(torch.randn(*batch, size) / 2).softmax(-1) for size in sizes]
    inputs = [numbers, *weights, torch.tensor(EPS)]
    given, exact = ([t.to(kind, copy=True).requires_grad_() for t in inputs] for kind in (dtype, torch.float64))
    eps = EPS if options else given[-1]
    solution = tot.solve(build(given[0]) if build else given[0], given[1:-1], eps=eps, **options)
    cost = dense(exact[0]) if dense else exact[0]
    found = OUTPUTS[output][0](solution)
    right = OUTPUTS[output][1](looped_log_plan(cost, exact[1:-1], exact[-1], sweeps, **options), cost, len(sizes))
    assert found.dtype == dtype
    assert_near(found, right, accuracy)
    upstream, wanted = torch.randn_like(right), slice(-1 if options else None)
    gradients = torch.autograd.grad(found, given[wanted], upstream.to(dtype), materialize_grads=True)
    for own, other in zip(gradients, torch.autograd.grad(right, exact[wanted], upstream, materialize_grads=True)):
        assert_near(own, other, accuracy)


@BACKENDS
@PRECISIONS
@pytest.mark.parametrize("output", ["plan", "log_plan", "transport_cost", "one marginal", "a logarithm"])
@pytest.mark.parametrize(("own", "batch"), [((), ()), ((11,), (11,)), ((), (3,))])
def test_small_matrices(output, own, batch, dtype, accuracy, backend):
    with tot.backend(backend):
        compare(output, 5 + torch.rand(*own, 9, 7), (9, 7), dtype, accuracy, batch=batch)


@BACKENDS
@pytest.mark.parametrize("output", ["plan", "log_plan", "transport_cost"])
@pytest.mark.parametrize("sizes", [(130, 140), (4, 3, 5)])
def test_large_matrices_and_tensors(output, sizes, backend):
    with tot.backend(backend):
        compare(output, torch.rand(2, *sizes), sizes, torch.float32, 2e-3, batch=(2,))


@PRECISIONS
def test_a_matrix_too_large_to_factor(dtype, accuracy):
    compare("plan", torch.rand(700, 750), (700, 750), dtype, accuracy, sweeps=5)


@PRECISIONS
@pytest.mark.parametrize("output", ["two marginals", "their logarithm"])
def test_sums_of_a_tensor(output, dtype, accuracy):
    compare(output, torch.rand(4, 3, 5), (4, 3, 5), dtype, accuracy)


@BACKENDS
@pytest.mark.parametrize("output", ["plan", "one marginal"])
@pytest.mark.parametrize("sizes", [(9, 7), (4, 3, 5)])
def test_unequal_mass(output, sizes, backend):
    with tot.backend(backend):
        compare(output, 2 + torch.rand(3, *sizes), sizes, torch.float64, 1e-6, batch=(3,), rho=0.7)


@BACKENDS
@PRECISIONS
@pytest.mark.parametrize("output", ["plan", "log_plan", "transport_cost"])
def test_points(output, dtype, accuracy, backend):
    def dense(points):
        return (points[:9, None] - points[9:]).square().sum(-1)

    def build(points):
        return tot.Points(points[:9], points[9:])

    with tot.backend(backend):
        compare(output, torch.rand(16, 2), (9, 7), dtype, accuracy, build=build, dense=dense)


@pytest.mark.parametrize("work_entries", [2**27, 2**20])
def test_clouds_by_tiles_whether_or_not_all_are_kept(work_entries, monkeypatch):
    def dense(points):
        return (points[:1100, None] - points[1100:]).square().sum(-1)

    def build(points):
        return tot.Points(points[:1100], points[1100:])

    monkeypatch.setattr(tot.limits, "work_entries", work_entries)
    points = torch.rand(2100, 1)
    compare("transport_cost", points, (1100, 1000), torch.float32, 2e-3, build=build, dense=dense, sweeps=6)
    weights = [torch.randn(size).softmax(0) for size in (1100, 1000)]
    solution = tot.solve(build(points), weights, eps=EPS)
    assert_near(solution.marginal(0), weights[0], 2e-3)
    assert_near(solution.log_marginal(1), weights[1].log(), 2e-3)


def test_the_slope_in_eps_on_a_long_line():
    """Between two Gaussians of variance `v` the plan is Gaussian, and its KL term is `-log(1 - correlation²)/2`."""
    cells, variance, eps = torch.arange(4000.0).double(), 250.0**2, torch.tensor(2e4).double().requires_grad_()
    weights = [(-(cells - centre).square() / (2 * variance)).softmax(0) for centre in (1600, 2400)]
    with tot.backend("torch"):
        tot.solve(tot.Grid(4000), weights, eps=eps, tol=1e-6).value.backward()
    correlation = math.hypot(1, 2e4 / (4 * variance)) - 2e4 / (4 * variance)
    assert eps.grad.item() == pytest.approx(-math.log(1 - correlation**2) / 2, rel=1e-4)


@BACKENDS
@pytest.mark.parametrize("output", ["plan", "log_plan"])
def test_an_item_of_nearly_separate_blocks_among_ordinary_ones(output, backend):
    """Between uniform pairs the plan's corner is `sigmoid(-gap/2)/2`, and it moves with half of either weight."""
    gaps = torch.tensor([1.0, 0.5, 36.0, 2.0, 24.0], dtype=torch.float64, requires_grad=True)
    corners = torch.nn.functional.logsigmoid(-gaps / 2) - math.log(2)
    (right,) = torch.autograd.grad((corners if output == "log_plan" else corners.exp()).sum(), gaps)
    cost = (gaps.detach().float()[:, None, None] / 2 * (1 - torch.eye(2))).requires_grad_()
    weights = torch.full((5, 2), 0.5, requires_grad=True)
    with tot.backend(backend):
        found = OUTPUTS[output][0](tot.solve(cost, [weights, None], eps=1.0))
        in_cost, in_weights = torch.autograd.grad(found[:, 0, 1].sum(), [cost, weights])
    assert_near(in_cost[:, 0, 1], right, 1e-3, batch=1)
    if output == "plan":
        assert_near(in_weights[[0, 1, 3, 4]], torch.tensor([0.25, -0.25]).expand(4, 2), 1e-3, batch=1)


@BACKENDS
def test_empty_bins_and_forbidden_pairs_pass_no_gradient(backend):
    cost, weights, upstream = torch.rand(6, 5), torch.tensor([0.2, 0.0, 0.3, 0.1, 0.2, 0.2]), torch.randn(6, 5)
    cost[2, 3], cost[1] = math.inf, -1e30
    kept = weights > 0
    exact = cost[kept].double().clamp(max=1e3).requires_grad_()
    logs = looped_log_plan(exact, [weights[kept].double(), torch.ones(5).double()], EPS)
    (right,) = torch.autograd.grad(logs, exact, (upstream[kept] * (exact < 1e3)).double())
    with tot.backend(backend):
        found = tot.solve(cost.requires_grad_(), [weights, None], eps=EPS).log_plan()
        (gradient,) = torch.autograd.grad(found, cost, upstream)
    assert found[1].isneginf().all() and found[2, 3].isneginf() and found.isfinite().sum() == 24
    assert not gradient[1].any() and gradient[2, 3] == 0
    assert_near(gradient[kept], right, 2e-3)

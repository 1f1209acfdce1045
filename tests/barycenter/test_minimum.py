"""The barycentre is the minimiser of its objective."""

import math

import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torch_tot as tot

pytestmark = pytest.mark.usefixtures("backend")

DOUBLE = {"dtype": torch.float64}
PAIR = torch.tensor([[0.6, 0.3, 0.1, 0, 0], [0, 0, 0.1, 0.3, 0.6]], **DOUBLE)
WEIGHTS = torch.tensor([0.2, 0.5, 0.3], **DOUBLE)


def histograms(*shape):
    """About a third of the bins are empty."""
    masses = (torch.rand(*shape, **DOUBLE) - 0.3).clamp(min=0)
    masses[..., 2] += 0.1
    return masses / masses.sum(-1, keepdim=True)


def line(bins):
    return tot.Grid(bins).dense(**DOUBLE)


def ring(bins):
    return line(bins).sqrt().minimum(bins - line(bins).sqrt()) ** 2


COSTS = {
    "grid": lambda: tot.Grid((2, 3), spacing=(1.0, 0.7)),
    "periodic": lambda: tot.Grid((2, 3), periodic=True),
    "manhattan": lambda: tot.Grid((3, 2), power=1),
    "points": lambda: tot.Points(2 * torch.rand(6, 2, **DOUBLE)),
    "ring": lambda: ring(6),
    "asymmetric": lambda: line(6) + 0.5 * torch.rand(6, 6, **DOUBLE),
    "shifted": lambda: line(6) + 1e3 + 3 * torch.rand(6, **DOUBLE),
    "banded": lambda: line(6).masked_fill(line(6) > 9, math.inf),
}


def objective(b, members, cost, eps, debias):
    b = b.unsqueeze(-2)
    options = {"eps": eps, "tol": 1e-11, "on_failure": "raise"}
    with tot.backend("auto"):
        if debias:
            return tot.distance(b, members, cost, **options) @ WEIGHTS
        return tot.solve(cost, [b, members], **options).entropic_value @ WEIGHTS


@pytest.mark.parametrize(
    ("debias", "expected"),
    [(True, [0, 0.03526, 0.27594, 0.59590, 0.09290]), (False, [0.00860, 0.08780, 0.28617, 0.41475, 0.20269])],
)
def test_known_values(debias, expected):
    found = tot.barycenter(PAIR, tot.Grid(5), eps=1, weights=[1, 3], debias=debias)
    assert_close(found, torch.tensor(expected, **DOUBLE), atol=1e-4, rtol=0)


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("name", COSTS)
def test_no_step_along_the_simplex_lowers_the_objective(name, debias):
    members, cost = histograms(3, 6), COSTS[name]()
    found = tot.barycenter(members, cost, eps=0.7, weights=WEIGHTS, debias=debias, on_failure="raise")
    ends = torch.cat([torch.eye(6, **DOUBLE), histograms(4, 6)])
    steps = torch.cat([torch.lerp(found, ends, share) for share in (1e-4, 1e-2)])
    values = objective(torch.cat([found[None], steps]), members, cost, 0.7, debias)
    assert values[1:].min() >= values[0] - 1e-10


@pytest.mark.parametrize(("name", "debias"), [("grid", True), ("asymmetric", True), ("asymmetric", False)])
def test_against_a_direct_minimisation(name, debias):
    members, cost = histograms(3, 6), COSTS[name]()

    def value_and_slope(roots):
        roots = torch.tensor(roots, requires_grad=True)
        value = objective(roots**2 / roots.dot(roots), members, cost, 1.0, debias)
        return value.item(), torch.autograd.grad(value, roots)[0].numpy()

    roots = torch.tensor(scipy.optimize.minimize(value_and_slope, [0.4] * 6, jac=True, tol=1e-7).x)
    found = tot.barycenter(members, cost, eps=1.0, weights=WEIGHTS, debias=debias)
    assert_close(found, roots**2 / roots.dot(roots), atol=1e-5, rtol=0)


@pytest.mark.parametrize("eps", [1e-3, 0.3, 1.0])
def test_equal_histograms_are_their_own_barycentre(eps):
    one = histograms(12)
    assert_close(tot.barycenter(one.expand(3, -1), tot.Grid((3, 4)), eps=eps), one, atol=1e-7, rtol=0)


@pytest.mark.parametrize("debias", [True, False])
def test_a_small_eps_gives_the_translate_in_between(debias):
    members = torch.zeros(2, 21, **DOUBLE)
    members[0, :3] = members[1, -3:] = PAIR[0, :3]
    found = tot.barycenter(members, tot.Grid(21), eps=1e-3, debias=debias, on_failure="raise")
    assert_close(found, members[0].roll(9), atol=1e-6, rtol=0)


def test_a_wide_kernel_reaches_the_default_tolerance():
    members = histograms(3, 20)
    found = tot.barycenter(members, tot.Grid(20), eps=30.0, weights=WEIGHTS, on_failure="raise")
    steps = torch.lerp(found, torch.eye(20, **DOUBLE), 1e-3)
    values = objective(torch.cat([found[None], steps]), members, tot.Grid(20), 30.0, True)
    assert values[1:].min() >= values[0] - 1e-9


@pytest.mark.parametrize(("shape", "eps"), [((9, 13), 0.8), ((3, 5, 7), 0.8), ((2, 60), 0.2)])
def test_a_grid_is_its_matrix(shape, eps):
    members, grid = histograms(2, math.prod(shape)), tot.Grid(shape)
    members[0, 20:] = 0
    options = {"eps": eps, "normalize": True, "tol": 1e-6}
    found = tot.barycenter(members, grid, **options)
    with tot.backend("auto"):
        assert_close(found, tot.barycenter(members, grid.dense(**DOUBLE), **options), atol=1e-5, rtol=0)


def test_a_ring_takes_the_short_way_round():
    found = tot.barycenter(torch.eye(12, **DOUBLE)[[1, 9]], ring(12), eps=0.3)
    assert_close(found, torch.eye(12, **DOUBLE)[11], atol=1e-6, rtol=0)


def test_a_member_of_weight_zero_is_left_out_even_if_it_cannot_be_reached():
    cost = line(5).masked_fill(line(5) > 1, math.inf)
    found = tot.barycenter(PAIR, cost, eps=0.5, weights=[1, 0], on_failure="raise")
    assert_close(found, PAIR[0], atol=1e-7, rtol=0)


def test_batches_broadcast():
    members, weights = histograms(2, 1, 3, 6), torch.rand(2, 3, **DOUBLE)
    costs = torch.stack([line(6), COSTS["asymmetric"]()])
    found = tot.barycenter(members, costs, eps=0.7, weights=weights)
    for i, j in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        alone = tot.barycenter(members[i, 0], costs[j], eps=0.7, weights=weights[j])
        assert_close(found[i, j], alone, atol=1e-8, rtol=0)
    assert tot.barycenter(members[:0], costs, eps=0.7).shape == (0, 2, 6)


def test_without_float64(monkeypatch):
    members = histograms(3, 12)
    expected = tot.barycenter(members, tot.Grid((3, 4)), eps=0.5)
    monkeypatch.setattr("torch_tot._base.tensors.WITHOUT_FLOAT64", {"cpu"})
    single = members.float().requires_grad_()
    found = tot.barycenter(single, tot.Grid((3, 4)), eps=0.5, on_failure="raise")
    assert_close(found, expected.float(), atol=1e-3, rtol=0)
    assert torch.autograd.grad(found[5], single)[0].isfinite().all()

"""Grids that are large enough for windows, running sums, coarser levels and tiles, against sums over all pairs."""

import math

import pytest
import torch

import torch_tot as tot
from tests.known import as_solved

# Shape, power, periodic and eps.
GRIDS = {
    "image": ((40, 35), 2, False, 1.0),
    "wide blur": ((36, 33), 2, False, 60.0),
    "torus": ((34, 37), 2, True, 1.0),
    "manhattan cylinder": ((35, 36), 1, (False, True), 0.5),
    "volume": ((3, 40, 9), 1.5, (False, True, False), 0.7),
    "five axes": ((3, 1, 4, 2, 9), 2, False, 0.5),
    "line": ((1100,), 2, False, 30.0),
    "steep line": ((210,), 4, False, 1e3),
    "concave circle": ((201,), 0.5, True, 0.1),
    "spectrum": ((1101,), 1, False, 2.0),
    "odd circle": ((333,), 1, True, 1.0),
    "blurred circle": ((334,), 1, True, 300.0),
}


def cells_of(shape):
    return torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1).reshape(-1, len(shape)).double()


def matrix_of(shape, power, periodic):
    cells = cells_of(shape)
    offsets = (cells[:, None] - cells).abs()
    return (
        torch.where(torch.tensor(periodic), offsets.minimum(torch.tensor(shape) - offsets), offsets).pow(power).sum(-1)
    )


def blobs(shape, *centres):
    places = cells_of(shape) / torch.tensor(shape)
    return torch.stack([(places - centre).square().sum(-1) / -0.01 for centre in centres]).logsumexp(0).softmax(0)


def histograms(shape):
    """A batch of two: far blobs, and sparse noise against a mixture that lacks its first third."""
    cells = math.prod(shape)
    sparse, cut = torch.rand(cells).double() * (torch.rand(cells) < 0.2), blobs(shape, 0.4, 0.9)
    cut[: cells // 3] = 0
    return torch.stack([blobs(shape, 0.1), sparse / sparse.sum()]), torch.stack([blobs(shape, 0.7), cut / cut.sum()])


def fitted(matrix, weights, potentials, eps):
    """The potentials that fit the other side to these."""
    return -eps * ((potentials[:, None] - matrix) / eps + weights.log()[:, None]).logsumexp(-1)


def true_error(matrix, p, q, f, g, eps):
    sides = (p, f, fitted(matrix, q, g, eps)), (q, g, fitted(matrix, p, f, eps))
    return sum((weights * ((own - fit) / eps).expm1().abs()).sum(-1) for weights, own, fit in sides)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", GRIDS)
def test_the_error_is_true_and_empty_cells_get_their_potentials(name, dtype):
    shape, power, periodic, eps = GRIDS[name]
    p, q = (weights.to(dtype).requires_grad_() for weights in histograms(shape))
    with tot.backend("compiled"):
        solution = tot.solve(tot.Grid(shape, power, periodic=periodic), [p, q], eps=eps, on_failure="raise")
    f, g = (eps * as_solved(solution).duals.potentials).unbind(1)
    p, q = (weights.double() / weights.double().sum(-1, keepdim=True) for weights in (p, q))
    matrix, is_single = matrix_of(shape, power, periodic), dtype == torch.float32
    error = true_error(matrix, p, q, f, g, eps)
    assert (error <= solution.error * (1 + 1e-6)).all() and (error >= solution.error - 2e-6).all()
    atol = eps * (1e-5 if is_single else 1e-10)
    torch.testing.assert_close(f[p == 0], fitted(matrix, q, g, eps)[p == 0], atol=atol, rtol=0)
    torch.testing.assert_close(g[q == 0], fitted(matrix, p, f, eps)[q == 0], atol=atol, rtol=0)
    torch.testing.assert_close(solution.value, (f * p + g * q).sum(-1).to(dtype))


@pytest.mark.parametrize("name", ["torus", "volume", "line", "spectrum", "concave circle"])
def test_the_transport_cost_and_the_slope_in_eps_are_those_of_the_plan(name):
    shape, power, periodic, eps = GRIDS[name]
    p, q = (weights.requires_grad_() for weights in histograms(shape))
    eps = torch.tensor(eps, dtype=torch.float64, requires_grad=True)
    solution = tot.solve(tot.Grid(shape, power, periodic=periodic), [p, q], eps=eps)
    matrix, (f, g) = matrix_of(shape, power, periodic), solution.potentials
    plan = ((f[:, :, None] + g[:, None] - matrix) / eps + p.log()[:, :, None] + q.log()[:, None]).exp()
    paid = (plan * matrix).sum((1, 2))
    torch.testing.assert_close(solution.transport_cost, paid, atol=0, rtol=1e-9)
    (slope,) = torch.autograd.grad(solution.value.sum(), eps)
    torch.testing.assert_close(slope, (solution.value - paid).sum() / eps, atol=1e-5, rtol=0)


@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_a_solve_that_is_cut_short_ends_on_the_grid_itself(max_iter):
    shape, power, periodic, eps = GRIDS["wide blur"]
    p, q = histograms(shape)
    solution = tot.solve(tot.Grid(shape), [p, q], eps=eps, tol=0, max_iter=max_iter)
    error = true_error(matrix_of(shape, power, periodic), p, q, *solution.potentials, eps)
    torch.testing.assert_close(solution.error, error)


@pytest.mark.parametrize("power", [1, 2])
def test_a_long_line_gives_the_price_of_a_shift(power):
    """Moving a histogram along a line adds a constant to the value: at power 1, once it has moved clear of itself."""
    cells, width, eps = 30_000, 4000, 30.0**power
    bump = torch.rand(width).double() + torch.linspace(0, 3, width).sin()
    p, near, far = (torch.nn.functional.pad(bump, (start, cells - width - start)) for start in (0, 5000, 25_000))
    values = tot.solve(tot.Grid(cells, power), [p, torch.stack([near, far])], eps=eps, normalize=True, tol=1e-6).value
    assert float(values[1] - values[0]) == pytest.approx(25_000**power - 5000**power, rel=1e-9)


def test_pytorch_sweeps_a_long_line_as_the_core_does():
    p, q = (weights[0] for weights in histograms((2100,)))
    with tot.backend("torch"):
        found = tot.solve(tot.Grid(2100), [p, q], eps=1e5, tol=1e-7)
    torch.testing.assert_close(found.value, tot.solve(tot.Grid(2100), [p, q], eps=1e5).value)


@pytest.mark.parametrize("shape", [(70, 60), (5000,)])
def test_threads_change_no_digit(shape):
    p, q = (weights[0] for weights in histograms(shape))
    before, found = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(tot.solve(tot.Grid(shape), [p, q], eps=100.0, tol=1e-4).potentials[0])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*found)


@pytest.mark.parametrize("shape", [(3, 3), (300,)])
def test_point_masses_converge_at_any_eps(shape):
    corners = torch.eye(math.prod(shape), dtype=torch.float64)[[0, -1]]
    solution = tot.solve(tot.Grid(shape), corners.unbind(), eps=1e-12)
    assert solution.converged and solution.value == sum((side - 1) ** 2 for side in shape)


@pytest.mark.parametrize("name", ["torus", "odd circle", "steep line"])
def test_unequal_mass_on_a_grid_is_that_on_its_matrix(name):
    shape, power, periodic, eps = GRIDS[name]
    p, q = histograms(shape)
    costs = tot.Grid(shape, power, periodic=periodic), matrix_of(shape, power, periodic)
    torch.testing.assert_close(*(tot.solve(cost, [p, 2 * q], eps=eps, rho=200 * eps).value for cost in costs))


def test_the_best_matching_on_a_grid_is_that_on_its_matrix():
    shape = (18, 34)
    P, Q = (torch.stack([blobs(shape, *torch.rand(2)) for _ in range(3)]).requires_grad_() for _ in range(2))
    values = [tot.set_distance(P, Q, cost, eps=2.0) for cost in (tot.Grid(shape), matrix_of(shape, 2, False))]
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(P * torch.autograd.grad(value, P)[0] for value in values), atol=1e-6, rtol=0)


def test_costs_that_overflow_forbid_their_moves():
    grid, p = tot.Grid(600, power=400), torch.zeros(600).double()
    p[:2] = 0.5
    assert tot.solve(grid, [p, p.roll(1)], eps=1.0, tol=1e-6).transport_cost == pytest.approx(1, abs=1e-5)
    with pytest.raises(ValueError, match="forbids"):
        tot.solve(grid, [p, p.roll(50)], eps=1.0)


@pytest.mark.parametrize("periodic", [True, (True, False)])
def test_the_matrix_of_a_periodic_grid(periodic):
    grid = tot.Grid((4, 5), 1.5, periodic=periodic)
    torch.testing.assert_close(grid.dense(dtype=torch.float64), matrix_of((4, 5), 1.5, periodic))
    assert repr(grid).endswith(f"periodic={periodic})") and grid != tot.Grid((4, 5), 1.5)


def test_point_masses_far_apart_on_a_long_line_meet_the_default_tolerance():
    first, second = torch.eye(1500, dtype=torch.float64)[[3, 1400]]
    solution = tot.solve(tot.Grid(1500), [first, second], eps=0.01)
    assert solution.converged and solution.value == pytest.approx(1397**2, abs=1e-8)

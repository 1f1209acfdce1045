"""`eps=0` on lines and circles: the closed forms against their own potentials, the simplex and POT."""

import ot
import pytest
import torch
from scipy.stats import wasserstein_distance

import torch_tot as tot
from tests import oracle
from tests.known import close
from tests.solvers.test_simplex import check_proof, weights

each_axis = pytest.mark.parametrize("periodic", [False, True])


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(
        "torch_tot._backends.scipy.backend.ScipyBackend.optima", lambda *_: pytest.fail("A matrix was built.")
    )


def bump(size, centre, width, dtype=torch.float64):
    """Its tails fall through every order of magnitude, and then to 0."""
    return (-(((torch.arange(size, dtype=dtype) - centre) / width) ** 2) / 2).softmax(0)


@each_axis
@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
@pytest.mark.parametrize("kind", ["counts", "random", "peaked"])
def test_the_potentials_prove_the_plan(no_matrix, periodic, power, kind):
    for size in 2, 3, 4, 5, 8, 13, 40, 150:
        grid = tot.Grid(size, power, spacing=1 / size, periodic=periodic)
        first, cost = weights(kind, size), grid.dense(dtype=torch.float64)
        for second in weights(kind, size), weights("uniform", size), first.roll(size // 3), first:
            check_proof(tot.solve(grid, [first, second], eps=0), cost, [first, second])


@each_axis
@pytest.mark.parametrize("power", [0.5, 1, 2, 8, 30])
def test_against_the_matrix(periodic, power):
    grid = tot.Grid((1, 30), power, periodic=periodic)
    first = torch.stack([torch.eye(30)[0].double(), bump(30, 3, 1), bump(30, 14, 0.5), weights("counts", 30)])
    marginals = [first[:, None], first.flip(-1)]
    found, expected = (tot.solve(cost, marginals, eps=0).value for cost in (grid, grid.dense(dtype=torch.float64)))
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=0)


@each_axis
@pytest.mark.parametrize("power", [1, 2])
def test_a_long_axis_against_pot(no_matrix, periodic, power):
    size = 100_000 if power == 1 or not periodic else 3000
    marginals = [weights("random", size).lerp(bump(size, centre * size, size / 50), 0.5) for centre in (0.1, 0.8)]
    cells, peer = torch.arange(size).double().numpy() / size, ot.wasserstein_circle if periodic else ot.wasserstein_1d
    expected = peer(cells, cells, *(p.numpy() for p in marginals), p=power).item()
    solution = tot.solve(tot.Grid(size, power, 1 / size, periodic=periodic), marginals, eps=0)
    assert solution.converged
    assert solution.transport_cost.item() == pytest.approx(expected, rel=1e-4 if periodic else 1e-10)
    close(sum(f @ p for f, p in zip(solution.potentials, marginals)), solution.value, 1e-12)
    close(solution.marginal(1), marginals[1], 1e-15)


@each_axis
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [30, 2000, 6000])
def test_a_shifted_bump_on_a_long_axis(no_matrix, periodic, dtype, width):
    first, second = (bump(100_000, centre, width).to(dtype).requires_grad_() for centre in (50_000, 50_010))
    value = tot.solve(tot.Grid(100_000, periodic=periodic), [first, second], eps=0).value
    assert value.item() == pytest.approx(100, rel=1e-4)
    # Moving the first bump by `s` gives the value `(10 - s)²`, give or take the cells' own width.
    (slopes,) = torch.autograd.grad(value, first)
    assert 18.9 <= slopes.double() @ (first.double() - first.double().roll(1)) <= 21.1


@each_axis
def test_gradients_are_finite_differences(no_matrix, periodic):
    def value(*logits):
        return tot.solve(tot.Grid(9, periodic=periodic), [own.softmax(-1) for own in logits], eps=0).value

    assert torch.autograd.gradcheck(value, [torch.randn(2, 9).double().requires_grad_() for _ in range(2)])


@each_axis
def test_equal_histograms_have_no_value_and_no_slope(no_matrix, periodic):
    first = bump(60, 20, 2).requires_grad_()
    value = tot.solve(tot.Grid(60, periodic=periodic), [first, first.detach()], eps=0).value
    assert value == 0
    assert not torch.autograd.grad(value, first)[0].any()


@each_axis
def test_the_rounding_of_weights_is_not_charged_across_a_gap(periodic):
    marginals = torch.zeros(2, 3000)
    marginals[:, [0, 1500, 1501]] = torch.tensor([[0.3, 0.1, 0.6], [0.3, 0.35, 0.35]])
    close(tot.solve(tot.Grid(3000, periodic=periodic), list(marginals), eps=0).value, 0.25, 1e-6)


@each_axis
def test_the_lightest_bins_get_their_mass(no_matrix, periodic):
    marginals = [bump(40, 12, 1.5), bump(40, 22, 1.2)]
    plan = tot.solve(tot.Grid(40, periodic=periodic), marginals, eps=0).plan()
    for axis, marginal in enumerate(marginals):
        torch.testing.assert_close(oracle.marginal(plan, axis), marginal, rtol=1e-12, atol=0)


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("kind", ["uniform", "counts", "peaked"])
@pytest.mark.parametrize("places", ["float64", "float32", "tied"])
def test_the_potentials_prove_the_plan_between_samples(no_matrix, power, kind, places):
    for sizes in (1, 1), (1, 7), (7, 1), (12, 12), (9, 40), (150, 100):
        x, y = (torch.randn(size, 1, dtype=torch.float64) for size in sizes)
        if places != "float64":
            x, y = (own.float().double() if places == "float32" else own.round() for own in (x, y))
        marginals = [weights(kind, size) for size in sizes]
        check_proof(tot.solve(tot.Points(x, y, power=power), marginals, eps=0), (x - y.T).abs() ** power, marginals)


def test_many_samples_against_scipy(no_matrix):
    x, y, marginals = torch.randn(20_000, 1), torch.rand(30_000, 1), [weights("counts", n) for n in (20_000, 30_000)]
    found = tot.solve(tot.Points(x, y, power=1), marginals, eps=0).value
    close(found, wasserstein_distance(x[:, 0], y[:, 0], *marginals), 1e-10)
    moved = (x.double() + 0.25).requires_grad_()
    value = tot.solve(tot.Points(moved, x.double(), power=1), [None, None], eps=0).value
    close(value, 0.25, 1e-12)
    close(torch.autograd.grad(value, moved)[0], torch.full_like(moved, 1 / 20_000), 1e-15)


@pytest.mark.parametrize("power", [1, 2, 2.5])
@pytest.mark.parametrize("batches", [(3, 3), (1, 3), (3, 1)])
def test_gradients_in_samples_and_their_weights_are_finite_differences(no_matrix, power, batches):
    def value(x, y, *logits):
        return tot.solve(tot.Points(x, y, power=power), [own.softmax(-1) for own in logits], eps=0).value

    shapes = (batches[0], 5, 1), (batches[1], 4, 1), (3, 5), (3, 4)
    assert torch.autograd.gradcheck(value, [torch.randn(shape).double().requires_grad_() for shape in shapes])


@pytest.mark.parametrize("far", [1e6, 1e17, 1e200])
@pytest.mark.parametrize("power", [1, 2])
def test_empty_samples_far_out_leave_the_others_their_potentials(no_matrix, far, power):
    x, y = torch.randn(2, 40, 1).double()
    marginals = [torch.cat([torch.zeros(20), weights("random", 20)]) for _ in range(2)]
    for own in x, y:
        own[:8, 0] = far * torch.tensor([-2, -1, 1, 1, 1, 2, 3, 3]).double()
    f, g = tot.solve(tot.Points(x, y, power=power), marginals, eps=0).potentials
    slack = ((x - y.T).abs() ** power - f[:, None] - g)[8:]
    close(slack[:, 20:].amin(1), torch.zeros(32), 1e-12)
    assert slack[:, 8:].min() > -1e-12


def test_a_concave_cost_between_samples_is_not_sorted():
    points = tot.Points(torch.tensor([[0.0], [1]]), torch.tensor([[1.0], [2]]), power=0.5)
    close(tot.solve(points, [None, None], eps=0).value, 2**0.5 / 2, 1e-6)

"""`eps=0` on lines and circles: the closed forms against their own potentials, the simplex and POT."""

import ot
import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import close
from tests.solvers.test_simplex import check_proof, weights

each_axis = pytest.mark.parametrize("periodic", [False, True])


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr("torch_tot._driver.exact._Route._on_matrices", lambda *_: pytest.fail("A matrix was built."))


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

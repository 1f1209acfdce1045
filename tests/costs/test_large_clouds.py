"""Clouds that the core sweeps in tiles, against plans that are written out."""

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import as_solved, close, gradients, leaf


@pytest.fixture(autouse=True)
def tiled(monkeypatch):
    monkeypatch.setattr(tot.limits, "work_entries", 2500)
    with tot.backend("compiled"):
        yield


def matrix(x, y, power):
    return (x.double()[:, None] - y.double()).square().sum(-1) ** (power / 2)


def cube(count, dim):
    return torch.rand(count, dim, dtype=torch.float64)


CLOUDS = {
    "cube": lambda: (cube(700, 3), cube(613, 3), 0.003),
    "apart": lambda: (cube(500, 2) + 100, cube(450, 2) + 101, 0.002),
    "sharp": lambda: (cube(200, 2), cube(300, 2), 1e-4),
    "diagonal": lambda: (cube(400, 1).expand(-1, 5), cube(400, 1).expand(-1, 5) ** 2, 0.003),
    "repeated": lambda: (cube(300, 2).mul(3).floor(), cube(70, 2).mul(3).floor(), 0.05),
    "lopsided": lambda: (cube(1, 2), cube(300, 2), 0.01),
    "tiny": lambda: (cube(300, 2) * 1e-14, cube(300, 2) * 1e-14, 1e-30),
}


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize(("power", "dtype"), [(2, torch.float32), (2, torch.float64), (1, torch.float32)])
def test_the_error_counts_the_pairs_that_were_skipped(kind, power, dtype):
    *clouds, eps = CLOUDS[kind]()
    (x, y), eps = (leaf(cloud.to(dtype)) for cloud in clouds), eps if kind != "tiny" else 1e-14**power / 100
    weights = [torch.randn(len(cloud), dtype=torch.float64).mul(3).softmax(0) for cloud in clouds]
    weights[1][::7] = 0
    solution = tot.solve(tot.Points(x, y, power=power), [p.to(dtype) for p in weights], eps=eps, normalize=True)
    # The potentials as they were found, since rounding them to float32 would add to the error.
    outputs = as_solved(solution).unit_outputs()
    (f, g), (p, q) = (
        (packed[0, 0, : len(x)], packed[0, 1, : len(y)]) for packed in (outputs.solved(), outputs.problem.weights)
    )
    cost = matrix(x, y, power)
    plan = (p.log()[:, None] + q.log() + f[:, None] + g - cost / eps).exp().detach()
    assert solution.converged
    close(solution.error, oracle.marginal_error(plan, [p, q]), 3e-6 if dtype == torch.float32 else 2e-11)
    if kind != "repeated":
        for ours, theirs in zip(gradients(solution.value, x, y), gradients((plan * cost).sum(), x, y)):
            assert (ours - theirs).norm() <= 1e-5 * theirs.norm()


def test_a_far_pair_of_points_spoils_no_cluster():
    x, y = (torch.cat([cube(200, 2), torch.full((1, 2), 1e3, dtype=torch.float64)]) for _ in range(2))
    found = tot.solve(tot.Points(x, y), [None, None], eps=0.05, tol=1e-6)
    plan = ((found.potentials[0][:, None] + found.potentials[1] - matrix(x, y, 2)) / 0.05).exp() / 201**2
    assert oracle.marginal_error(plan, [torch.full((201,), 1 / 201, dtype=torch.float64)] * 2) <= 1e-6


def test_unequal_mass_batches_and_empty_bins_are_those_of_the_matrix():
    x, y = leaf(torch.rand(2, 150, 2, dtype=torch.float64)), cube(170, 2)
    p, q = leaf(2 * oracle.histogram(150, 2, empty=[3])), leaf(oracle.histogram(170, empty=[0, 169]))
    costs = tot.Points(x, y), torch.stack([matrix(cloud, y, 2) for cloud in x])
    values = [tot.solve(cost, [p, q], eps=0.01, rho=0.5).value for cost in costs]
    close(*values)
    for ours, theirs in zip(*(gradients(value.sum(), x, p, q) for value in values)):
        close(ours, theirs, 1e-6)


def test_a_debiased_translation_costs_its_square():
    x, shift = cube(400, 3), leaf(torch.tensor([0.3, 0, 0.4], dtype=torch.float64))
    distance = tot.distance(None, None, tot.Points(x, x + shift), eps=0.01)
    close(distance, 0.25)
    close(gradients(distance, shift)[0], 2 * shift)


def test_no_result_depends_on_the_threads():
    x, y, found, before = leaf(cube(1100, 2).float()), leaf(cube(900, 2).float()), [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            value = tot.solve(tot.Points(x, y), [None, None], eps=0.01).value
            found.append([value, *gradients(value, x, y)])
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *found))

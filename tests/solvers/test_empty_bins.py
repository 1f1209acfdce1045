"""At `eps=0`, only the bins that have mass count against a limit."""

import re

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import close, gradients, leaf
from tests.solvers.test_simplex import check_proof


def sparse(size, *counts):
    """A histogram for each count, with mass on so many bins."""
    raw = torch.stack([(torch.randperm(size) < count) * (1 + torch.rand(size)) for count in counts]).double()
    return raw / raw.sum(1, keepdim=True)


def test_one_pixel_against_another_on_a_large_grid():
    p, q = torch.zeros(2, 128, 128)
    p[10, 20] = q[13, 24] = 1
    solution = tot.solve(tot.Grid((128, 128)), [p.flatten().requires_grad_(), q.flatten()], eps=0)
    assert solution.value == 25
    # Mass that is added at any other cell must go to the only target.
    f, cells = solution.potentials[0].view(128, 128), torch.arange(128.0)
    close(f - f[13, 24], (cells[:, None] - 13) ** 2 + (cells - 24) ** 2, 0)
    assert tot.distance(p.flatten(), q.flatten(), tot.Grid((128, 128)), eps=0) == 25


COSTS = {
    "grid": lambda: tot.Grid((5, 6), power=1.5, periodic=(True, False)),
    "points": lambda: tot.Points(*torch.rand(2, 30, 2).double(), power=1),
    "embeddings": lambda: tot.Points(*torch.rand(2, 30, 20).double()),
    "matrix": lambda: torch.rand(30, 30).double(),
}


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("is_uniform", [False, True])
def test_the_potentials_hold_on_the_bins_that_were_left_out(monkeypatch, kind, is_uniform):
    cost = COSTS[kind]()
    dense = cost if kind == "matrix" else cost.dense(**{"dtype": torch.float64} if kind == "grid" else {})
    marginals = [sparse(30, 9, 1, 4), sparse(30, 9, 7, 4)]
    if is_uniform:
        marginals = [own.sign() / own.sign().sum(1, keepdim=True) for own in marginals]
    monkeypatch.setattr(tot.limits, "work_entries", 400)
    together = tot.solve(cost, marginals, eps=0).value
    for item, pair in enumerate(zip(*marginals)):
        solution = tot.solve(cost, pair, eps=0)
        check_proof(solution, dense, pair)
        close(together[item], solution.value, 1e-12)
        slack = dense - solution.potentials[0][:, None] - solution.potentials[1]
        close(torch.cat([slack[:, pair[1] > 0].amin(1), slack.amin(0)]), torch.zeros(60), 1e-12)


def test_a_cycle_of_few_occupied_points_has_the_value_and_the_slopes_of_those():
    clouds, marginals = leaf(torch.rand(6, 51, 2).double()), sparse(51, *[2] * 6)
    solution = tot.solve(tot.pairwise_cost(clouds.unbind(), "cycle"), marginals.unbind(), eps=0)
    few = [cloud[own > 0] for cloud, own in zip(clouds, marginals)]
    dense, masses = tot.pairwise_cost(few, "cycle").dense(), [own[own > 0] for own in marginals]
    close(solution.value, oracle.linear_program(dense.detach(), masses), 1e-10)
    close(*(gradients(value, clouds)[0] for value in (solution.value, tot.solve(dense, masses, eps=0).value)), 1e-10)
    bins = torch.randint(51, (6, 20_000))
    points = clouds[torch.arange(6)[:, None], bins]
    paid = (points - points.roll(1, 0)).square().sum((0, 2))
    assert (sum(f[own] for f, own in zip(solution.potentials, bins)) <= paid + 1e-12).all()


@pytest.mark.parametrize("kind", ["cycle", "tensor", "forbidding tensor"])
def test_the_advice_on_too_large_a_program_works(monkeypatch, kind):
    if kind == "cycle":
        cost, axes, size = tot.pairwise_cost(torch.rand(6, 51, 2).unbind(), "cycle"), 6, 51
    else:
        monkeypatch.setattr(tot.limits, "lp_entries", 100)
        cost, axes, size = torch.rand(5, 5, 5), 3, 5
        cost[0, 0, 0] = 1 if kind == "tensor" else torch.inf
    with pytest.raises(ValueError, match="lp_entries") as caught:
        tot.solve(cost, [None] * axes, eps=0)
    remedies = {
        "tot.approximate": lambda: tot.approximate(cost, [None] * axes, delta=0.1),
        "eps > 0": lambda: tot.solve(cost, [None] * axes, eps=1),
        "fewer bins with mass": lambda: tot.solve(cost, sparse(size, *[2] * axes).unbind(), eps=0),
    }
    offered = re.findall("|".join(remedies), str(caught.value))
    assert len(offered) == (3 if kind == "tensor" else 2)
    for remedy in offered:
        remedies[remedy]()

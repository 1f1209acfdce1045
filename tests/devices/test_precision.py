"""Large problems compute in float32 on a device, and their `error` stays true."""

import pytest
import torch

import torch_tot as tot
from experiments.benchmarks import stand_in
from tests import oracle


def squared_distances(*sizes):
    return tot.pairwise_cost([torch.rand(size, 2) for size in sizes]).dense()


def cycle(length, size):
    return {(k, (k + 1) % length): squared_distances(size, size) for k in range(length)}


def bump(side, centre):
    cells = torch.cartesian_prod(torch.arange(side), torch.arange(side))
    return (-(cells - centre).square().sum(1) / side).softmax(0)


def posed(cost, marginals, device, dtype=torch.float32):
    def moved(tensor):
        return tensor.to(device, dtype).requires_grad_()

    if isinstance(cost, dict):
        cost = tot.FactoredCost({axes: moved(factor) for axes, factor in cost.items()})
    return moved(cost) if torch.is_tensor(cost) else cost, [moved(weights) for weights in marginals]


def histograms(count, size, *batch):
    return [oracle.histogram(size, *batch, dtype=torch.float32) for _ in range(count)]


LARGE = {
    "two marginals": lambda: (squared_distances(600, 700), histograms(1, 600) + histograms(1, 700), 0.02),
    "three marginals": lambda: (squared_distances(80, 80, 80), histograms(3, 80), 0.05),
    "a cycle": lambda: (cycle(4, 300), histograms(4, 300), 0.05),
}
STEEP = {
    "a cycle": lambda: (cycle(4, 30), histograms(4, 30), 0.003),
    "a long cycle": lambda: (cycle(12, 8), histograms(12, 8), 0.03),
    "a shared matrix": lambda: (squared_distances(40, 40), histograms(2, 40, 3), 0.003),
    "a grid": lambda: (tot.Grid((24, 24)), histograms(2, 576), 1.0),
    "far bumps on a grid": lambda: (tot.Grid((24, 24)), [bump(24, 9), bump(24, 14)], 1.0),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_value_and_its_gradient_are_mostly_float32(name, on_the_stand_in):
    cost, marginals, eps = LARGE[name]()
    given = posed(cost, marginals, on_the_stand_in)
    with tot.backend("torch"), stand_in.counting() as counts:
        tot.solve(*given, eps=eps).value.backward()
    assert counts.float64_share < 0.15


@pytest.mark.parametrize("name", STEEP)
def test_the_error_is_true_where_the_range_is_many_times_eps(name, device):
    cost, marginals, eps = STEEP[name]()
    with tot.backend("torch"):
        solution = tot.solve(*posed(cost, marginals, device), eps=eps, on_failure="ignore")
        expected = tot.solve(*posed(cost, marginals, "cpu", torch.float64), eps=eps).value
    found = [solution.marginal(axis).detach().cpu().double() for axis in range(len(marginals))]
    error = sum((own - p / p.double().sum(-1, keepdim=True)).abs().sum(-1) for own, p in zip(found, marginals))
    assert (error <= solution.error.cpu() + 5e-6).all()
    torch.testing.assert_close(solution.value.cpu().double(), expected, rtol=1e-5, atol=1e-5)

"""Section 2.1: the general distance between sets, where it is a metric, and where it is not."""

import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests.oracle import entropic, histogram, linear_program, set_tensor

LINE = (torch.arange(3.0)[:, None] - torch.arange(3.0)).abs().double()
SETS = torch.tensor([[[0, 0, 2], [0, 0, 2]], [[0, 1, 1], [0, 1, 1]], [[0, 2, 0], [1, 0, 1]]]).double() / 2


def ground_metric(bins):
    points = torch.rand(bins, 2, dtype=torch.float64)
    return (points[:, None] - points).norm(dim=-1)


def best_pairing(tensor):
    return torch.minimum(tensor, tensor.transpose(2, 3))


def table(sets, cost, **options):
    return tot.set_distance(sets[:, None], sets[None], cost, **{"eps": 0, "debias": False, **options})


def excess(distances):
    """The most by which a direct distance exceeds a detour."""
    return (distances[:, None] - distances[:, :, None] - distances).max()


@pytest.mark.parametrize(("members", "bins"), [(2, 3), (3, 2)])
@pytest.mark.parametrize("eps", [0, 0.5])
def test_general_tensor_against_every_permutation(members, bins, eps):
    cost = torch.rand([bins] * 2 * members, dtype=torch.float64)
    first, second = histogram(bins, members), histogram(bins, 2, members)
    second[0, 0] = torch.eye(bins)[1]

    def value(a, b):
        return linear_program(cost, [*a, *b]) if eps == 0 else float(entropic(cost, [*a, *b], eps)["value"])

    orders = [list(order) for order in itertools.permutations(range(members))]
    plain = torch.tensor([[value(first, q[order]) for order in orders] for q in second], dtype=torch.float64)
    own = torch.tensor([[value(q[order], q[order]) for order in orders] for q in second], dtype=torch.float64)
    for debias, expected in (False, plain), (True, plain - own / 2 - value(first, first) / 2):
        options = {"eps": eps, "combine": "none", "debias": debias}
        torch.testing.assert_close(tot.set_distance(first, second, cost, ordered=True, **options), expected[:, 0])
        matching = tot.match_sets(first, second, cost, **options)
        torch.testing.assert_close(matching.distance, expected.amin(1))
        chosen = [orders.index(order) for order in matching.order.tolist()]
        torch.testing.assert_close(expected[[0, 1], chosen], expected.amin(1))


def test_too_many_permutations_are_refused(monkeypatch):
    monkeypatch.setattr(tot.limits, "permuted_members", 2)
    sets, cost = histogram(2, 3), torch.rand([2] * 6)
    assert tot.set_distance(sets, sets, cost, eps=1, combine="none", ordered=True) == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="permuted_members"):
        tot.set_distance(sets, sets, cost, eps=1, combine="none")


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("power", [1, 2])
def test_the_root_of_the_sum_is_a_metric(ordered, power):
    sets = torch.randn(5, 2, 4, dtype=torch.float64).mul(2).softmax(-1)
    sets[0, 0], sets[4] = torch.eye(4)[2], sets[3].flip(0)
    distances = table(sets, ground_metric(4) ** power, ordered=ordered, root=power)
    equal = torch.eye(5, dtype=torch.bool)
    equal[3, 4] = equal[4, 3] = not ordered
    assert torch.equal(distances == 0, equal)
    assert distances.min() == 0
    torch.testing.assert_close(distances, distances.T, rtol=0, atol=1e-12)
    assert excess(distances) <= 1e-12


@pytest.mark.parametrize("ordered", [True, False])
def test_lemma_2_1_keeps_symmetry_and_definiteness(ordered):
    cost = set_tensor(ground_metric(3), 2, "max")
    distances = table(histogram(3, 4, 2), cost, combine="none", ordered=ordered)
    assert torch.equal(distances > 0, ~torch.eye(4, dtype=torch.bool))
    torch.testing.assert_close(distances, distances.T, rtol=0, atol=1e-12)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(
    ("cost", "combine", "near", "far"),
    [
        (LINE, "max", 0.5, 1.5),
        (set_tensor(LINE, 2, "max"), "none", 0.5, 1.5),
        (set_tensor(LINE**2, 2, "sum").sqrt(), "none", math.sqrt(0.5), (1 + math.sqrt(5)) / 2),
        (set_tensor(LINE, 2, "sum"), "none", 1, 2),
        (LINE, "sum", 1, 2),
    ],
)
def test_lemma_2_1_has_no_triangle_inequality(cost, combine, near, far, ordered):
    assert tot.theory.is_distance_tensor(cost)
    found = tot.set_distance(SETS[[0, 1, 0]], SETS[[1, 2, 2]], cost, eps=0, combine=combine, ordered=ordered)
    assert found.tolist() == pytest.approx([near, near, far], abs=1e-12)


def test_nor_has_a_bisymmetric_distance():
    cost = best_pairing(set_tensor(LINE, 2, "max"))
    assert tot.theory.is_bisymmetric_distance(cost)
    assert excess(table(SETS, cost, combine="none", ordered=True)) == pytest.approx(0.5)


def test_a_positive_eps_is_no_metric():
    sets = torch.tensor([[[0.4, 0.6]], [[0.5, 0.5]], [[0.6, 0.4]]], dtype=torch.float64)
    assert table(sets, LINE[:2, :2], eps=0.5).diagonal().min() > 0.1
    debiased = table(sets, LINE[:2, :2], eps=0.5, debias=True)
    assert debiased[0, 2] > 1.5 * (debiased[0, 1] + debiased[1, 2])


def test_permuting_both_sets_alike_changes_nothing():
    cost, (first, second) = set_tensor(ground_metric(3), 2, "max"), histogram(3, 2, 2)
    options = {"eps": 0, "combine": "none", "ordered": True}
    found = [tot.set_distance(a, b, cost, **options) for a, b in [(first, second), (first.flip(0), second.flip(0))]]
    assert found[0] == pytest.approx(float(found[1]), abs=1e-12)
    assert tot.set_distance(first, first.flip(0), cost, **options) > 0.01


def test_the_best_pairing_of_bins_sees_only_the_mean():
    ground, (first, second) = ground_metric(4), histogram(4, 2, 2)
    found = tot.set_distance(first, second, best_pairing(set_tensor(ground, 2, "sum")), eps=0, combine="none")
    pooled = 2 * linear_program(ground, [first.mean(0), second.mean(0)])
    assert found == pytest.approx(pooled, abs=1e-12)

import itertools
import math

import pytest
import torch

import torch_tot as tot
from tests.oracle import set_tensor

TESTS = (
    tot.theory.is_distance_tensor,
    tot.theory.is_weakly_bisymmetric,
    tot.theory.is_bisymmetric,
    tot.theory.is_bisymmetric_distance,
)
every = pytest.mark.parametrize("test", TESTS)


def verdicts(cost, **options):
    return "".join("y" if test(cost, **options) else "n" for test in TESTS)


def ground(dtype=torch.float64):
    """Points on a line, whose triangles are all tight."""
    points = torch.rand(3, dtype=dtype)
    return (points[:, None] - points).abs()


def best_pairing(tensor):
    members = tensor.ndim // 2
    orders = itertools.permutations(range(members, tensor.ndim))
    return torch.stack([tensor.permute(*range(members), *order) for order in orders]).amin(0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("members", [2, 3])
@pytest.mark.parametrize("combine", ["sum", "max"])
def test_known_classes(members, combine, dtype):
    tensor = set_tensor(ground(dtype), members, combine)
    assert verdicts(tensor) == "yynn"
    assert verdicts(tensor**2) == verdicts(tensor + 1) == verdicts(-tensor) == "nynn"
    assert verdicts(best_pairing(tensor)) == "nyyy"
    assert verdicts(best_pairing(tensor) ** 2) == verdicts(0 * tensor) == "nyyn"


def test_each_symmetry_is_needed():
    matrix = ground()
    for weights in (2, 1, 1), (1, 1, 2):
        assert verdicts(tot.FactoredCost({(k, k + 3): w * matrix for k, w in enumerate(weights)})) == "ynnn"
    assert verdicts(best_pairing(set_tensor(matrix + matrix.triu(), 2, "sum"))) == "nnnn"


def test_multisets_are_not_sets():
    tensor = best_pairing(set_tensor(ground(), 3, "max"))
    assert tensor[0, 0, 1, 0, 1, 1] > 0
    same_bins = [set(t[:3]) == set(t[3:]) for t in itertools.product(range(3), repeat=6)]
    assert verdicts(1 - torch.tensor(same_bins).view(tensor.shape).double()) == "nyyn"


def test_unequal_sizes():
    assert verdicts(tot.FactoredCost({(0, 2): ground(), (1, 3): 1 - torch.eye(2)})) == "ynnn"
    assert verdicts(torch.ones(2, 3)) == "nnnn"


def test_tolerances():
    tensor = set_tensor(ground(), 2, "sum")
    noisy = tensor + 1e-9 * torch.rand_like(tensor)
    assert (verdicts(noisy), verdicts(noisy, atol=1e-8)) == ("nnnn", "yynn")
    assert verdicts(1e-200 * tensor) == verdicts(1e200 * tensor) == "yynn"
    assert verdicts([[0, math.inf], [math.inf, 0]]) == "nyyn"


@every
def test_batches_arrays_and_transforms(test):
    batch = torch.stack([ground(), torch.rand(3, 3).double()])
    assert test(batch.numpy(), members=1).tolist() == torch.vmap(test)(batch).tolist() == [True, False]
    assert test(batch[:0, None], members=1).shape == (0, 1)
    with torch.device("meta"):
        found = test(batch[0])
    assert found


@every
@pytest.mark.parametrize(
    ("cost", "options", "error", "words"),
    [
        (torch.ones(2, 2, 2), {}, ValueError, "3 axes.*pass members"),
        (torch.ones(2, 2), {"members": 2}, ValueError, "members is 2"),
        (torch.ones(2, 2), {"members": 1.0}, TypeError, "members must be an integer"),
        (torch.ones(2, 2), {"atol": -1}, ValueError, "atol is negative"),
        (torch.ones(0, 0), {}, ValueError, "at least 1 bin"),
        ([[[0]], [[math.nan]]], {"members": 1}, ValueError, "NaN in batch item 1"),
    ],
)
def test_bad_input(test, cost, options, error, words):
    with pytest.raises(error, match=words):
        test(cost, **options)

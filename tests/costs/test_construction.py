"""Structured costs as users write them: what `dense()` holds, and what is refused."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import SWAP, A, B, close, grid_matrix, leaf, same_with_gradients


@pytest.mark.parametrize("geometry", [((5,), 2, 1.0), ((2, 3), 1, 0.5), ((3, 1, 2), 0.5, (1.0, 7.0, 2.0))])
def test_a_grid_is_row_major(geometry):
    close(tot.Grid(*geometry).dense(dtype=torch.float64), grid_matrix(*geometry), 1e-14)
    assert tot.Grid(*geometry).dense().dtype == torch.float32


@pytest.mark.parametrize("shape", [[2, 3], torch.Size([2, 3]), np.array([2, 3]), (np.int64(2), 3)])
def test_a_grid_takes_any_sequence(shape):
    assert tot.Grid(shape, spacing=np.array([1, 2])) == tot.Grid((2, 3), spacing=(1, 2))


def test_power_one_is_manhattan_on_a_grid_and_euclidean_between_points():
    corners = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    close(tot.Grid((2, 2), power=1).dense()[0, 3], 2)
    close(tot.pairwise_cost([corners, corners], power=1).dense()[0, 3], math.sqrt(2))


def test_a_key_names_its_factors_last_axes_in_order():
    shapes = {(0, 1): (2, 3), (3, 1): (2, 1, 5, 3), (1, 2, 4): (3, 3, 4, 2), (2,): (4,), (1, 0): (3, 2)}
    factors = {key: torch.rand(shape, dtype=torch.float64) for key, shape in shapes.items()}
    whole = tot.FactoredCost(factors).dense()
    assert whole.shape == (2, 3, 2, 3, 4, 5, 2)
    for bins in itertools.product(*map(range, whole.shape[2:])):
        close(whole[..., *bins], sum(factor[..., *(bins[k] for k in key)] for key, factor in factors.items()), 1e-14)


def test_an_axis_without_a_factor_is_free():
    third = oracle.histogram(3)
    solution = tot.solve(tot.FactoredCost({(0, 2): SWAP}), [A, third, B], eps=0.5)
    close(solution.plan(), oracle.entropic(SWAP, [A, B], 0.5)["plan"][:, None] * third[:, None])


def test_a_cost_can_be_used_again_after_its_factors_have_learned():
    factor = leaf(SWAP.float())
    cost = tot.FactoredCost({(0, 1): factor})
    for _ in range(2):
        value = tot.solve(cost, [A, B], eps=0.5).value
        same_with_gradients(value, oracle.entropic(factor.double(), [A, B], 0.5)["value"], [factor])
        with torch.no_grad():
            factor.mul_(2)


GRAPHS = [
    ("complete", [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]),
    ("chain", [(0, 1), (1, 2), (2, 3)]),
    ("cycle", [(0, 1), (1, 2), (2, 3), (3, 0)]),
    ("star", [(0, 1), (0, 2), (0, 3)]),
    ([(3, 1), (1, 3), (3, 1), (0, 1)], [(3, 1)] * 3 + [(0, 1)]),
]


@pytest.mark.parametrize(("graph", "edges"), GRAPHS, ids=[str(graph) for graph, _ in GRAPHS])
@pytest.mark.parametrize(("power", "dimension"), [(2, 3), (1, 3), (1.5, 20)])
def test_pairwise_cost_sums_distances_over_edges(graph, edges, power, dimension):
    clouds = [leaf(torch.rand(*shape, dimension).double()) for shape in [(2, 2), (3,), (1, 4), (2,)]]
    spread = [
        x.view(-1, *(x.shape[-2] if k == axis else 1 for k in range(4)), dimension) for axis, x in enumerate(clouds)
    ]
    expected = sum((spread[a] - spread[b]).norm(dim=-1) ** power for a, b in edges).expand(2, 2, 3, 4, 2)
    same_with_gradients(tot.pairwise_cost(clouds, graph, power).dense(), expected, clouds, 1e-12)


@pytest.mark.parametrize("power", [1, 2])
def test_points_far_from_the_origin_keep_their_digits(power):
    x, y = torch.rand(2, 4, 20).double()
    close(tot.pairwise_cost([x + 1e6, y + 1e6], power=power).dense(), torch.cdist(x, y) ** power, 1e-8)


@pytest.mark.parametrize(
    "cost", [tot.Grid((2,)), tot.FactoredCost({(0, 1): SWAP}), tot.pairwise_cost([[[0], [1]]] * 2)]
)
def test_costs_can_be_copied_and_pickled(cost):
    for twin in (copy.deepcopy(cost), pickle.loads(pickle.dumps(cost))):
        close(twin.dense(), SWAP)
        assert repr(twin) == repr(cost)


def solved(cost, marginals):
    return tot.solve(cost, marginals, eps=1)


CLOUD = torch.zeros(3, 2)
BAD = [
    (lambda: tot.Grid((8.0, 8.0)), TypeError, "shape must be a tuple of integers"),
    (lambda: tot.Grid((8, 0)), ValueError, r"shape is \(8, 0\).*positive"),
    (lambda: tot.Grid(()), ValueError, "one or more"),
    (lambda: tot.Grid((8,), power=0), ValueError, "power is 0"),
    (lambda: tot.Grid((8,), spacing=-1), ValueError, "spacing is negative"),
    (lambda: tot.Grid((8,), spacing=(1, 2)), ValueError, "spacing has 2 entries"),
    (lambda: tot.Grid((8,), spacing=leaf(torch.ones(()))), TypeError, "spacing must be a number"),
    (lambda: tot.Grid((8, 8), periodic=[True]), ValueError, "periodic has 1 entries"),
    (lambda: tot.Grid((8, 8), periodic=(0, 1)), TypeError, "periodic must be True or False"),
    (lambda: solved(tot.Grid((2,)), [A, A, A]), ValueError, "between 2 marginals"),
    (lambda: solved(tot.Grid((2, 2)), [A, A]), ValueError, r"marginals\[0\] has 2 bins.*expects 4"),
    (lambda: tot.FactoredCost([SWAP]), TypeError, "must be a dict"),
    (lambda: tot.FactoredCost({}), ValueError, "empty"),
    (lambda: tot.FactoredCost({2: A}), TypeError, r"key 2.*\(2,\)"),
    (lambda: tot.FactoredCost({(0, 0): SWAP}), ValueError, "distinct"),
    (lambda: tot.FactoredCost({(0, -1): SWAP}), ValueError, "counted from 0"),
    (lambda: tot.FactoredCost({(0, 1): A}), ValueError, r"factors\[\(0, 1\)\] has shape \(2,\)"),
    (lambda: tot.FactoredCost({(0, 1): SWAP, (1, 2): CLOUD}), ValueError, r"\(1, 2\)\] gives axis 1 3 bins"),
    (lambda: tot.FactoredCost({(0,): SWAP, (1,): CLOUD}), ValueError, "do not broadcast"),
    (lambda: solved(tot.FactoredCost({(0, 2): SWAP}), [A, A]), ValueError, "axis 2, but marginals has only 2"),
    (lambda: solved(tot.FactoredCost({(0, 2): SWAP}), [None] * 3), ValueError, r"marginals\[1\] is None"),
    (lambda: solved(tot.FactoredCost({(0, 1): SWAP, (2, 1): SWAP / 0}), [A] * 3), ValueError, r"\(2, 1\) has NaN"),
    (lambda: tot.pairwise_cost(torch.zeros(2, 3, 2)), TypeError, "unbind"),
    (lambda: tot.pairwise_cost([CLOUD]), ValueError, "at least 2"),
    (lambda: tot.pairwise_cost([CLOUD, A]), ValueError, r"points\[1\] has shape \(2,\).*x\[:, None\]"),
    (lambda: tot.pairwise_cost([CLOUD, CLOUD.T]), ValueError, r"points\[1\] has dimension 3"),
    (lambda: tot.pairwise_cost([CLOUD] * 2, "path"), ValueError, "graph is 'path'.*'chain'"),
    (lambda: tot.pairwise_cost([CLOUD] * 2, [(0, 2)]), ValueError, r"edge \(0, 2\)"),
    (lambda: tot.pairwise_cost([CLOUD] * 2, []), ValueError, "no edges"),
    (lambda: tot.pairwise_cost([CLOUD] * 2, (0, 1)), TypeError, "list of pairs"),
    (lambda: tot.pairwise_cost([CLOUD] * 2, power=-1), ValueError, "power is negative"),
    (lambda: solved(tot.pairwise_cost([CLOUD, CLOUD / 0]), [None] * 2), ValueError, r"\(0, 1\) has NaN"),
]


@pytest.mark.parametrize(("call", "error", "words"), BAD, ids=[words for *_, words in BAD])
def test_bad_input_is_explained(call, error, words):
    with pytest.raises(error, match=words):
        call()

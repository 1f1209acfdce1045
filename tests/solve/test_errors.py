"""Bad input: each message names the argument, the batch item, what arrived and the remedy."""

import math
import re

import numpy as np
import pytest
import torch

import torch_tot as tot
from tests.known import SWAP, TABLES, A, B, double, each_kind

NAN, INF = math.nan, math.inf


def spoilt(tensor, index, number):
    tensor = tensor.clone()
    tensor[index] = number
    return tensor


BATCH, COSTS = A.repeat(2, 3, 1), SWAP.repeat(3, 1, 1)
BAD = [
    ({"marginals": [A, spoilt(BATCH, (1, 2, 0), NAN)]}, ValueError, ["marginals[1]", "batch item (1, 2)", "NaN"]),
    ({"marginals": [spoilt(BATCH[0], (2, 1), INF), B]}, ValueError, ["marginals[0]", "batch item 2", "infinite"]),
    ({"marginals": [A, double([1.5, -0.5])]}, ValueError, ["marginals[1]", "a negative weight", "softmax"]),
    ({"marginals": [A, double([-1, -2])], "normalize": True}, ValueError, ["marginals[1]", "negative", "softmax"]),
    ({"marginals": [A, [[0.5, 0.5], [3, 4]]]}, ValueError, ["marginals[1]", "item 1", "sums to 7", "normalize=True"]),
    ({"marginals": [A * 0, B]}, ValueError, ["marginals[0]", "all zeros"]),
    ({"marginals": [A * 0, B], "normalize": True}, ValueError, ["marginals[0]", "all zeros"]),
    ({"marginals": [A, torch.ones(4) / 4]}, ValueError, ["marginals[1]", "4 bins", "expects 2"]),
    ({"marginals": [A, torch.ones(1)]}, ValueError, ["marginals[1]", "1 bins", "expects 2"]),
    ({"cost": tot.Grid((8, 8)), "marginals": [None, torch.ones(5, 8, 8)]}, ValueError, ["marginals[1].flatten(-2)"]),
    ({"marginals": torch.stack([A, B])}, TypeError, ["marginals", "list or tuple", "unbind"]),
    ({"marginals": np.stack([A, B])}, TypeError, ["marginals", "list or tuple", "list(marginals)"]),
    ({"marginals": [A]}, ValueError, ["marginals", "at least 2"]),
    ({"marginals": [0.5, 0.5]}, ValueError, ["marginals[0]", "single number"]),
    ({"marginals": [A, B, A]}, ValueError, ["cost", "(2, 2)", "3 marginals"]),
    ({"marginals": [A, "uniform"]}, TypeError, ["marginals[1]", "str"]),
    ({"marginals": [A, [[0.5, 0.5], [1]]]}, ValueError, ["marginals[1]", "different lengths"]),
    ({"marginals": [A, B.to("meta")]}, ValueError, ["marginals[1] is on meta", ".to(device)"]),
    ({"cost": SWAP.to("meta"), "marginals": [None, None]}, ValueError, ["meta device", "values"]),
    ({"cost": COSTS, "marginals": [BATCH[:, 0], B]}, ValueError, ["cost has batch shape (3,)", "marginals[0]", "(2,)"]),
    ({"cost": spoilt(COSTS, (2, 0, 1), NAN)}, ValueError, ["cost has NaN", "batch item 2"]),
    ({"cost": spoilt(COSTS, (1, 0, 1), -INF)}, ValueError, ["cost has -inf", "batch item 1", "+inf"]),
    ({"cost": spoilt(COSTS, (1, 0, 1), NAN), "eps": 0}, ValueError, ["cost has NaN", "batch item 1"]),
    ({"cost": SWAP * INF + INF}, ValueError, ["cost has NaN"]),
    ({"cost": SWAP + INF}, ValueError, ["marginals[0]", "bin 0", "forbids"]),
    ({"cost": SWAP.cdouble()}, TypeError, ["cost", "real"]),
    ({"cost": SWAP.to_sparse()}, TypeError, ["cost", "dense"]),
    ({"cost": None}, TypeError, ["cost", "NoneType"]),
    ({"cost": {(0, 1): SWAP}}, TypeError, ["tot.FactoredCost(cost)"]),
    ({"cost": torch.ones(2, 0), "marginals": [A, None]}, ValueError, ["marginals[1]", "0 bins"]),
    ({"eps": -0.1}, ValueError, ["eps", "negative", ">= 0"]),
    ({"eps": torch.tensor(-0.1)}, ValueError, ["eps", "negative"]),
    ({"eps": NAN}, ValueError, ["eps is NaN"]),
    ({"eps": INF}, ValueError, ["eps", "finite"]),
    ({"eps": "1e-3"}, TypeError, ["eps", "number", "str"]),
    ({"eps": None}, TypeError, ["eps", "number"]),
    ({"eps": torch.ones(2)}, ValueError, ["eps", "(2,)", "one real number"]),
    ({"grad": "unrolled"}, ValueError, ["grad is 'unrolled'", "'implicit', 'unroll'"]),
    ({"grad": "unroll", "method": "newton"}, ValueError, ["newton", 'grad="implicit"']),
    ({"on_failure": "error"}, ValueError, ["on_failure is 'error'", "'warn', 'raise', 'ignore'"]),
    ({"normalize": "False"}, TypeError, ["normalize", "True or False"]),
    ({"tol": -1}, ValueError, ["tol", "negative"]),
    ({"tol": 0}, ValueError, ["tol=0", "needs max_iter"]),
    ({"max_iter": 0}, ValueError, ["max_iter", "at least 1"]),
    ({"max_iter": 1e3}, TypeError, ["max_iter", "integer"]),
    ({"callback": []}, TypeError, ["callback", "function"]),
    ({"epsilon": 1}, TypeError, ["epsilon"]),
    ({"init": torch.zeros(2, 2)}, TypeError, ["init", "solution.potentials"]),
    ({"init": [A]}, ValueError, ["init has 1", "2 entries"]),
    ({"init": [A, torch.zeros(3)]}, ValueError, ["init[1]", "3 bins"]),
    ({"init": [A, BATCH]}, ValueError, ["init[1]", "(2, 3, 2)", "expected (2,)"]),
    ({"cost": COSTS, "init": [A, spoilt(BATCH[0], (2, 0), NAN)]}, ValueError, ["init[1]", "batch item 2", "NaN"]),
]


@pytest.mark.parametrize(("change", "error", "words"), BAD, ids=[" ".join(words) for *_, words in BAD])
def test_bad_input_is_explained_before_any_iteration(change, error, words):
    iterations = []
    with pytest.raises(error) as caught:
        tot.solve(**{"cost": SWAP, "marginals": [A, B], "eps": 0.5, "callback": iterations.append, **change})
    assert [word for word in words if word not in str(caught.value)] == [], caught.value
    assert not iterations


@each_kind()
@pytest.mark.parametrize(("number", "words"), [(NAN, "NaN"), (-0.1, "a negative weight"), (5, "normalize=True")])
def test_a_bad_weight_is_located_for_every_cost(kind, number, words):
    numbers, weights = kind.draw(3)
    name = "Q[..., 1, :]" if kind.combine else f"marginals[{kind.axes - 1}]"
    with pytest.raises(ValueError, match=re.escape(f"{name} in batch item 2") + f".*{words}"):
        kind.value(numbers, spoilt(weights, (2, -1, 1), number), eps=0.5)


@each_kind(TABLES)
@pytest.mark.parametrize(("number", "words"), [(NAN, "NaN"), (-INF, "-inf")])
def test_a_bad_cost_is_refused_even_between_empty_bins(kind, number, words):
    numbers, weights = kind.draw(2, empty=[3])
    with pytest.raises(ValueError, match=f"^cost.* has {words}; expected finite"):
        kind.value(spoilt(numbers, (-1,) * numbers.ndim, number), weights, eps=0.5)


def test_a_shared_cost_with_nan_is_not_blamed_on_one_item():
    with pytest.raises(ValueError, match="cost has NaN; "):
        tot.solve(spoilt(SWAP, (0, 1), NAN), [BATCH, B], eps=1)

"""NumPy's masked arrays."""

import numpy as np
import pytest
import torch

import torch_tot as tot
from tests.known import close

WEIGHTS, COST = np.ma.masked_equal([1, 9999, 1], 9999), np.arange(9.0).reshape(3, 3) ** 2


def test_masked_weights_are_empty_bins():
    for weights in (WEIGHTS, [WEIGHTS], np.ma.masked_invalid([1, np.nan, 1])):
        solution = tot.solve(COST, [weights, None], eps=1.0, normalize=True)
        close(solution.marginal(0).flatten(), [0.5, 0, 0.5])
    assert tot.set_distance([WEIGHTS], [[1, 0, 1]], tot.Grid(3), eps=0, normalize=True) == 0
    close(tot.round_plan(torch.ones(3, 3), [WEIGHTS, WEIGHTS]).sum(1), [1, 0, 1], 1e-6)


def test_any_other_masked_argument_is_refused_by_name():
    masked = np.ma.masked_equal(COST, 4)
    with pytest.raises(TypeError, match="cost is a masked array"):
        tot.solve(masked, [None, None], eps=1.0)
    with pytest.raises(TypeError, match=r"factors\[\(0, 1\)\] is a masked array"):
        tot.FactoredCost({(0, 1): list(masked)})
    with pytest.raises(TypeError, match=r"points\[1\] is a masked array"):
        tot.pairwise_cost([COST, masked])
    assert tot.solve(np.ma.array(COST), [None, None], eps=1.0).converged

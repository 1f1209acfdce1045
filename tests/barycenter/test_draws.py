"""A few of the random barycentres, and one of each kind that is hard for the sweeps."""

import pytest

from tests.random_barycenters import check

HARD = {
    "a cost far smaller than eps": 22,
    "a kernel that is not positive definite": 331,
    "an asymmetric cost": 1477,
    "bins that nearly coincide": 611,
    "nearly separate blocks": 388,
    "nearly separate blocks without debiasing": 372,
}


@pytest.mark.parametrize("seed", range(10))
def test_a_random_barycentre_is_the_minimum(seed, backend):
    assert check(seed, backend) == "ok"


@pytest.mark.parametrize("kind", HARD)
def test_a_hard_barycentre_is_the_minimum(kind):
    assert check(HARD[kind], "auto") == "ok"

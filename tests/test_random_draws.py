import pytest

from tests.draws import TRAINING_SEEDS
from tests.random_draws import check


@pytest.mark.parametrize("first", [*range(0, 150, 25), *range(TRAINING_SEEDS, TRAINING_SEEDS + 100, 25)])
def test_no_silent_wrong_answer_and_no_broken_promise(backend, first):
    results = {seed: check(seed, backend) for seed in range(first, first + 25)}
    assert not {seed: result for seed, result in results.items() if result.startswith("FAILED")}


# Each of these once had a wrong number that said it had converged.
FOUND = {
    "infeasible by less than tol": [311828, 1012955],
    "a slope that overflows": [206840],
    "slopes of bins that are lighter than float32 sweeps hold": [1000618, 1001026, 1003156, 1005183],
    "the slope in eps of float32 points": [1002156, 1003166, 1004888],
    "near copies whose plan is nearly diagonal": [1003966, 1004081, 1006498, 1006943, 1002581],
    "near copies that differ in their light bins": [1002556, 1002578, 1006968],
}


@pytest.mark.parametrize("kind", FOUND)
def test_what_earlier_draws_found(backend, kind):
    assert not [seed for seed in FOUND[kind] if check(seed, backend).startswith("FAILED")]

import pytest

from tests.draws import TRAINING_SEEDS
from tests.random_draws import check


@pytest.mark.parametrize("first", [*range(0, 150, 25), *range(TRAINING_SEEDS, TRAINING_SEEDS + 100, 25)])
def test_no_silent_wrong_answer_and_no_broken_promise(backend, first):
    results = {seed: check(seed, backend) for seed in range(first, first + 25)}
    assert not {seed: result for seed, result in results.items() if result.startswith("FAILED")}

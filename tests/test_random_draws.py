import pytest

from tests.random_draws import check


@pytest.mark.parametrize("first", range(0, 250, 25))
def test_no_silent_wrong_answer_and_no_broken_promise(backend, first):
    results = {seed: check(seed, backend) for seed in range(first, first + 25)}
    assert not {seed: result for seed, result in results.items() if result.startswith("FAILED")}

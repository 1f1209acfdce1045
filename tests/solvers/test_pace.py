"""Newton steps give way to mixing when they stall, for as much work as they took."""

import pytest

from torch_tot._backends.torch.pace import StagePace


def proposers(step_price, newton_rate, iterations=3000):
    """Whether each iteration is a Newton step, in a stage where mixing makes no progress."""
    pace, error, uses_newton, used = StagePace(), 1e9, False, []
    for remaining in range(iterations, 0, -1):
        error *= newton_rate if uses_newton else 1
        pace.history.append(error)
        used.append(uses_newton)
        uses_newton = not pace.pauses_newton(step_price, remaining) if uses_newton else pace.wants_newton(step_price)
    return used


def test_stalled_steps_take_few_of_the_iterations():
    assert 40 < sum(proposers(300, newton_rate=1)) < 300


@pytest.mark.parametrize(("step_price", "newton_rate"), [(300, 0.9), (3, 1)])
def test_steps_that_pay_or_are_cheap_go_on(step_price, newton_rate):
    used = proposers(step_price, newton_rate)
    assert all(used[used.index(True) :])

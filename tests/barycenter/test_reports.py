"""Bad input, failures to converge, and the choice of a backend."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_tot as tot
from tests.barycenter.test_minimum import DOUBLE, PAIR, WEIGHTS, histograms, line
from torch_tot._backends.numba.barycenter_sweeps import sweep_compiled
from torch_tot._backends.torch.barycenter.sweeps import sweep_in_torch
from torch_tot._problem.barycenter import levelled, posed


def with_entry(place, value):
    cost = line(5)
    cost[place] = value
    return cost


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [0, 0]}, "weights are all 0"),
        ({"weights": [[1, 1], [0, 0]]}, "weights in batch item 1 are all 0"),
        ({"weights": [2, -1]}, "negative, for histogram 1"),
        ({"weights": [math.nan, 1]}, "NaN, for histogram 0"),
        ({"weights": [math.inf, 1]}, "infinite"),
        ({"weights": [1, 1, 1]}, r"weights has shape \(3,\)"),
        ({"weights": torch.ones(3, 2), "histograms": PAIR.expand(2, 2, 5)}, "do not broadcast"),
        ({"eps": 0}, "eps is 0"),
        ({"eps": -1}, "eps is negative"),
        ({"histograms": PAIR[0]}, r"expected \(\*batch, k, n\)"),
        ({"histograms": PAIR[:0]}, "k >= 1"),
        ({"histograms": 2 * PAIR}, r"histograms\[0\] sums to 2; expected 1 within 0.001. Pass normalize=True[^,]*$"),
        ({"histograms": -PAIR}, "negative weight"),
        ({"cost": tot.Grid(4)}, "histograms has 5 bins"),
        ({"cost": line(5)[:4]}, r"cost has shape \(4, 5\)"),
        ({"cost": with_entry((1, 2), math.nan)}, r"cost has NaN at \(1, 2\)"),
        ({"cost": with_entry((1, 2), -math.inf)}, "cost has -inf"),
        ({"cost": with_entry((1, 1), math.inf)}, "on its diagonal"),
        ({"cost": tot.Points(torch.rand(5, 2), torch.rand(5, 2))}, r"Pass Points\(x\)"),
        ({"cost": tot.Points(torch.full((5, 2), math.nan))}, "x has NaN in point 0"),
        ({"cost": tot.Points(torch.zeros(20_000, 1)), "histograms": torch.eye(2, 20_000)}, "work_entries"),
        ({"cost": with_entry((1, 2), -3)}, "swapping bins 1 and 2"),
        ({"tol": 0}, "needs max_iter"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        tot.barycenter(**{"histograms": PAIR, "cost": tot.Grid(5), "eps": 1} | change)


def test_on_failure(backend):
    options = {"cost": tot.Grid(5), "eps": 1, "max_iter": 3}
    with pytest.warns(tot.ConvergenceWarning, match="after 3 iterations"):
        warned = tot.barycenter(PAIR, **options)
    with pytest.raises(tot.ConvergenceError):
        tot.barycenter(PAIR, **options, on_failure="raise")
    assert_close(tot.barycenter(PAIR, **options, on_failure="ignore"), warned)
    assert_close(tot.barycenter(PAIR, **options, tol=0, on_failure="raise"), warned)


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("members", [PAIR, torch.eye(5, dtype=torch.float64)[[0, 4]]], ids=["too little", "none"])
def test_members_with_too_little_in_common_are_reported(members, debias, backend):
    cost = line(5).masked_fill(line(5) > 1, math.inf)
    with pytest.warns(tot.ConvergenceWarning, match=r"\+inf entries"):
        found = tot.barycenter(members, cost, eps=1, debias=debias, max_iter=100)
    assert_close(found.sum().item(), 1.0)


@pytest.mark.parametrize("debias", [True, False])
def test_newtons_steps_do_not_hide_that_members_have_too_little_in_common(debias):
    with pytest.warns(tot.ConvergenceWarning, match=r"\+inf entries"):
        tot.barycenter(PAIR, line(5).masked_fill(line(5) > 1, math.inf), eps=1, debias=debias)


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("skew", [0, 0.5])
def test_the_backends_take_the_same_steps(debias, skew):
    """Runs are short, since PyTorch's sweeps restart their momentum only where they measure the error."""
    members, weights, cost = histograms(3, 3, 11), WEIGHTS.expand(3, 3), line(11) + skew * torch.rand(11, 11)
    problem = posed(members, weights, weights, [levelled(cost[None], torch.full((1,), 0.1, **DOUBLE), debias)], debias)
    state = problem.start()
    for budget in [2] * 10 + [3] * 7:
        found = sweep_compiled(problem, state, 0, budget)
        assert_close(sweep_in_torch(problem, state, 0, budget), found, atol=1e-10, rtol=1e-10)
        state = found.state


def test_an_eps_that_rounding_swamps_is_reported():
    with pytest.warns(tot.ConvergenceWarning):
        assert tot.barycenter(PAIR, tot.Grid(5), eps=1e-30, debias=False).isfinite().all()


def test_threads_change_no_digit():
    members, threads, results = histograms(9, 3, 30), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(tot.barycenter(members, tot.Grid((5, 6)), eps=1))
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*results)

"""Choosing the backend, and what the core's results do not depend on."""

import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import SWAP, A, B, close, gradients, leaf
from torch_tot._backends.numba import loading as compiled


def used(**options):
    return tot.solve(SWAP, [A, B], **{"eps": 0.5, **options}).backend


def test_the_choice_nests_and_is_local_to_the_thread(monkeypatch):
    monkeypatch.delenv("TORCH_TOT_BACKEND", raising=False)
    with tot.backend("torch"), ThreadPoolExecutor(1) as pool:
        with tot.backend("compiled"):
            assert used() == "compiled"
        assert (used(), pool.submit(used).result()) == ("torch", "compiled")
    assert used() == "compiled"


def test_the_environment_sets_the_default(monkeypatch):
    monkeypatch.setenv("TORCH_TOT_BACKEND", "torch")
    with tot.backend("auto"):
        assert used() == "compiled"
    assert used() == "torch"
    monkeypatch.setenv("TORCH_TOT_BACKEND", "fast")
    with pytest.raises(ValueError, match="TORCH_TOT_BACKEND is 'fast'"):
        used()
    with pytest.raises(ValueError, match="backend is 'numba'"):
        tot.backend("numba")


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"grad": "unroll"}, "unroll"), ({"method": "newton"}, "newton"), ({"callback": id}, "callback")],
)
def test_compiled_never_falls_back(options, reason):
    with tot.backend("auto"):
        assert used(**options) == "torch"
    with tot.backend("compiled"), pytest.raises(ValueError, match=f"cannot serve.*{reason}"):
        used(**options)


def batch_of_sets():
    P, Q = leaf(oracle.histogram(64, 24, 3, dtype=torch.float32)), oracle.histogram(64, 24, 3, dtype=torch.float32)
    return lambda: [distance := tot.set_distance(P, Q, tot.Grid((8, 8)), eps=0.3), *gradients(distance.sum(), P)]


def one_large_problem():
    cost = leaf(torch.rand(500, 450))
    return lambda: [value := tot.solve(cost, [None, None], eps=0.003).value, *gradients(value, cost)]


@pytest.mark.parametrize("build", [batch_of_sets, one_large_problem])
@pytest.mark.parametrize("borrows", [True, False])
def test_results_do_not_depend_on_the_number_of_threads(build, borrows):
    call, results = build(), []
    with tot.backend("compiled"), mock.patch.object(compiled, "_FIRST_PROCESS", compiled._FIRST_PROCESS * borrows):
        for count in (1, 2, 5):
            with mock.patch("torch.get_num_threads", return_value=count):
                results.append(call())
    assert all(torch.equal(first, other) for first, *others in zip(*results) for other in others)


@pytest.mark.parametrize("rows", [127, 130])
def test_a_wide_matrix_has_its_plan_whichever_way_it_is_read(rows):
    cost, marginals = torch.rand(rows, 301).double(), [oracle.histogram(n, empty=[3]) for n in (rows, 301)]
    close(tot.solve(cost, marginals, eps=0.1).plan(), oracle.entropic(cost, marginals, 0.1)["plan"], 1e-10)


def test_several_python_threads_at_once():
    calls, start = [build() for build in (batch_of_sets, one_large_problem) * 2], threading.Barrier(4)

    def repeat(call):
        start.wait()
        return [call()[0] for _ in range(5)]

    with mock.patch("torch.get_num_threads", return_value=2), ThreadPoolExecutor(4) as pool:
        for call, results in zip(calls, pool.map(repeat, calls)):
            close(torch.stack(results), call()[0].expand(5, *results[0].shape), 0)


@pytest.mark.parametrize("max_iter", [None, 100])
def test_the_matching_finishes_only_the_pairs_that_it_takes(max_iter):
    from torch_tot._backends.numba.matching.table import FINISHED
    from torch_tot._backends.numba.solver import solve

    P = (torch.eye(8) + 0.01) / 1.08
    with tot.backend("compiled"), mock.patch.object(solve._matchers, "keep") as keep:
        found = tot.match_sets(P, P.flip(0).roll(1, 1), tot.Grid(8), eps=0.2, max_iter=max_iter)
    workspace = keep.call_args_list[0].args[1][0]
    assert found.converged and 8 <= (workspace.progress == FINISHED).sum() <= 12


def test_a_target_that_the_batch_shares_meets_itself_once():
    from torch_tot._backends.numba import api

    with tot.backend("compiled"), mock.patch.object(api, "solve", side_effect=api.solve) as calls:
        tot.set_distance(oracle.histogram(4, 10, 3), oracle.histogram(4, 3), tot.Grid(4), eps=1)
    assert [call.args[5].total for call in calls.call_args_list] == [30 + 3]

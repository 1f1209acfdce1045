"""When Numba fails, whichever call meets that first, there is one warning and the same answer by other means."""

import gc
import itertools
import warnings

import numba
import pytest
import torch

import torch_tot as tot
from tests.known import SWAP, A, B, close, gradients, leaf
from torch_tot._backends.numba import loading
from torch_tot._backends.numba.runtime import compilation, references
from torch_tot._backends.numba.runtime.cache import Entry

SETS = torch.tensor([[[0.7, 0.3], [0.1, 0.9]], [[0.2, 0.8], [0.6, 0.4]]], dtype=torch.float64)
CALLS = {
    "solve": lambda: tot.solve(SWAP, [A, B], eps=0.5).plan(),
    "exact": lambda: tot.solve(SWAP, [A, B], eps=0).value,
    "many": lambda: tot.solve(SWAP[:, :, None] * SWAP, [A, B, A], eps=0.5).value,
    "distance": lambda: tot.distance(A, B, SWAP, eps=0.5),
    "set_distance": lambda: tot.set_distance(*SETS, SWAP, eps=0.5),
    "exact sets": lambda: tot.match_sets(*SETS, SWAP, eps=0).distance,
    "barycenter": lambda: tot.barycenter(SETS[0], SWAP, eps=0.5),
    "scale_tensor": lambda: tot.scale_tensor(SWAP + 1, [A, B]).tensor,
    "approximate": lambda: tot.approximate(SWAP, [A, B], delta=1e-7).upper,
}


@pytest.fixture
def forget_kernels(monkeypatch):
    """Leaves the process as if it had loaded no kernel yet. What it then learns of Numba is undone afterwards."""
    monkeypatch.setattr(compilation, "_failures", [])
    monkeypatch.setattr(loading, "_warnings_given", itertools.count())
    monkeypatch.delenv("TORCH_TOT_BACKEND", raising=False)

    def forget():
        for entry in [thing for thing in gc.get_objects() if type(thing) is Entry]:
            monkeypatch.setattr(entry, "_variants", {})

    return forget


@pytest.fixture
def disable_jit(forget_kernels, monkeypatch):
    def disable():
        forget_kernels()
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)

    return disable


def warned(*calls):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [call() for call in calls]
    (warning,) = caught
    assert warning.category is RuntimeWarning
    return warning, results


@pytest.mark.parametrize("name", CALLS)
def test_the_first_call_to_meet_a_failure_warns_and_answers(name, disable_jit):
    disable_jit()
    warning, (first, second) = warned(CALLS[name], CALLS[name])
    assert "NUMBA_DISABLE_JIT" in str(warning.message) and warning.filename == __file__
    with tot.backend("torch"):
        close(first, CALLS[name](), 1e-6)
    close(first, second, 0)
    assert [tot.solve(SWAP, [A, B], eps=eps).backend for eps in (0.5, 0)] == ["torch", "scipy"]


@pytest.mark.parametrize(
    "value",
    [lambda cost: tot.solve(cost, [A, B], eps=0.5).value, lambda cost: tot.distance(A, B, cost, eps=0.5, debias=False)],
)
def test_a_failure_in_the_backward_pass(value, disable_jit):
    cost, plan = leaf(SWAP), CALLS["solve"]()
    found = value(cost)
    disable_jit()
    _, [(slope,)] = warned(lambda: gradients(found, cost))
    close(slope, plan, 1e-8)


@pytest.mark.parametrize("name", ["solve", "exact", "set_distance", "barycenter"])
def test_the_compiled_backend_raises_each_time(name, disable_jit):
    disable_jit()
    for _ in range(2):
        with tot.backend("compiled"), pytest.raises(ValueError, match=r"cannot serve.*NUMBA_DISABLE_JIT"):
            CALLS[name]()


def test_arrays_that_are_laid_out_otherwise_are_not_trusted(forget_kernels, monkeypatch):
    forget_kernels()
    monkeypatch.setattr(references, "_FLAGS_OFFSET", references._FLAGS_OFFSET - 8)
    warning, _ = warned(CALLS["solve"])
    assert "keeps an array's flags in an unknown place" in str(warning.message)

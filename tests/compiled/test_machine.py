"""The vector arithmetic under the core."""

import numba
import numpy as np
import pytest

from torch_tot._compiled.machine.elementary import exp, log
from torch_tot._compiled.machine.lanes import LANES, load, store
from torch_tot._compiled.machine.memory import bare


@numba.njit
def exponentials_and_logarithms(arguments, exponentials, logarithms):
    for k in range(0, len(arguments), LANES):
        found = exp(load(bare(arguments), k))
        store(bare(exponentials), k, found)
        store(bare(logarithms), k, log(found))


def evaluate(arguments):
    exponentials, logarithms = np.empty_like(arguments), np.empty(len(arguments))
    exponentials_and_logarithms(arguments, exponentials, logarithms)
    return exponentials, logarithms


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 79.9), (np.float64, 689.9)])
def test_exp_and_log_are_within_a_few_roundings(dtype, reach):
    arguments = np.concatenate([np.linspace(-reach, reach, 80000), np.linspace(-1, 1, 8000)]).astype(dtype)
    exponentials, logarithms = evaluate(arguments)
    assert np.abs(exponentials / np.exp(arguments.astype(float)) - 1).max() < 3 * np.finfo(dtype).eps
    allowed = np.finfo(dtype).eps + 2 * np.finfo(float).eps * np.abs(logarithms)
    assert (np.abs(logarithms - np.log(exponentials.astype(float))) < allowed).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_gives_no_subnormal_number_and_no_infinity(dtype):
    exponentials, _ = evaluate(np.array([-np.inf, np.nan, -1e30, -700, 0, 1e3, 1e30, np.inf], dtype))
    assert exponentials[:5].tolist() == [0, 0, 0, 0, 1]
    assert 1e34 < exponentials[5:].min() <= exponentials.max() < np.inf


def test_lanes_become_vector_instructions():
    evaluate(np.zeros(LANES, np.float32))
    assert any(
        f"fmul contract <{LANES} x float>" in code for code in exponentials_and_logarithms.inspect_llvm().values()
    )

"""The vector arithmetic under the core."""

import functools
import re
from typing import NamedTuple

import numba
import numpy as np
import pytest

from tests.manual import ROOT, read
from torch_tot._backends.numba.runtime.elementary import exp, log
from torch_tot._backends.numba.runtime.functions import OPTIONS
from torch_tot._backends.numba.runtime.references import type_of
from torch_tot._backends.numba.runtime.simd import LANES, load, store


class Arrays(NamedTuple):
    arguments: np.ndarray
    exponentials: np.ndarray
    logarithms: np.ndarray
    length: int


def exponentials_and_logarithms(arrays):
    for k in range(0, arrays.length, LANES):
        found = exp(load(arrays.arguments, k))
        store(arrays.exponentials, k, found)
        store(arrays.logarithms, k, log(found))


@functools.cache
def compiled_for(dtype):
    kind = type_of(Arrays(np.empty(0, dtype), np.empty(0, dtype), np.empty(0), 0))
    return numba.njit([(kind,)], **OPTIONS)(exponentials_and_logarithms)


def call(arrays, dtype):
    dispatcher = compiled_for(np.dtype(dtype))
    dispatcher.get_overload(dispatcher.signatures[0])(arrays)


def evaluate(arguments):
    exponentials, logarithms = np.empty_like(arguments), np.empty(len(arguments))
    call(Arrays(arguments, exponentials, logarithms, len(arguments)), arguments.dtype)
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
    (code,) = compiled_for(np.dtype(np.float32)).inspect_llvm().values()
    assert f"fmul contract <{LANES} x float>" in code


@pytest.mark.parametrize("unfit", [np.zeros(2 * LANES)[::2], np.zeros(LANES, np.float32)])
def test_an_array_with_gaps_or_of_another_width_is_refused(unfit):
    with pytest.raises(TypeError, match="contiguous arrays of the compiled types"):
        call(Arrays(unfit, np.empty(LANES), np.empty(LANES), LANES), np.float64)


def files_that_match(pattern):
    library = ROOT / "torch_tot"
    return {path.relative_to(library) for path in library.rglob("*.py") if re.search(pattern, read(path), re.MULTILINE)}


def test_only_the_runtime_imports_numba_and_llvmlite():
    importers = files_that_match(r"^\s*(from|import) (numba|llvmlite)\b")
    assert {path.parent.as_posix() for path in importers} == {"_backends/numba/runtime"}


def test_only_one_file_knows_of_typed_pointers():
    assert {path.name for path in files_that_match(r"as_pointer|\.pointee|builder\.(gep|load|store)\(")} == {"emit.py"}

"""Compiling, storing and loading an entry point, on the kernel of the runtime's README."""

import errno
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.special

from tests.manual import ROOT, examples
from torch_tot._backends.numba.runtime import cache, store
from torch_tot._backends.numba.runtime.compilation import on_compile
from torch_tot._backends.numba.runtime.team import Threads

README = ROOT / "torch_tot" / "_backends" / "numba" / "runtime" / "README.md"
MATRIX = 30 * np.random.default_rng(0).normal(size=(5, 11))
COMPILED = ["the sums of rows for float64", None]


@pytest.fixture(scope="module")
def example():
    namespace = {"__name__": __name__}
    (code,) = examples(README)
    exec(compile(code, str(README), "exec"), namespace)
    # A stored kernel names the class of its argument.
    globals()["Rows"] = namespace["Rows"]
    return namespace


@pytest.fixture
def first_call(example, tmp_path, monkeypatch):
    """Calls the kernel as a new process would, checks its answer, and returns what a listener heard."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def call(matrix=MATRIX):
        monkeypatch.setattr(cache, "kernels_in_use", {})
        monkeypatch.setattr(example["_reduce_rows"], "_variants", {})
        heard = []
        with on_compile(heard.append):
            found = example["logsumexp"](matrix, Threads(2, borrow=False))
        np.testing.assert_allclose(found, scipy.special.logsumexp(matrix.astype(float), 1), rtol=1e-14)
        return heard

    return call


def test_each_compilation_says_what_it_is_and_a_load_says_nothing(first_call, caplog):
    assert first_call() == COMPILED
    assert first_call(MATRIX.astype(np.float32)) == ["the sums of rows for float32", None]
    assert first_call() == []
    assert caplog.messages == [
        f"torch_tot is compiling the sums of rows for {dtype}, which takes some seconds. "
        "Later runs load it from a cache."
        for dtype in ("float64", "float32")
    ]


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "a block of zeros": lambda content: content[:512] + bytes(512) + content[1024:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_mended(first_call, tmp_path, damage):
    first_call()
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert not store.names()
    assert (first_call(), first_call()) == (COMPILED, [])


def test_a_full_disk_costs_one_compilation_and_leaves_no_file(first_call, tmp_path, monkeypatch):
    def run_out_of_space(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", run_out_of_space)
    assert first_call() == COMPILED
    assert not list(tmp_path.glob("*/*"))

"""The core in the processes that users start: workers, ranks, odd installations and Ctrl-C."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compiled import programs
from tests.manual import ROOT


def start(*arguments, root=ROOT, **variables):
    kept = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "TORCH_TOT_BACKEND")}
    environment = kept | {"PYTHONPATH": str(root), "GLOO_SOCKET_IFNAME": "lo"} | variables
    command = [sys.executable, "-B", programs.__file__, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def result(process):
    try:
        printed, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return json.loads(printed.splitlines()[-1])


def install(folder):
    shutil.copytree(ROOT / "torch_tot", folder / "torch_tot", ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def test_data_loader_workers_forked_after_use_and_spawned():
    found = result(start("workers"))
    assert found["fork"] == found["spawn"] == found["parent"]


def test_two_ranks_on_a_cold_cache_which_then_serves_until_the_source_changes(tmp_path):
    root = install(tmp_path)
    first, second = map(
        result, [start("rank", rank, tmp_path / "store", root=root, OMP_NUM_THREADS="1") for rank in (0, 1)]
    )
    assert any(first["own"]) and not any(second["own"])
    assert first["shared"] == second["shared"] == pytest.approx([slope / 2 for slope in first["own"]])

    warm = result(start("plain", root=root))
    assert Path(warm["origin"]).is_relative_to(root)
    assert (warm["logged"], warm["warned"], warm["loss"]) == ([], [], pytest.approx(programs.loss(), rel=1e-4))
    # Not the entry point's file, which is the only one that Numba watches.
    with (root / "torch_tot" / "_backends" / "numba" / "solver" / "problems.py").open("a") as callee:
        callee.write("\n_LARGEST_USEFUL_EPS = 0.004\n")
    changed = result(start("plain", root=root))
    assert len(changed["logged"]) == 1 and "compiling" in changed["logged"][0]
    assert changed["loss"] != pytest.approx(warm["loss"], rel=1e-2)


def test_an_installation_where_no_cache_can_be_written(tmp_path):
    """Files stand where the folders would go, which stops the superuser too."""
    root, nowhere = install(tmp_path), tmp_path / "file"
    for blocked in [nowhere, *(path.parent / "__pycache__" for path in root.rglob("__init__.py"))]:
        blocked.touch()
    found = result(start("plain", root=root, HOME=str(nowhere), XDG_CACHE_HOME=str(nowhere)))
    assert (found["backend"], found["warned"], found["loss"]) == (
        "compiled",
        [],
        pytest.approx(programs.loss(), rel=1e-4),
    )
    assert found["logged"] and all("Every run will" in line for line in found["logged"])
    assert not list(tmp_path.rglob("*.nbc"))


def test_without_numba_one_warning_and_the_same_loss():
    found = result(start("without_numba"))
    assert (found["backend"], found["loss"]) == ("torch", pytest.approx(programs.loss(), rel=1e-3))
    assert len(found["warned"]) == 1 and "Numba failed to import" in found["warned"][0]


def test_a_changed_private_name_gives_one_warning_and_the_same_answer(tmp_path):
    found = result(start("on_another_numba", "", NUMBA_CACHE_DIR=str(tmp_path)))
    assert found["found"] == [[9, "scipy"]] * 2
    assert len(found["warned"]) == 1 and "failed to compile the exact solver on a line" in found["warned"][0]


def test_an_untested_numba_gets_the_stock_compiler(tmp_path):
    found = result(start("on_another_numba", "0.99.0", NUMBA_CACHE_DIR=str(tmp_path)))
    assert found == {"found": [[9, "compiled"]] * 2, "warned": []}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system does not fork.")
def test_a_worker_that_is_forked_while_another_thread_compiles(tmp_path):
    assert result(start("forked_while_compiling", NUMBA_CACHE_DIR=str(tmp_path))) == [9, "compiled"]


def test_ctrl_c_ends_a_solve_and_leaves_the_library_usable():
    assert result(start("interrupted")) == {"ended": 3, "is_usable": True}

"""`python -m torch_tot`: that `compile` leaves nothing to compile, and that `check` can tell right from wrong."""

import os
import subprocess
import sys

import numba
import pytest

import torch_tot as tot
from tests.compiled.test_processes import install, result, start
from tests.manual import ROOT
from torch_tot._backends.numba.runtime import store
from torch_tot._command import check, routes
from torch_tot._command.arguments import main


def command(*arguments, root, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    line = [sys.executable, "-B", "-m", "torch_tot", *arguments]
    return subprocess.run(line, cwd=root, env=environment, capture_output=True, text=True, timeout=300)


@pytest.mark.skipif(sys.platform != "linux", reason="It gives up the superuser's rights in Linux's way.")
def test_a_container_that_is_built_on_one_processor_and_runs_read_only_on_another(tmp_path):
    root, home = install(tmp_path), {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    built = command("compile", "barycenter", root=root, NUMBA_CPU_NAME="generic", **home)
    assert built.returncode == 0 and "compiling the barycentre" in built.stderr, built.stderr
    paths = [root, *root.rglob("*")]
    for path in paths:
        os.utime(path, (0, 0))  # An image does not keep the times of its files.
        path.chmod(0o555)
    try:
        for variables in ({"NUMBA_CPU_NAME": "generic"}, {}):
            found = result(start("in_a_container", root=root, **home, **variables))
            assert found.pop("error") < check.ALLOWED_ERROR
            assert found == {"compiled": [], "can_write": False, "origin": str(root)}
    finally:
        for path in paths:
            path.chmod(0o755)


def test_compile_fails_where_numba_does():
    done = command("compile", "exact", "barycenter", root=ROOT, NUMBA_DISABLE_JIT="1")
    assert done.returncode == 1 and "NUMBA_DISABLE_JIT is set" in done.stderr and "Traceback" not in done.stderr


@pytest.fixture
def two_routes(monkeypatch):
    kinds = {kind: {name: routes.KINDS[kind][name]} for kind, name in [("matrix", "two marginals"), ("exact", "line")]}
    monkeypatch.setattr(check, "KINDS", kinds)


def test_compile_fails_where_it_cannot_store(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    assert main(["compile", "barycenter"]) == 1
    assert "could not be written" in capsys.readouterr().err


def test_check_reports_the_installation_and_times_each_route_on_each_back_end(two_routes, capsys):
    assert main(["check"]) == 0
    report = capsys.readouterr().out
    assert f"torch_tot {tot.__version__}" in report and "Cache: " in report and report.count(" ms\n") == 4


@pytest.mark.parametrize("factor", [1.01, float("nan"), None])
def test_check_fails_on_a_wrong_answer_or_an_error(two_routes, factor, monkeypatch, capsys):
    solve = tot.solve
    monkeypatch.setattr(tot, "solve", lambda cost, *rest, eps, **options: solve(cost, *rest, eps=eps and eps * factor))
    assert main(["check", "--device", "cpu"]) == 1
    assert "Wrong answers: 2." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["compile", "grids"], "Choose from matrix"), (["check", "--device", "meta"], "cannot use")],
)
def test_a_bad_argument_is_named(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", routes.KINDS)
def test_the_known_answers_hold(kind, backend):
    errors = {name: route(routes.Variant()).error() for name, route in routes.KINDS[kind].items()}
    assert all(error < check.ALLOWED_ERROR / 2 for error in errors.values()), errors


@pytest.fixture(scope="module")
def reached():
    return result(start("all_routes", **cache_of_this_process()))


def cache_of_this_process():
    return {"NUMBA_CACHE_DIR": os.environ.get("NUMBA_CACHE_DIR", "")}


@pytest.mark.last
def test_compile_reaches_every_entry_point_and_every_variant_that_a_test_has_needed(reached):
    """What this misses needs a call in `_command/routes.py`. The cache holds all that any test has compiled."""
    assert set(reached["entries"]) - {name.partition("-")[0] for name in reached["kernels"]} == set()
    assert store.names() - set(reached["kernels"]) == set()


@pytest.mark.last
def test_the_same_kernels_serve_where_numpy_makes_int32(reached):
    """As NumPy 1 does on Windows."""
    assert result(start("all_routes", "int32", **cache_of_this_process())) == reached

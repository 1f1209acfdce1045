"""The wheel: what it holds, and that it works away from the checkout."""

import email
import inspect
import os
import re
import shutil
import subprocess
import sys
import typing
import zipfile
from collections.abc import Sequence
from pathlib import Path

import pytest

import torch_tot as tot
from tests.manual import ROOT, examples

METADATA = f"torch_tot-{tot.__version__}.dist-info"
# The other folders are there to tempt package discovery.
FOLDERS = ["torch_tot", "experiments", "tests", "configs", "docs"]


def run(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The wheel's contents. It is built from a copy, since a build leaves files in the tree."""
    tree, wheels, contents = (tmp_path_factory.mktemp(name) for name in ("tree", "wheels", "contents"))
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, tree / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in filter(Path.is_file, ROOT.iterdir()):
        shutil.copy(file, tree)
    offline = ["--no-index", "--no-build-isolation", "--no-deps", "--no-cache-dir", "--disable-pip-version-check"]
    run("-m", "pip", "wheel", *offline, "--wheel-dir", wheels, tree)
    (wheel,) = wheels.iterdir()
    assert wheel.name == f"torch_tot-{tot.__version__}-py3-none-any.whl"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(contents)
    return contents


def files(root, pattern):
    return {path.relative_to(root).as_posix() for path in (root / "torch_tot").rglob(pattern) if path.is_file()}


def test_the_wheel_holds_the_library_and_nothing_else(unpacked):
    assert {path.name for path in unpacked.iterdir()} == {"torch_tot", METADATA}
    assert {name for name in files(unpacked, "*") if "__pycache__" not in name} == files(ROOT, "*.py") | {
        "torch_tot/py.typed"
    }


def test_the_wheel_states_its_version_and_needs_no_extra(unpacked):
    metadata = email.message_from_bytes((unpacked / METADATA / "METADATA").read_bytes())
    assert metadata["Version"] == tot.__version__
    required = {re.match(r"[\w-]+", line)[0] for line in metadata.get_all("Requires-Dist") if "extra ==" not in line}
    assert required == {"torch", "numpy", "scipy", "numba", "tqdm"}


def test_the_readme_example_runs_from_the_wheel(unpacked, tmp_path):
    report = "import sys, torch_tot\nprint(torch_tot.__file__, *sys.modules, sep='|')\n"
    script = tmp_path / "example.py"
    script.write_text(examples(ROOT / "README.md")[0] + report, encoding="utf-8")
    printed = run(
        "-B", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(unpacked), "TORCH_TOT_BACKEND": "compiled"}
    )
    origin, *modules = printed.splitlines()[-1].split("|")
    assert Path(origin) == unpacked / "torch_tot" / "__init__.py"
    assert not {"lightning", "pytorch_lightning", "sklearn", "matplotlib", "experiments"} & set(modules)


def test_public_signatures_name_their_types():
    public = [getattr(module, name) for module in (tot, tot.theory) for name in module.__all__]
    vague = [
        f"{thing.__name__}({parameter})"
        for thing in public
        if inspect.isfunction(thing)
        or (inspect.isclass(thing) and not issubclass(thing, BaseException) and thing is not tot.Solution)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.annotation in (str, typing.Any, Sequence[typing.Any], Sequence[typing.Any] | None)
    ]
    assert vague == []

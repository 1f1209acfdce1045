"""Imports run one way, down the table in docs/contributing.md."""

import ast
import importlib.util
import re

from tests.manual import ROOT, read

LIBRARY = ROOT / "torch_tot"


def floors():
    """The floor of each room, counted from the top of the table."""
    layout = read(ROOT / "docs" / "contributing.md").partition("## Layout")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", layout, re.MULTILINE)
    return {room: floor for floor, row in enumerate(rows) for room in re.findall(r"`(\w+)/`", row)}


def imports(room):
    """Each file of a room with each module that it imports, wherever in the file."""
    for path in (LIBRARY / room).rglob("*.py"):
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(read(path))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


def test_the_table_has_every_room():
    assert set(floors()) == {path.parent.name for path in LIBRARY.glob("*/__init__.py")}


def test_imports_run_downward():
    floor = floors()
    upward = [
        f"{room}/{file} imports {module}"
        for room in floor
        for file, module in imports(room)
        if module.startswith("torch_tot.") and (other := module.split(".")[1]) != room
        if floor.get(other, -1) <= floor[room]
    ]
    assert upward == []


def test_the_shared_constants_import_nothing():
    assert not [module for file, module in imports("_backends") if file == "constants.py"]


def test_the_compiled_core_stands_alone():
    rooms = [f"_backends/numba/{path.parent.name}" for path in LIBRARY.glob("_backends/numba/*/__init__.py")]
    modules = {module for room in rooms for _, module in imports(room)}
    inside = "torch_tot._backends.numba.", "torch_tot._backends.constants."
    outside = {module.split(".")[0] for module in modules if not module.startswith(inside)}
    assert {"numba", "numpy"} <= outside and outside.isdisjoint({"torch", "torch_tot", "scipy"})

"""The README and the manual: examples run, links resolve, and the reference agrees with the code."""

import ast
import dataclasses
import inspect
import re
import warnings
from urllib.parse import unquote

import pytest
import torch

import torch_tot as tot
from tests.manual import FENCE, PAGES, ROOT, examples, read

API, LIMITS = ROOT / "docs" / "api.md", ROOT / "docs" / "limits.md"
PUBLIC = {f"tot.{name}": getattr(tot, name) for name in tot.__all__} | {
    f"tot.theory.{name}": getattr(tot.theory, name) for name in tot.theory.__all__
}


def page_name(page):
    return page.name


@pytest.fixture
def isolated(tmp_path, monkeypatch):
    """An empty working directory, and the global state that an example may change put back afterwards."""
    monkeypatch.chdir(tmp_path)
    for name, limit in dataclasses.asdict(tot.limits).items():
        monkeypatch.setattr(tot.limits, name, limit)
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), warnings.catch_warnings():
        yield
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=page_name)
def test_examples_run(page, isolated):
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, str(page), "exec"), namespace)


def test_every_python_block_is_found():
    """An indented block, or one marked `py`, would otherwise go untested."""
    for page in PAGES:
        assert len(re.findall(r"```\s*py", read(page), re.IGNORECASE)) == len(examples(page)), page.name


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", read(page)))
    targets = re.findall(r"\]\(([^)\s]+)[^)]*\)", prose) + re.findall(r'(?:src|href)="([^"]+)"', prose)
    return [unquote(target) for target in targets if not re.match(r"[a-z]+:", target)]


def test_links_and_images_resolve():
    def resolves(page, link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))

    links = [(page, link) for page in PAGES for link in relative_links(page)]
    assert links
    assert [(page.name, link) for page, link in links if not resolves(page, link)] == []


def test_the_reference_has_every_public_name():
    assert [name for name in PUBLIC if not re.search(rf"{re.escape(name)}\b", read(API))] == []


def test_the_reference_gives_the_true_signatures():
    blocks = "".join(block["code"] for block in FENCE.finditer(read(API)) if block["language"] == "text")
    written = {
        name: ast.unparse(ast.parse(f"def f({arguments}): pass").body[0].args)
        for name, arguments in re.findall(r"^(tot\.[\w.]+)\((.*?)\)$", blocks, re.MULTILINE | re.DOTALL)
    }
    not_called = {"tot.ConvergenceError", "tot.ConvergenceWarning", "tot.limits", "tot.theory"}
    not_called |= {"tot.Certificate", "tot.Matching", "tot.Scaling", "tot.Solution"}
    true = {}
    for name in PUBLIC.keys() - not_called:
        parameters = inspect.signature(PUBLIC[name]).parameters.values()
        true[name] = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))[1:-1]
    assert written == true


def test_the_reference_gives_the_default_iteration_counts():
    from torch_tot._backends.torch.methods import MAX_ITER

    rows = re.findall(r'^\| `"(\w+)"` \|.*\| ([\d,]+)(?: × `d`)? \|$', read(API), re.MULTILINE)
    assert {method: int(count.replace(",", "")) for method, count in rows} == MAX_ITER


def test_the_table_of_limits_is_true():
    rows = re.findall(r"^\| `(\w+)` \| ([\d,]+) ", read(LIMITS), re.MULTILINE)
    assert {name: int(limit.replace(",", "")) for name, limit in rows} == dataclasses.asdict(tot.limits)


def test_the_messages_that_the_manual_explains_exist():
    """Each quotation must be in a string of the library."""
    trees = [ast.parse(read(path)) for path in (ROOT / "torch_tot").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    strings = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    first_cells = re.findall(r"^\| (`.*?) \|", read(LIMITS).partition("## Convergence warnings")[2], re.MULTILINE)
    quoted = {quotation for cell in first_cells for quotation in re.findall(r"`([^`]+)`", cell)}
    assert quoted
    assert {quotation for quotation in quoted if not any(quotation in string for string in strings)} == set()

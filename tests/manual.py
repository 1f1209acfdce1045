"""Reading the Markdown pages: shared by the tests of the manual and of the package."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

FENCE = re.compile(r"^```(?P<language>\w*)\n(?P<code>.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """The page's Python blocks, each after enough blank lines that a traceback gives its line on the page."""
    text = read(page)
    blocks = [block for block in FENCE.finditer(text) if block["language"] == "python"]
    return ["\n" * text.count("\n", 0, block.start("code")) + block["code"] for block in blocks]

"""Results, and their Markdown form."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


class Median(float):
    """The median of some times, which remembers the `least` and the `most` of them."""

    least: float
    most: float

    @classmethod
    def of(cls, samples: Sequence[float]) -> "Median":
        """Returns that of some samples."""
        median = cls(statistics.median(samples))
        median.least, median.most = min(samples), max(samples)
        return median


@dataclass(frozen=True)
class Row:
    """One line of results.

    Attributes:
        name: The problem.
        cells: The text under each heading.
        target: What is aimed at, if anything.
        met: Whether it was reached; `None` when there is no target or nothing to compare with.
        data: The unrounded figures, for the JSON file and the plot.
    """

    name: str
    cells: dict[str, str]
    target: str = ""
    met: bool | None = None
    data: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """The results of one suite, with a note on what was measured."""

    title: str
    note: str
    rows: list[Row]

    def markdown(self) -> str:
        """Returns the table under its heading."""
        headings = list(dict.fromkeys(heading for row in self.rows for heading in row.cells))
        lines = [["Problem", *headings, "Target", "Result"], ["---"] * (len(headings) + 3)]
        for row in self.rows:
            verdict = "" if row.met is None else "met" if row.met else "**missed**"
            lines.append([row.name, *(row.cells.get(heading, "") for heading in headings), row.target, verdict])
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"## {self.title}\n\n{self.note}\n\n{body}\n"


def duration(seconds: float) -> str:
    """Formats a time to three digits, and a median with its range."""
    scale, unit = (1, "s") if round(seconds, 3) >= 1 else (1e3, "ms")

    def digits(number: float) -> str:
        return f"{number * scale:,.0f}" if number * scale >= 100 else f"{number * scale:.3g}"

    spread = f" ({digits(seconds.least)} to {digits(seconds.most)})" if isinstance(seconds, Median) else ""
    return f"{digits(seconds)} {unit}{spread}"


def megabytes(size: float) -> str:
    """Formats a number of bytes."""
    return f"{size / 1e6:,.0f} MB"


def times(ratio: float) -> str:
    """Formats a ratio."""
    return f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"

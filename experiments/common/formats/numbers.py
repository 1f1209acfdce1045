"""Turns a table's cells into numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from experiments.common.errors import InputError

Decimal = Literal["point", "comma"]
MARKS: dict[Decimal, str] = {"point": ".", "comma": ","}

# No cell has this character, since a file with it is not text.
_JOINT = "\0"
_MARKED_CELL = re.compile(f"(?<![^{_JOINT}])[^{_JOINT}.,]*[.,][^{_JOINT}]*")
# 1,234 or 1.234: a fraction in one country, and above a thousand in the next.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUP_MARKS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_GROUP_MARKS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    """The cells of a row's bins in one string, which takes a tenth of the memory of a list."""

    line: int
    text: str

    @classmethod
    def of(cls, line: int, cells: Sequence[str]) -> "Row":
        return cls(line, _JOINT.join(cells))


def parse_rows(rows: Sequence[Row], names: Sequence[str], decimal: Decimal | None, comma_separated: bool) -> np.ndarray:
    """Returns ``(rows, columns)`` numbers. One decimal mark holds for the whole table; ``None`` finds it."""
    mark = MARKS[decimal] if decimal else _find_mark(rows, comma_separated)
    # With a decimal comma the two marks trade places, so that a point is not read as one too.
    to_python = str.maketrans(".,", ",.") if mark == "," else {}
    numbers = np.empty((len(rows), len(names)))
    for row, parsed in zip(rows, numbers):
        try:
            parsed[:] = list(map(float, row.text.translate(to_python).split(_JOINT)))
        except ValueError:
            for column, cell in enumerate(row.text.split(_JOINT)):
                grouped = _GROUPED[mark].fullmatch(cell)
                try:
                    parsed[column] = float((cell.replace(grouped[1], "") if grouped else cell).translate(to_python))
                except ValueError:
                    _refuse(cell, row.line, names[column], mark)
    return numbers


def _find_mark(rows: Sequence[Row], comma_separated: bool) -> str:
    """Takes the mark from the first number that can be read in only one way."""
    doubt = None
    for row in rows:
        if "." not in row.text and "," not in row.text:
            continue
        for cell in _MARKED_CELL.findall(row.text):
            if not _AMBIGUOUS.fullmatch(cell):
                last = max(".,", key=cell.rfind)
                return last if cell.count(last) == 1 else ".,".replace(last, "")
            # Where commas separate, a point is decimal.
            if doubt is None and not (comma_separated and "." in cell):
                doubt = f"line {row.line} has {cell}"
    if doubt:
        raise InputError(
            f"{doubt}, and no number shows whether that mark starts the decimals or groups thousands. "
            "Name the decimal mark with --data.decimal=point or --data.decimal=comma."
        )
    return "."


def _refuse(cell: str, line: int, name: str, mark: str) -> NoReturn:
    place = f"line {line}, column '{name}'"
    if not cell:
        raise InputError(f"{place} is empty. Write 0 for a bin without mass.") from None
    if re.fullmatch(r"\d*[.,][\d.,]*\d", cell):
        raise InputError(f"{place} has {cell!r}, but this table's decimal mark is '{mark}'.") from None
    raise InputError(
        f"{place} has {cell[:30]!r}, which is not a number. If the column is no bin, "
        f"leave it out with --data.ignore_columns+='{name}'."
    ) from None

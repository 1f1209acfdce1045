"""A CSV or TSV file with a histogram in each row, as programs and spreadsheets save one."""

import csv
import io
import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments.common.errors import InputError
from experiments.common.formats.columns import choose_bins, key_of, refuse_strays
from experiments.common.formats.contents import Contents, check_size
from experiments.common.formats.numbers import Decimal, Row, parse_rows

SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
# Enough for MNIST's 60,000 rows. The text is held a few times over while it is read.
MAX_BYTES = 2**27
# A space comes last, since it also stands beside the others.
SEPARATORS = ",;\t| "
# Lines in which the header is looked for: more than any title takes.
HEADER_LINES = 100
# NumPy gives every label the room of the longest.
MAX_LABEL = 100

_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,18})(?:[.,]0{1,2})?", re.ASCII)


@dataclass(frozen=True)
class Header:
    """The row that names the columns. ``line`` counts from 1."""

    line: int
    separator: str
    names: list[str]


def read_table(
    path: Path,
    label_column: str = "label",
    ignore_columns: Sequence[str] = (),
    decimal: Decimal | None = None,
    shape: Sequence[int] | None = None,
) -> Contents:
    """Reads the rows below the header that has ``label_column``. The other columns are the bins."""
    text = _read_text(path)
    header = _find_header(text, label_column)
    label, bins = _choose_columns(header, label_column, ignore_columns)
    unnamed = [column for column, name in enumerate(header.names) if column > 0 and not name]
    needed = max(label, *bins) + 1
    rows: list[Row] = []
    labels: list[str] = []
    for line, cells in _records(text, header):
        _check_width(line, cells, header, unnamed, needed)
        check_size(len(rows) + 1, len(bins))
        rows.append(Row.of(line, [cells[column] for column in bins]))
        labels.append(" ".join(cells[label].split()))
    if not rows:
        raise InputError(f"there are no rows below the header in line {header.line}.")
    names, lines = [header.names[column] for column in bins], [row.line for row in rows]

    def place(index: Sequence[int]) -> str:
        return f"line {lines[index[0]]}" + (f", column '{names[index[1]]}'" if len(index) > 1 else "")

    kept = {label, *bins, *unnamed}
    left_out = [f"the column '{name}'" for column, name in enumerate(header.names) if column not in kept]
    weights = parse_rows(rows, names, decimal, comma_separated=header.separator == ",")
    # A shape that counts all the columns is the user's word that they are bins.
    if shape is None or math.prod(shape) != len(bins):
        refuse_strays(names)
    return Contents(weights, _parse_labels(labels, lines), place, ", ".join(left_out))


def _read_text(path: Path) -> str:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"the table has {size:,} bytes, past the limit of {MAX_BYTES:,}. Keep fewer rows, or use .npz."
        )
    raw = path.read_bytes()
    try:
        # JSON's rule suits any text that starts in ASCII: a byte-order mark, or the zero bytes of the first character.
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # Under another code page a class would be misspelt in the pictures, but still distinct from the others.
        text = raw.decode("cp1252", errors="backslashreplace")
    if "\0" in text:
        raise InputError("this is not a text file. From a spreadsheet, save it as CSV.")
    # Files that were joined have a mark each, and DOS programs end theirs with Ctrl-Z.
    text = text.replace("\N{BYTE ORDER MARK}", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _lines(text: str) -> Iterator[str]:
    # StringIO would take four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), encoding="utf-8")


def _find_header(text: str, label_column: str) -> Header:
    """Returns the widest of the first lines that has the label's column, since a title may have that word too."""
    found: list[Header] = []
    first_lines = list(itertools.islice(_lines(text), HEADER_LINES))
    for separator in SEPARATORS:
        if found and separator == " ":
            break
        for number, line in enumerate(first_lines, start=1):
            if key_of(label_column) not in key_of(line):
                continue
            try:
                # numpy.savetxt writes its header as a comment.
                (cells,) = csv.reader([line.removeprefix("# ")], delimiter=separator, skipinitialspace=True)
            except csv.Error:
                continue
            names = [cell.strip() for cell in cells]
            if key_of(label_column) in map(key_of, names) and len(names) > 1:
                found.append(Header(number, separator, names))
    if not found:
        start = next((line.strip()[:60] for line in first_lines if line.strip()), None)
        if start is None:
            raise InputError("the table is empty.")
        raise InputError(
            f"no header has a column '{label_column}' beside the bins; the file starts with {start!r}. "
            "Add a header, or name the column of classes with --data.label_column."
        )
    return max(found, key=lambda header: sum(map(bool, header.names)))


def _choose_columns(header: Header, label_column: str, ignore_columns: Sequence[str]) -> tuple[int, list[int]]:
    """Returns the label's column and those of the bins."""
    keys = [key_of(name) for name in header.names]
    if keys.count(key_of(label_column)) > 1:
        raise InputError(f"line {header.line} has the column '{label_column}' twice. Remove one.")
    for name in ignore_columns:
        if key_of(name) not in keys:
            raise InputError(f"data.ignore_columns has '{name}', but the header in line {header.line} does not.")
    bins = choose_bins(header.names, [label_column, *ignore_columns])
    if len(bins) < 2:
        raise InputError(f"the header in line {header.line} needs at least 2 columns of bins, but has {len(bins)}.")
    return keys.index(key_of(label_column)), bins


def _records(text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Yields each row's line and cells, without blank rows and repeats of the header."""
    below = itertools.islice(_lines(text), header.line, None)
    reader = csv.reader(below, delimiter=header.separator, skipinitialspace=True)
    line = header.line + 1
    try:
        for cells in reader:
            cells = list(map(str.strip, cells))
            if any(cells) and cells != header.names:
                yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read ({error}). Look for a quote that is not closed.") from None


def _check_width(line: int, cells: list[str], header: Header, unnamed: list[int], needed: int) -> None:
    if len(cells) < needed or any(cells[len(header.names) :]):
        hint = (
            " With decimal commas, separate by semicolons." if len(cells) > needed and header.separator == "," else ""
        )
        raise InputError(
            f"line {line} has {len(cells)} cells, but the header in line {header.line} has {len(header.names)}. "
            f"It starts with {cells[0][:30]!r}.{hint}"
        )
    for column in unnamed:
        if column < len(cells) and cells[column]:
            raise InputError(f"line {line} has {cells[column]!r} in column {column + 1}, which has no name. Name it.")


def _parse_labels(labels: list[str], lines: list[int]) -> np.ndarray:
    """Returns whole numbers if all labels are, so that 7 and 7.0 are one class and 10 follows 9."""
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        if not label:
            raise InputError(f"line {lines[labels.index(label)]} has no label.")
        if len(label) > MAX_LABEL:
            raise InputError(
                f"the label in line {lines[labels.index(label)]} is past the limit of {MAX_LABEL} characters."
            )
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            raise InputError(
                f"the labels '{other}' (line {lines[labels.index(other)]}) and '{label}' (line "
                f"{lines[labels.index(label)]}) differ only in letter case. Spell them alike, or rename one class."
            )
    numbers = {label: int(whole[1]) for label in spellings.values() if (whole := _WHOLE_NUMBER.fullmatch(label))}
    return np.array([numbers[label] for label in labels] if len(numbers) == len(spellings) else labels)

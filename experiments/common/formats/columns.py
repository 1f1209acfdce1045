"""Decides which columns of a table are its bins, and in which order."""

import re
from collections import Counter
from collections.abc import Sequence

from experiments.common.errors import InputError

# Columns that number the rows, group them or add them up. Read as a bin, one would spoil every histogram unnoticed.
NO_BINS = re.compile(r"(.*[ _.-])?id|index|unnamed: 0|fold|sum|total|")
# This many names that differ only in their numbers are a series of bins.
MIN_SERIES = 3

_NUMBERED = re.compile(r"(?P<stem>[^\d.,]*)(?P<number>\d{1,18})")
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?")


def key_of(name: str) -> str:
    """Returns a column's name without what people vary: letter case and spaces."""
    return " ".join(name.split()).casefold()


def choose_bins(names: Sequence[str], others: Sequence[str]) -> list[int]:
    """Returns the columns of the bins, which go by their numbers if named like p0, p1, p2. ``others`` are no bins."""
    keys, known = [key_of(name) for name in names], set(map(key_of, others))
    bins = [column for column, key in enumerate(keys) if key not in known and not NO_BINS.fullmatch(key)]
    # Tools that sort columns by name put p10 before p2, which would scramble the grid.
    numbered = {column: match for column in bins if (match := _NUMBERED.fullmatch(keys[column]))}
    if len(numbered) == len(bins) and len({match["stem"] for match in numbered.values()}) == 1:
        bins.sort(key=lambda column: int(numbered[column]["number"]))
    return bins


def refuse_strays(names: Sequence[str]) -> None:
    """Refuses a few worded names among a series such as p0, p1, p2: they may be bins, or facts about the row."""
    patterns = [_NUMBER.sub("#", key_of(name)) for name in names]
    counts = Counter(patterns)
    series = [name for name, pattern in zip(names, patterns) if counts[pattern] >= MIN_SERIES]
    # A name without letters, such as 65+, is the open end of a series.
    worded = [name for name, pattern in zip(names, patterns) if any(map(str.isalpha, pattern))]
    strays = sorted(set(worded) - set(series))
    if 0 < len(strays) < len(series):
        ignore = " ".join(f"--data.ignore_columns+='{name}'" for name in strays)
        raise InputError(
            f"the columns '{series[0]}' to '{series[-1]}' are a series of bins, but the header also has "
            f"{', '.join(map(repr, strays))}. Leave out what is no bin with {ignore}, or take every column as a bin "
            f"with --data.shape='[{len(names)}]'."
        )

"""What a reader returns, and the size limits that all formats share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from experiments.common.errors import InputError

# Histograms times bins. They are normalised in float64, which then takes 1 GiB.
MAX_VALUES = 2**27
# Each row of a table is a few Python objects while it is read.
MAX_HISTOGRAMS = 2**22


def _in_an_array(index: Sequence[int]) -> str:
    return f"histograms{list(index)}"


@dataclass(frozen=True)
class Contents:
    """A file's arrays, before their values are checked.

    Attributes:
        histograms: ``(count, *grid)``.
        labels: ``(count,)``.
        place: Says where the user finds the histogram ``[row]``, or the weight ``[row, *bin]``.
        left_out: Describes what the reader passed over, if anything.
        assumed: A sentence on what the reader had to assume, if anything.
    """

    histograms: np.ndarray
    labels: np.ndarray
    place: Callable[[Sequence[int]], str] = _in_an_array
    left_out: str = ""
    assumed: str = ""


def check_size(histograms: int, bins: int) -> None:
    """Refuses a collection that is past the limits."""
    if histograms > MAX_HISTOGRAMS:
        raise InputError(f"there are more histograms than the limit of {MAX_HISTOGRAMS:,}. Keep a sample of them.")
    if histograms * bins > MAX_VALUES:
        raise InputError(
            f"{histograms:,} histograms of {bins:,} bins are past the limit of {MAX_VALUES:,} values. "
            "Keep a sample of them, or use fewer bins."
        )

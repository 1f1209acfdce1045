"""Chooses the reader for a path, and holds its options."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments.common.errors import InputError
from experiments.common.formats import table
from experiments.common.formats.contents import Contents
from experiments.common.formats.images import read_images
from experiments.common.formats.npz import read_npz
from experiments.common.formats.numbers import Decimal

# The options that only one format has.
_FORMAT_OF = {"label_column": "a table", "ignore_columns": "a table", "decimal": "a table", "invert": "a folder"}


@dataclass(frozen=True)
class Reading:
    """The options of ``BagData`` that say how to read ``data.path``."""

    shape: Sequence[int] | None = None
    label_column: str = "label"
    ignore_columns: tuple[str, ...] = ()
    decimal: Decimal | None = None
    invert: bool = False

    def read(self, path: Path) -> Contents:
        """Reads a folder as images, and a file by its suffix."""
        try:
            if path.is_dir():
                self.refuse_options_beyond("a folder")
                return read_images(path, self.invert)
            if not path.is_file():
                raise InputError(f"data.path names no file or folder (looked for {path.resolve()}).")
            if path.suffix.lower() in table.SUFFIXES:
                self.refuse_options_beyond("a table")
                return table.read_table(path, self.label_column, self.ignore_columns, self.decimal, self.shape)
            if path.suffix.lower() in (".xlsx", ".ods") or (path.suffix != ".npz" and not zipfile.is_zipfile(path)):
                raise InputError(
                    f"this is not a .npz archive, a table ({', '.join(table.SUFFIXES)}) or a folder of images. "
                    "Save it as one of these."
                )
            self.refuse_options_beyond("an archive")
            return read_npz(path)
        except OSError as error:
            raise InputError(f"it cannot be read ({error}).") from None

    def refuse_options_beyond(self, kind: str) -> None:
        """Refuses an option that would have no effect on data of this kind."""
        for name, owner in _FORMAT_OF.items():
            if owner != kind and getattr(self, name) != getattr(Reading, name):
                raise InputError(f"data.{name} applies only when data.path is {owner}.")

    def grid_of(self, histograms: np.ndarray) -> tuple[int, ...]:
        """Returns the shape of the grid on which ``(count, ...)`` histograms lie."""
        found = histograms.shape[1:]
        if self.shape is not None and (min(self.shape, default=0) < 1 or math.prod(self.shape) != math.prod(found)):
            raise InputError(f"data.shape is {list(self.shape)}, but each histogram has {math.prod(found)} bins.")
        # An image's channel axis of length 1 is no direction in which mass can move.
        return tuple(size for size in self.shape or found if size > 1)

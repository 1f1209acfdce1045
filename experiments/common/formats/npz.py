"""A NumPy archive with the arrays ``histograms`` and ``labels``."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np

from experiments.common.errors import InputError
from experiments.common.formats.contents import MAX_VALUES, Contents, check_size

KEYS = ("histograms", "labels")
# Of one array once unpacked: the most values in float64. Strings can pass it with few values.
MAX_BYTES = 8 * MAX_VALUES

_UNREADABLE = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)
_HOW_TO_SAVE = "Write it with numpy.savez(path, histograms=..., labels=...)."


def read_npz(path: Path) -> Contents:
    """Reads the two arrays, and nothing else in the archive."""
    try:
        archive = zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise InputError(f"this is not a .npz archive, or it is cut short. {_HOW_TO_SAVE}") from None
    with archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        arrays = {}
        for key in KEYS:
            if key not in members:
                raise InputError(f"the key '{key}' is missing; the file has {list(members)}. {_HOW_TO_SAVE}")
            try:
                arrays[key] = _read_array(archive, members[key])
            except InputError:
                raise
            except _UNREADABLE as error:
                raise InputError(
                    f"'{key}' cannot be read ({error}). It must be a rectangular array of numbers or strings, "
                    "not of Python objects: convert it with .astype(float) or .astype(str)."
                ) from None
    return Contents(arrays["histograms"], arrays["labels"])


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Checks the size that the array's header states before unpacking it."""
    npy = np.lib.format
    with archive.open(name) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        check_size(math.prod(shape[:1]), math.prod(shape[1:]))
        if (size := math.prod(shape) * dtype.itemsize) > MAX_BYTES:
            raise InputError(f"{name} unpacks to {size:,} bytes, past the limit of {MAX_BYTES:,}.")
        file.seek(0)
        return npy.read_array(file)

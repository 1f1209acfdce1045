"""A folder of images with a subfolder for each class."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from experiments.common.errors import InputError
from experiments.common.formats.contents import Contents, check_size
from experiments.common.formats.pixels import Pixels, common_white

FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pbm", ".pgm", ".ppm")
# 256x256. The networks are dense, so a photograph would need gigabytes for one layer.
MAX_PIXELS = 2**16
# Each is opened two or three times, so this many take minutes.
MAX_FILES = 2**18
# As many as fit on a line of a message.
NAMES_SHOWN = 3

_UNREADABLE = (OSError, ValueError, EOFError, SyntaxError)


def read_images(folder: Path, invert: bool = False) -> Contents:
    """Reads each image's brightness as its mass, or with ``invert`` its darkness. A transparent pixel has none."""
    files, strays = _list_images(folder)
    width, height = _size(folder, files[0])
    check_size(len(files), width * height)
    _refuse_mixed_sizes({file: _size(folder, file) for file in files})
    white = common_white(_pixels(folder, file) for file in files) if invert else None
    histograms = np.empty((len(files), height, width), dtype=np.float32)
    for file, histogram in zip(files, histograms):
        histogram[:] = _pixels(folder, file).mass(invert, white or 0)

    def place(index: Sequence[int]) -> str:
        return files[index[0]].as_posix() + (f", row {index[1]}, column {index[2]}" if len(index) > 1 else "")

    left_out = f"{_some(strays)}, as no images of a class" if strays else ""
    assumed = f"White is taken to be {white}, from the brightest pixel" if white else ""
    return Contents(histograms, np.array([file.parent.name for file in files]), place, left_out, assumed)


def _visible(folder: Path) -> Iterator[Path]:
    return (entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX")))


def _list_images(folder: Path) -> tuple[list[Path], list[Path]]:
    """Returns the images and the other visible entries, sorted and relative to ``folder``."""
    files: list[Path] = []
    strays: list[Path] = []
    for subfolder in _visible(folder):
        if not subfolder.is_dir():
            strays.append(subfolder.relative_to(folder))
            continue
        before = len(files)
        for entry in _visible(subfolder):
            is_image = entry.suffix.lower() in SUFFIXES and not entry.is_dir()
            (files if is_image else strays).append(entry.relative_to(folder))
            if len(files) + len(strays) > MAX_FILES:
                raise InputError(f"there are more files than the limit of {MAX_FILES:,}. Keep a sample of them.")
        if len(files) == before:
            raise InputError(
                f"the subfolder '{subfolder.name}' has no images directly in it. Each subfolder is a class, with "
                f"files that end in {', '.join(SUFFIXES)}."
            )
    if not files:
        raise InputError("the folder has no subfolders. Put the images of each class in one, as in cat/1.png.")
    return sorted(files), sorted(strays)


@contextmanager
def _opened(folder: Path, file: Path) -> Iterator[Image.Image]:
    """Opens an image whose header is within the limits. Its pixels are decoded on first use."""
    too_large = f"past the limit of {MAX_PIXELS:,} pixels. Scale the images down."
    try:
        # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles one that lies on its side.
        with (
            (folder / file).open("rb") as stream,
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(stream, formats=FORMATS) as image,
        ):
            if image.width * image.height > MAX_PIXELS:
                raise InputError(f"{file.as_posix()} is {image.width}x{image.height}, {too_large}")
            # The further frames of a camera's JPEG are previews.
            if image.format != "MPO" and getattr(image, "is_animated", False):
                raise InputError(f"{file.as_posix()} has several frames. Save each as a file.")
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{file.as_posix()} is {too_large}") from None
    except Image.UnidentifiedImageError:
        raise InputError(
            f"{file.as_posix()} cannot be read as an image of a known kind. Replace or remove it."
        ) from None
    except _UNREADABLE as error:
        raise InputError(f"{file.as_posix()} cannot be read as an image ({error}). Replace or remove it.") from None


def _pixels(folder: Path, file: Path) -> Pixels:
    with _opened(folder, file) as image:
        return Pixels.of(image)


def _size(folder: Path, file: Path) -> tuple[int, int]:
    """Returns the width and the height, as a viewer shows them."""
    with _opened(folder, file) as image:
        return ImageOps.exif_transpose(image).size


def _refuse_mixed_sizes(sizes: dict[Path, tuple[int, int]]) -> None:
    (((width, height), count),) = Counter(sizes.values()).most_common(1)
    if odd := [f"{file.as_posix()} ({size[0]}x{size[1]})" for file, size in sizes.items() if size != (width, height)]:
        raise InputError(f"{count} images are {width}x{height}, but not {_some(odd)}. Give them all one size.")


def _some(items: Sequence[object]) -> str:
    more = f" and {len(items) - NAMES_SHOWN} more" if len(items) > NAMES_SHOWN else ""
    return ", ".join(map(str, items[:NAMES_SHOWN])) + more

"""Turns an image's pixels into mass, whatever their depth."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngImageFile
from PIL.TiffImagePlugin import BITSPERSAMPLE, PHOTOMETRIC_INTERPRETATION, TiffImageFile

# Cameras and scanners write any of these depths into a file of 16 or 32 bits, and the file does not say which.
DEPTHS = (8, 10, 12, 14, 16, 24, 32)
# The photometric interpretation of a TIFF that stores darkness.
WHITE_IS_ZERO = 0
# Pillow brings the pixels of these PNGs to 8 bits, but not their transparent value. This factor does so.
_TO_8_BITS = {"L;2": 255 / 3, "L;4": 255 / 15, "RGB;16B": 1 / 256}


@dataclass(frozen=True)
class Pixels:
    """An upright grey image.

    Attributes:
        levels: ``(height, width)`` brightness, or darkness if ``zero_is_white``.
        opacity: From 0 to 1, for each pixel.
        full_scale: The level at the far end from zero, if the file tells it.
        zero_is_white: Whether the levels count darkness.
    """

    levels: np.ndarray
    opacity: np.ndarray
    full_scale: float | None
    zero_is_white: bool = False

    @classmethod
    def of(cls, image: Image.Image) -> "Pixels":
        """Decodes an image that was just opened."""
        # Pillow would clip these to 8 bits on the way to another mode.
        return _read_deep(image) if image.mode.startswith(("I", "F")) else _read_shallow(image)

    def mass(self, invert: bool, white: float) -> np.ndarray:
        """Returns the brightness, or with ``invert`` the darkness. ``white`` stands in for an untold full scale."""
        if invert == self.zero_is_white:
            return self.levels * self.opacity
        return ((white if self.full_scale is None else self.full_scale) - self.levels) * self.opacity


def common_white(images: Iterable[Pixels]) -> int | None:
    """Returns the white of the least depth that holds all the images of untold depth, if there are any."""
    peaks = [(image.levels * image.opacity).max() for image in images if image.full_scale is None]
    return next(2**bits - 1 for bits in DEPTHS if max(peaks) < 2**bits) if peaks else None


def _read_shallow(image: Image.Image) -> Pixels:
    if isinstance(image, PngImageFile) and "transparency" in image.info:
        factor = _TO_8_BITS.get(str(image.tile[0].args))
        if factor is not None:
            value = (np.array(image.info["transparency"]) * factor).astype(int).tolist()
            image.info["transparency"] = tuple(value) if image.mode == "RGB" else value
    grey = ImageOps.exif_transpose(image).convert("RGBA").convert("LA")
    levels, alpha = np.asarray(grey, dtype=np.float32).transpose(2, 0, 1)
    return Pixels(levels, alpha / 255, full_scale=255)


def _read_deep(image: Image.Image) -> Pixels:
    levels = np.asarray(ImageOps.exif_transpose(image), dtype=np.float64)
    opacity = levels != image.info.get("transparency", np.nan)
    full_scale = levels.max() if image.mode == "F" else None
    if not isinstance(image, TiffImageFile):
        return Pixels(levels, opacity, full_scale)
    zero_is_white = image.tag_v2.get(PHOTOMETRIC_INTERPRETATION) == WHITE_IS_ZERO
    bits = image.tag_v2[BITSPERSAMPLE][0]
    if full_scale is None and (zero_is_white or bits < 16):
        full_scale = 2**bits - 1
    return Pixels(levels, opacity, full_scale, zero_is_white)

"""Floats as arrays of Python integers in one common unit, whose sums are exact however far apart their sizes are."""

import sys
from typing import NamedTuple

import numpy as np

# Bits kept below the last one of the finest number, so that corrections to it can be rounded unnoticed.
SPARE_BITS = 48
_MANTISSA_BITS = sys.float_info.mant_dig


class Integers(NamedTuple):
    """The numbers `counts / one`."""

    counts: np.ndarray
    one: int


def as_integers(values: np.ndarray) -> Integers:
    """Finite floats, exactly."""
    mantissas, exponents = np.frexp(values)
    finest = min(int(exponents.min()), 0)
    whole = np.ldexp(mantissas, _MANTISSA_BITS).astype(np.int64).astype(object)
    return Integers(
        whole << (exponents - finest + SPARE_BITS).astype(object), 1 << _MANTISSA_BITS + SPARE_BITS - finest
    )


def as_floats(counts: np.ndarray, one: int) -> np.ndarray:
    """The nearest finite floats to `counts / one`."""
    largest = int(sys.float_info.max) * one
    return (np.minimum(np.maximum(counts, np.array(-largest, object)), np.array(largest, object)) / one).astype(float)


def times(values: np.ndarray, factor: int) -> np.ndarray:
    """A few floats times an integer, rounded down to integers."""
    ratios = map(float.as_integer_ratio, values.tolist())
    return np.array([numerator * factor // denominator for numerator, denominator in ratios], object)


def bit_lengths(counts: np.ndarray) -> np.ndarray:
    """The binary logarithms of the magnitudes, roughly, as machine integers that sort fast. 0 for 0."""
    return np.fromiter(map(int.bit_length, counts), np.int64, len(counts))

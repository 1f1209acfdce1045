"""Checks of arguments that are plain Python values."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np


def real_number(value: Any, name: str) -> float:
    """`value` as a float, if it is a real number."""
    if type(value) is float:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__} ({value!r:.40}).")
    return float(value)


def positive_number(value: Any, name: str, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive."""
    number = real_number(value, name)
    if not (math.isfinite(number) and (number >= 0 if or_zero else number > 0)):
        arrived = "NaN" if math.isnan(number) else f"negative ({number:g})" if number < 0 else f"{number:g}"
        raise ValueError(f"{name} is {arrived}; expected a finite number {'>=' if or_zero else '>'} 0.")
    return number


def one_of(value: Any, name: str, options: Sequence[str]) -> None:
    """Refuse a value that is not among the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, options))}.")


def flag(value: Any, name: str) -> None:
    """Refuse a value that is not a boolean, such as the string "False"."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}.")

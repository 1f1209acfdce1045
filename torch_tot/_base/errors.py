"""The library's warning and exception, and how a failure to converge reaches the user."""

import sys
import warnings
from types import FrameType


class ConvergenceWarning(RuntimeWarning):
    """A solve, or the linear system of its backward pass, missed its tolerance."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` under ``on_failure="raise"``."""


def report_failure(message: str, on_failure: str) -> None:
    """Raise, warn from the caller's own line, or stay silent."""
    if on_failure == "raise":
        raise ConvergenceError(message)
    if on_failure == "warn":
        warnings.warn(message, ConvergenceWarning, stacklevel=frames_to_caller())


def frames_to_caller() -> int:
    """The `stacklevel` at which a warning points at the user's own line."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch", "torch_tot"):
        frame, level = frame.f_back, level + 1
    return level

"""The ways in which a run ends early: a mistake in a user's options or files, or a request to stop."""

import math
import signal


class InputError(ValueError):
    """A mistake that the user can mend. The command line prints it without a traceback."""


class Terminated(SystemExit):
    """SIGTERM stopped the run. The status is the one that a shell gives for that signal."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


def require_positive(section: str, **options: float) -> None:
    """Refuses the first option that is not a finite positive number, naming it ``section.option``."""
    for name, value in options.items():
        if not 0 < value < math.inf:
            raise InputError(f"{section}.{name} must be a finite positive number, but is {value}.")

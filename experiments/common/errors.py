"""The error for mistakes in a user's options or files."""

import math


class InputError(ValueError):
    """A mistake that the user can mend. The command line prints it without a traceback."""


def require_positive(section: str, **options: float) -> None:
    """Refuses the first option that is not a finite positive number, naming it ``section.option``."""
    for name, value in options.items():
        if not 0 < value < math.inf:
            raise InputError(f"{section}.{name} must be a finite positive number, but is {value}.")

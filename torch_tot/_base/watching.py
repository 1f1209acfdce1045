"""How the library tells a progress bar what it is doing. Without a bar, each report is one look at a variable."""

import os
import threading
from contextlib import AbstractContextManager
from typing import Protocol


class Gauge(Protocol):
    """How far some running work has come. Another thread reads it.

    Attributes:
        finished: How many of the `total` problems are. That is 0 if the work is not counted.
        error: The latest marginal error of a problem that aims at `tol`; NaN if there is none.
        stages_left: How many smaller values of eps that problem has still to be solved at.
    """

    @property
    def finished(self) -> int: ...
    @property
    def total(self) -> int: ...
    @property
    def error(self) -> float: ...
    @property
    def tol(self) -> float: ...
    @property
    def stages_left(self) -> int: ...


class Watcher(Protocol):
    """What `tot.progress()` sets for its thread."""

    def call(self, name: str) -> AbstractContextManager[None]:
        """Enclose one call of the library. Those within it are part of it."""

    def follow(self, gauge: Gauge) -> None:
        """Show this gauge from now on."""


class _ThisThread(threading.local):
    watcher: Watcher | None = None


this_thread = _ThisThread()

if hasattr(os, "register_at_fork"):
    # A child inherits the watcher without the thread that draws it, which may be holding its lock.
    os.register_at_fork(after_in_child=lambda: setattr(this_thread, "watcher", None))

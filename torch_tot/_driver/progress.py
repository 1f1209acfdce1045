"""`progress`: a bar for long calls. A thread of its own draws it, from numbers that the solvers keep anyway."""

import contextlib
import math
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

from .._backends.numba.runtime.compilation import on_compile
from .._base.transforms import uncompiled
from .._base.watching import Gauge, this_thread

# In seconds: how long a call runs before it gets a bar, and how often that is drawn.
_DELAY, _INTERVAL = 0.5, 0.1
# No marginal of a plan of mass 1 is further than this from its target.
_LARGEST_ERROR = 2.0
# Among more problems, the error of the one at hand only flickers.
_FEW_PROBLEMS = 10
_WITH_BAR = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
_WITHOUT_BAR = "{desc}: [{elapsed}{postfix}]"


@uncompiled
def progress() -> contextlib.AbstractContextManager[None]:
    """Within a `with` block, show a `tqdm` bar for each call on this thread that lasts over half a second.

    The bar counts finished problems or, for one problem, the way down to `tol`, and says when Numba is compiling. It
    changes neither the route nor a bit of the result. Blocks nest.

    Example:
        >>> import torch, torch_tot as tot
        >>> with tot.progress():
        ...     solution = tot.solve(torch.eye(3), [None, None], eps=1.0)
    """
    return _watching()


@contextlib.contextmanager
def _watching() -> Iterator[None]:
    if this_thread.watcher is not None:
        yield
        return
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws in text, which serves as well.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    display, has_ended = _Display(tqdm), threading.Event()

    def keep_drawing() -> None:
        while not has_ended.wait(_INTERVAL):
            display.draw()

    threading.Thread(target=keep_drawing, name="torch_tot progress", daemon=True).start()
    this_thread.watcher = display
    try:
        with on_compile(display.note_compilation):
            yield
    finally:
        this_thread.watcher = None
        has_ended.set()


class _Display:
    """The `Watcher` of one block. Only `draw` is called from another thread."""

    def __init__(self, tqdm: Any) -> None:
        self._tqdm, self._lock = tqdm, threading.Lock()
        self._name: str | None = None
        self._start = self._share = 0.0
        self._bar: Any = None
        self._shown = "", 0
        self._gauge: Gauge | None = None
        self._is_compiling = False

    @contextlib.contextmanager
    def call(self, name: str) -> Iterator[None]:
        if self._name is not None:
            yield
            return
        try:
            self._start, self._gauge = time.monotonic(), None
            self._name = name
            yield
        finally:
            with self._lock:
                bar, self._bar, self._name = self._bar, None, None
                if bar is not None:
                    bar.close()

    def follow(self, gauge: Gauge) -> None:
        self._gauge, self._share = gauge, 0.0

    def note_compilation(self, what: str | None) -> None:
        if this_thread.watcher is not self:  # This is a forked child.
            return
        with self._lock:
            self._is_compiling = what is not None
            if self._bar is not None:
                self._bar.clear()  # The log is about to say what is compiled.

    def draw(self) -> None:
        with self._lock:
            if self._name is None or (elapsed := time.monotonic() - self._start) < _DELAY:
                return
            share, words = (None, "Numba is compiling") if self._is_compiling else _read(self._gauge)
            # An error may rise for a while, but a bar that falls back only confuses.
            self._share = max(self._share, share or 0.0)
            layout = _WITHOUT_BAR if share is None else _WITH_BAR
            if self._bar is None:
                self._bar = self._tqdm(desc=f"torch_tot {self._name}", total=1, leave=False, bar_format=_WITHOUT_BAR)
                self._bar.start_t = time.time() - elapsed
            elif self._shown == (words, int(elapsed)):  # A log file keeps every line that is drawn.
                return
            self._shown = words, int(elapsed)
            self._bar.n, self._bar.bar_format = self._share, layout
            self._bar.set_postfix_str(words)


def _read(gauge: Gauge | None) -> tuple[float | None, str]:
    """The share of the work that is done, if that can be told, and words for it."""
    if gauge is None:
        return None, ""
    finished, total, error, tol = gauge.finished, gauge.total, gauge.error, gauge.tol
    words = [f"error {error:.1e} for tol {tol:.0e}"] if math.isfinite(error) and total <= _FEW_PROBLEMS else []
    if total > 1:
        return finished / total, ", ".join([f"{finished:,}/{total:,} problems", *words])
    if not words or not 0 < tol < _LARGEST_ERROR:
        return None, "".join(words)
    digits = math.log(_LARGEST_ERROR / min(max(error, tol), _LARGEST_ERROR)) / math.log(_LARGEST_ERROR / tol)
    return digits / (1 + gauge.stages_left), words[0]

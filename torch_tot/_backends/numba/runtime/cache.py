"""Compiling an entry point for one kind of arguments, and keeping the result on disk."""

import contextlib
import functools
import gc
import hashlib
import logging
import threading
import types
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from .functions import OPTIONS
from .pipeline import EntryCompiler
from .references import type_of

_logger = logging.getLogger("torch_tot")


def _source_digest() -> str:
    core, suffix = Path(__file__).parents[1], Path(__file__).suffix
    files = sorted([*core.glob(f"*/**/*{suffix}"), *core.parent.glob(f"constants{suffix}")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


# Read on import: the files may change while a process runs the code that they held.
_SOURCE = _source_digest()


class Entry:
    """A function that Python calls with named tuples, and that runs compiled without the interpreter's lock."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._variants: dict[Hashable, Any] = {}
        self._dispatchers: list[Any] = []  # They own the code.

    def for_arguments(self, variant: Hashable, *arguments: Any) -> Any:
        """The compiled function. Calls with the same `variant` must have arguments of the same types."""
        if variant not in self._variants:
            signature = tuple(map(type_of, arguments))
            with event.install_listener("numba:compile", _Announcer()), _without_collection():
                try:
                    self._variants[variant] = self._compile(signature, cache=True)
                except (OSError, RuntimeError):  # No folder is writable, or the disk is full.
                    self._variants[variant] = self._compile(signature, cache=False)
        return self._variants[variant]

    def _compile(self, signature: tuple, *, cache: bool) -> Any:
        # Numba names a cache file after the function, checks only that function's own source, and lets two processes
        # that compile different signatures take the same file. A name for each source, signature and processor is safe.
        identity = f"{_SOURCE} {signature} {numba.__version__} {binding.get_host_cpu_features().flatten()}"
        function = types.FunctionType(self._function.__code__, self._function.__globals__)
        function.__qualname__ = f"{function.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        options = OPTIONS | {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": EntryCompiler}
        dispatcher = numba.njit([signature], cache=cache, **options)(function)
        self._dispatchers.append(dispatcher)
        # The dispatcher would work out the type of every field again at each call, which outlasts a small solve.
        return dispatcher.get_overload(signature)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes so many objects that the collector would spend a tenth of its time walking the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Announcer(event.Listener):
    """Hears of every compilation, which a hit in the cache is not."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            _announce()

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _announce() -> None:
    _logger.warning("torch_tot is compiling its solver, which takes some seconds. Later runs load it from a cache.")

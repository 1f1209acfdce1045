"""Entry points: the functions that Python calls. Each is compiled once for each kind of arguments, and then stored."""

import contextlib
import gc
import logging
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numba
import numpy as np

from . import store
from .compilation import tell_listener, using_numba
from .functions import OPTIONS
from .references import check_array_layout, type_of

_logger = logging.getLogger("torch_tot")

kernels_in_use: dict[str, Any] = {}
"""All that this process has loaded or compiled, by its name in the store. These results own the machine code."""


class Entry:
    """A function that Python calls with named tuples, and that runs compiled without the interpreter's lock.

    The first line of its docstring tells the user what is being compiled, as in "The solver for two marginals."
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._variants: dict[Hashable, Any] = {}
        self.name = f"{function.__module__.rpartition('numba.')[2]}.{function.__name__}"

    def for_arguments(self, variant: Hashable, *arguments: Any) -> Any:
        """The compiled function. Calls with the same `variant` must have arguments of the same types.

        Raises:
            NumbaError: If it can be neither loaded nor compiled.
        """
        if variant not in self._variants:
            what = self._describe(variant)
            with using_numba(f"compile {what}"), _without_collection():
                if variant not in self._variants:  # Another thread may have held the lock for this one.
                    # Numba's dispatcher would work out the type of every field at each call, which outlasts a solve.
                    self._variants[variant] = self._kernel(tuple(map(type_of, arguments)), what).entry_point
        return self._variants[variant]

    def _describe(self, variant: Hashable) -> str:
        title = (self._function.__doc__ or self.name).splitlines()[0].rstrip(".")
        words = ", ".join(dict.fromkeys(_words(variant)))
        return title[0].lower() + title[1:] + (f" for {words}" if words else "")

    def _kernel(self, signature: tuple, what: str) -> Any:
        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set, and the kernels cannot run as Python")
        check_array_layout()
        digest = store.short_digest(str(signature))
        # A copy under a name of its own, so that no two variants share a symbol.
        function = types.FunctionType(self._function.__code__, self._function.__globals__)
        function.__qualname__ = f"{function.__name__}_{digest}"
        name, dispatcher = f"{self.name}-{digest}", numba.njit(**OPTIONS)(function)
        kernel = kernels_in_use.get(name) or store.load(name, dispatcher.targetctx)
        kernels_in_use[name] = kernel or _compile(dispatcher, signature, name, what)
        return kernels_in_use[name]


def _compile(dispatcher: Any, signature: tuple, name: str, what: str) -> Any:
    folder = store.writable_folder()
    later = "Later runs load it from a cache." if folder else "Every run will, until NUMBA_CACHE_DIR can be written."
    tell_listener(what)
    try:
        _logger.warning("torch_tot is compiling %s, which takes some seconds. %s", what, later)
        dispatcher.compile(signature)
    finally:
        tell_listener(None)
    kernel = dispatcher.overloads[signature]
    if folder:
        store.save(name, kernel, folder)
    return kernel


def _words(variant: Any) -> Iterator[str]:
    """The classes, dtypes and strings within a variant."""
    if isinstance(variant, tuple):
        for part in variant:
            yield from _words(part)
    elif isinstance(variant, type):
        yield variant.__name__
    elif isinstance(variant, str | np.dtype):
        yield str(variant)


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

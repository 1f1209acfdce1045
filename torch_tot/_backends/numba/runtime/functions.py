"""Functions and methods that compiled code may call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, overload_method

from .references import own_type

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)

# The minor versions of Numba that `make test` and `make test-floors` run on.
TESTED_VERSIONS = ("0.61", "0.68")
IS_TESTED = ".".join(numba.__version__.split(".")[:2]) in TESTED_VERSIONS

# Nothing allocates, so no reference is counted: threads would fight over the counters. Dividing by 0 gives infinity.
_PART_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
OPTIONS = _PART_OPTIONS | {"nogil": True}
# The quicker compiler overrides private methods, whose meaning another version may change without an error.
if IS_TESTED:
    from .pipeline import EntryCompiler, PartCompiler

    _PART_OPTIONS["pipeline_class"], OPTIONS["pipeline_class"] = PartCompiler, EntryCompiler

# As arguments: a literal has a type of its own, for which the function would be compiled once more.
YES, FIRST = cast(bool, np.True_), cast(int, np.int64(0))


def compiled(function: _Function) -> _Function:
    """Let compiled code call `function`. It is compiled for the types that it meets, without a wrapper for Python."""
    overload(function, jit_options=_PART_OPTIONS, strict=False)(_always(function))
    return function


def replaceable(function: _Function) -> _Function:
    """Let compiled code call `function`, or in its place a method of the same name that its first argument has."""

    @functools.wraps(function)
    def choose(owner: Any, *_: Any) -> Callable[..., Any]:
        return getattr(owner.instance_class, function.__name__, function)

    overload(function, jit_options=_PART_OPTIONS, strict=False)(choose)
    return function


def with_methods(kind: _Class) -> _Class:
    """Let compiled code call the methods of a named tuple from Python. A call is resolved when it is compiled."""
    owner = own_type(kind)
    for name, method in vars(kind).items():
        if callable(method) and not name.startswith("_"):
            overload_method(owner, name, jit_options=_PART_OPTIONS, strict=False)(_always(method))
    return kind


def _always(function: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(function)(lambda *arguments: function)

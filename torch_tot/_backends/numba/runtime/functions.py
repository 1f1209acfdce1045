"""Functions and methods that compiled code may call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba.extending import overload, overload_method

from .pipeline import PartCompiler
from .references import own_type

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)

# Nothing allocates, so no reference is counted: threads would fight over the counters. Dividing by 0 gives infinity.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_PART_OPTIONS = OPTIONS | {"pipeline_class": PartCompiler, "no_cfunc_wrapper": True}

# As arguments: a literal has a type of its own, for which the function would be compiled once more.
YES, FIRST = cast(bool, np.True_), cast(int, np.int64(0))


def compiled(function: _Function) -> _Function:
    """Let compiled code call `function`. It is compiled for the types that it meets, without a wrapper for Python."""
    overload(function, jit_options=_PART_OPTIONS, strict=False)(_always(function))
    return function


def replaceable(function: _Function) -> _Function:
    """As `compiled`, but a method of the same name on its first argument stands in for it, where there is one."""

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

"""Functions and methods that compiled code may call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import types
from numba.core import codegen, compiler
from numba.extending import models, overload, overload_method, register_model

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)

# Nothing allocates, so no reference is counted: threads would fight over the counters. Dividing by 0 gives infinity.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}

# As arguments: a literal has a type of its own, for which the function would be compiled once more.
YES, FIRST = cast(bool, np.True_), cast(int, np.int64(0))

# A Numba type for each class, or its methods would hide the fields of every named tuple in the process.
TYPES_WITH_METHODS: dict[type, Any] = {}


class _Part(codegen.JITCodeLibrary):
    """The code of a function that only compiled code calls, left as it is until an entry point links it in.

    Numba would optimise it and emit machine code again at every level of its callers, which triples the time to
    compile. If a later Numba drops these hooks, that time is all that is lost.
    """

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Keeps a copy with the bodies.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _PartCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_PART_OPTIONS = OPTIONS | {"pipeline_class": _PartCompiler}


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
    """Let compiled code call the methods of a named tuple that `bare` made. A call is resolved when it is compiled."""
    own_type = TYPES_WITH_METHODS[kind] = type(kind.__name__, (types.NamedTuple,), {})
    register_model(own_type)(models.TupleModel)
    for name, method in vars(kind).items():
        if callable(method) and not name.startswith("_"):
            overload_method(own_type, name, jit_options=_PART_OPTIONS, strict=False)(_always(method))
    return kind


def _always(function: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(function)(lambda *arguments: function)

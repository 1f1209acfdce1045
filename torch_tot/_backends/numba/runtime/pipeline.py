"""Numba's compiler without the work that only makes the first call slower.

Numba would link, optimise and emit a function again at every level of its callers. Here each stays as it was written
until an entry point links them all. Only the versions of Numba that `functions.py` lists as tested get this compiler.
"""

from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler

# They serve closures, expressions on arrays and functions that ask to be inlined, of which the core has none.
_IDLE_PASSES = {"InlineClosureLikes", "InlineInlinables", "InlineOverloads", "NopythonRewrites"}


class _Part(codegen.JITCodeLibrary):
    """The code of a function that only compiled code calls. It lists its `callees`, and theirs, but holds none."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: dict[Any, None] = {}

    def add_linking_library(self, library: Any) -> None:
        self.callees |= {library: None, **getattr(library, "callees", {})}

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _verify_declare_only_symbols(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Keeps a copy with the bodies.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _Whole(codegen.JITCodeLibrary):
    """The code of an entry point."""

    def add_linking_library(self, library: Any) -> None:
        for part in (library, *getattr(library, "callees", ())):
            super().add_linking_library(part)


class PartCompiler(compiler.Compiler):
    """For a function that only compiled code calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.new_library(function.__qualname__)
        return super().compile_extra(function)

    def new_library(self, name: str) -> Any:
        """What takes the function's code."""
        return _Part(self.state.targetctx.codegen(), name)

    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _IDLE_PASSES]
            pipeline.finalize()
        return pipelines


class EntryCompiler(PartCompiler):
    """For a function that Python calls."""

    def new_library(self, name: str) -> Any:
        library = _Whole(self.state.targetctx.codegen(), name)
        library.enable_object_caching()
        return library

"""Emitting loads, stores, addresses and calls that state their own types, as LLVM's recompute pointers need.

The oldest llvmlite that is allowed has typed pointers alone, so `cast` gives a pointer a type if it has one already.
Nothing else in the runtime depends on what a pointer points to.
"""

from typing import Any

from llvmlite import ir

BYTE, INT, WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def cast(builder: Any, pointer: Any, element: Any) -> Any:
    """The same address, fit to be used for an `element`."""
    return pointer if pointer.type.is_opaque else builder.bitcast(pointer, element.as_pointer())


def advance(builder: Any, pointer: Any, element: Any, count: Any, *, inbounds: bool = False) -> Any:
    """The address `count` elements further on."""
    return builder.gep(cast(builder, pointer, element), [count], inbounds=inbounds, source_etype=element)


def read(builder: Any, pointer: Any, element: Any, align: int | None = None) -> Any:
    """The `element` at an address."""
    return builder.load(cast(builder, pointer, element), align=align, typ=element)


def write(builder: Any, pointer: Any, value: Any, align: int | None = None) -> None:
    """Put `value` at an address."""
    builder.store(value, cast(builder, pointer, value.type), align=align)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call a function of LLVM, of the C library or of the interpreter."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)

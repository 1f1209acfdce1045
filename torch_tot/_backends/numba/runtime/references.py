"""How a named tuple of arrays and numbers gets from Python into compiled code: as one address.

Numba would pass each field of each nested tuple to every function that it calls, which more than doubles the code to
compile. Here the fields are copied to the stack once a call, a word for each, with only the address of an array.
"""

import hashlib
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

_WORD, _INT = ir.IntType(64), ir.IntType(32)
# Where NumPy's binary interface keeps an array's flags, in words from the start of the object.
_FLAGS, _C_CONTIGUOUS = object.__basicsize__ // 8 + 6, 1
# What Numba writes about an array: the words for its item size and its address, and room for the most axes.
_ITEM_SIZE, _ADDRESS, _DESCRIPTION_WORDS = 3, 4, 5 + 2 * 64


class StructRef(types.Type):
    """Numba's type for a named tuple that came from Python. A nested one lies within its `words`."""

    def __init__(self, instance_class: Any, members: tuple[types.Type, ...]) -> None:
        self.instance_class, self.members = instance_class, members
        self.types = dict(zip(instance_class._fields, members))
        self.offsets, self.words = {}, 0
        for field, member in self.types.items():
            self.offsets[field] = self.words
            self.words += _words(member)
        # The name is part of every symbol that takes this type, so it is kept short.
        digest = hashlib.sha256(f"{instance_class.__module__} {members}".encode()).hexdigest()[:12]
        super().__init__(f"{instance_class.__name__}_{digest}")

    def __reduce__(self) -> tuple:
        return _reference, (self.instance_class, self.members)


def _words(kind: types.Type) -> int:
    return kind.words if isinstance(kind, StructRef) else len(kind) if isinstance(kind, types.BaseTuple) else 1


# A subclass for each class with methods, which would otherwise hide the fields of all others.
WITH_METHODS: dict[type, type[StructRef]] = {}


def _reference(instance_class: type, members: tuple[types.Type, ...]) -> StructRef:
    return WITH_METHODS.get(instance_class, StructRef)(instance_class, members)


def own_type(instance_class: type) -> type[StructRef]:
    """The type to give methods to."""
    WITH_METHODS[instance_class] = kind = type(instance_class.__name__, (StructRef,), {})
    register_model(kind)(_Model)
    return kind


def type_of(value: Any) -> types.Type:
    """What compiled code sees: an array is a `Pointer` or a `Record`. A tuple of numbers alone stays a value."""
    if isinstance(value, np.ndarray):
        element = numba.from_dtype(value.dtype)
        if isinstance(element, types.Record):
            return element
        return types.CPointer(types.uint8 if element == types.boolean else element)
    if not isinstance(value, tuple):
        return numba.typeof(value)
    members = tuple(map(type_of, value))
    if all(isinstance(member, types.Number | types.Boolean) for member in members):
        return numba.typeof(value)
    return _reference(type(value), members)


@register_model(StructRef)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructRef) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructRef

    def generic_resolve(self, kind: StructRef, field: str) -> types.Type | None:
        return kind.types.get(field)


@lower_getattr_generic(StructRef)
def _read_field(context: Any, builder: Any, kind: StructRef, words: Any, field: str) -> Any:
    return _read(context, builder, kind.types[field], builder.gep(words, [_INT(kind.offsets[field])], inbounds=True))


def _read(context: Any, builder: Any, kind: types.Type, place: Any) -> Any:
    if isinstance(kind, StructRef):
        return place
    if isinstance(kind, types.BaseTuple):
        places = (builder.gep(place, [_INT(k)], inbounds=True) for k in range(len(kind)))
        return context.make_tuple(builder, kind, [_read(context, builder, *pair) for pair in zip(kind, places)])
    value = builder.load(builder.bitcast(place, context.get_value_type(kind).as_pointer()))
    # No store can change it, so it may stay in a register throughout a loop.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@unbox(StructRef)
def _copy_fields(kind: StructRef, given: Any, unboxer: Any) -> NativeValue:
    builder, python = unboxer.builder, unboxer.pyapi
    words, description = (cgutils.alloca_once(builder, _WORD, size) for size in (kind.words, _DESCRIPTION_WORDS))
    is_wrong = cgutils.false_bit
    for offset, (member, item) in enumerate(_leaves(python, kind, given)):
        if isinstance(member, types.CPointer | types.Record):
            value, is_unfit = _address(unboxer, member, item, description)
            is_wrong = builder.or_(is_wrong, is_unfit)
        else:
            value = _number(unboxer, member, item)
        builder.store(value, builder.bitcast(builder.gep(words, [_INT(offset)]), value.type.as_pointer()))
    with cgutils.if_unlikely(builder, is_wrong):
        python.err_set_string("PyExc_TypeError", "The compiled core takes contiguous arrays of the compiled types.")
    return NativeValue(_published(builder, python, words), is_error=python.c_api_error())


def _leaves(python: Any, kind: types.Type, given: Any) -> Iterator[tuple[types.Type, Any]]:
    if isinstance(kind, StructRef | types.BaseTuple):
        for index, member in enumerate(kind.members if isinstance(kind, StructRef) else kind):
            yield from _leaves(python, member, python.tuple_getitem(given, index))
    else:
        yield kind, given


def _address(unboxer: Any, kind: types.Type, array: Any, description: Any) -> tuple[Any, Any]:
    """Of the first entry, and whether this is no contiguous array with entries of the right size."""
    builder = unboxer.builder
    failure = unboxer.pyapi.numba_array_adaptor(array, builder.bitcast(description, cgutils.voidptr_t))
    size, address = (builder.load(builder.gep(description, [_INT(word)])) for word in (_ITEM_SIZE, _ADDRESS))
    flags = builder.load(builder.gep(builder.bitcast(array, _INT.as_pointer()), [_INT(2 * _FLAGS)]))
    expected = kind.size if isinstance(kind, types.Record) else kind.dtype.bitwidth // 8
    has_gaps = builder.icmp_unsigned("==", builder.and_(flags, _INT(_C_CONTIGUOUS)), _INT(0))
    is_other = builder.or_(cgutils.is_not_null(builder, failure), builder.icmp_unsigned("!=", size, _WORD(expected)))
    return address, builder.or_(has_gaps, is_other)


def _number(unboxer: Any, kind: types.Type, number: Any) -> Any:
    python = unboxer.pyapi
    if isinstance(kind, types.Boolean):
        return cgutils.is_not_null(unboxer.builder, python.object_istrue(number))
    if isinstance(kind, types.Integer):
        return unboxer.context.cast(unboxer.builder, python.long_as_longlong(number), types.int64, kind)
    return unboxer.context.cast(unboxer.builder, python.float_as_double(number), types.float64, kind)


def _published(builder: Any, python: Any, words: Any) -> Any:
    """The same address out of calls that the optimiser cannot see into, so that no field is read before it is set."""
    kind = ir.FunctionType(python.pyobj, [words.type])
    boxed = builder.call(cgutils.get_or_insert_function(builder.module, kind, "PyLong_FromVoidPtr"), [words])
    address = python.long_as_voidptr(boxed)
    python.decref(boxed)
    return builder.bitcast(address, words.type)

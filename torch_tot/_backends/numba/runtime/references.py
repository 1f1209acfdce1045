"""How a named tuple of arrays and numbers gets from Python into compiled code: as one address.

Numba would pass each field of each nested tuple to every function that it calls, which more than doubles the code to
compile. Here the fields are copied to the stack once a call, a word for each, with only the address of an array.
"""

import ctypes
import hashlib
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

from .emit import BYTE, INT, WORD, advance, call, cast, read, write

_WORD_BYTES = 8
# Where NumPy's binary interface keeps an array's flags, in bytes from the start of the object, and one of them.
_FLAGS_OFFSET, _C_CONTIGUOUS = object.__basicsize__ + 6 * _WORD_BYTES, 1
# Numba's description of an array of this type has room for that of any other: NumPy allows no more axes.
_ANY_ARRAY = types.Array(types.uint8, 64, "A")


def check_array_layout() -> None:
    """Raise unless addresses and arrays are laid out as the code here assumes."""
    if ctypes.sizeof(ctypes.c_void_p) != _WORD_BYTES:
        raise RuntimeError("the kernels need 64-bit addresses")
    whole = np.zeros((2, 4))
    for array in (whole, whole.T, whole[:, ::2]):
        flags = ctypes.c_int.from_address(id(array) + _FLAGS_OFFSET).value
        if flags != array.flags.num or bool(flags & _C_CONTIGUOUS) != array.flags.c_contiguous:
            raise RuntimeError(f"NumPy {np.__version__} keeps an array's flags in an unknown place")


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
_WITH_METHODS: dict[type, type[StructRef]] = {}


def _reference(instance_class: type, members: tuple[types.Type, ...]) -> StructRef:
    return _WITH_METHODS.get(instance_class, StructRef)(instance_class, members)


def own_type(instance_class: type) -> type[StructRef]:
    """The type to give methods to."""
    _WITH_METHODS[instance_class] = kind = type(instance_class.__name__, (StructRef,), {})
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
        super().__init__(manager, kind, cgutils.voidptr_t)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructRef

    def generic_resolve(self, kind: StructRef, field: str) -> types.Type | None:
        return kind.types.get(field)


@lower_getattr_generic(StructRef)
def _read_field(context: Any, builder: Any, kind: StructRef, words: Any, field: str) -> Any:
    return _read(context, builder, kind.types[field], _word(builder, words, kind.offsets[field]))


def _word(builder: Any, words: Any, index: int) -> Any:
    return advance(builder, words, BYTE, INT(index * _WORD_BYTES), inbounds=True)


def _read(context: Any, builder: Any, kind: types.Type, place: Any) -> Any:
    if isinstance(kind, StructRef):
        return place
    if isinstance(kind, types.BaseTuple):
        places = (_word(builder, place, k) for k in range(len(kind)))
        return context.make_tuple(builder, kind, [_read(context, builder, *pair) for pair in zip(kind, places)])
    value = read(builder, place, context.get_value_type(kind))
    # No store can change it, so it may stay in a register throughout a loop.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@unbox(StructRef)
def _copy_fields(kind: StructRef, given: Any, unboxer: Any) -> NativeValue:
    builder, python = unboxer.builder, unboxer.pyapi
    words = cast(builder, cgutils.alloca_once(builder, WORD, kind.words), BYTE)
    description = cgutils.alloca_once(builder, unboxer.context.get_value_type(_ANY_ARRAY))
    is_wrong = cgutils.false_bit
    for offset, (member, item) in enumerate(_leaves(python, kind, given)):
        if isinstance(member, types.CPointer | types.Record):
            value, is_unfit = _address(unboxer, member, item, description)
            is_wrong = builder.or_(is_wrong, is_unfit)
        else:
            value = _number(unboxer, member, item)
        write(builder, _word(builder, words, offset), value)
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
    failure = unboxer.pyapi.numba_array_adaptor(array, cast(builder, description, BYTE))
    # Numba's own model of an array says where it has written each field.
    fields = unboxer.context.make_helper(builder, _ANY_ARRAY, ref=description)
    size, address = fields.itemsize, builder.ptrtoint(fields.data, WORD)
    flags = read(builder, advance(builder, array, BYTE, INT(_FLAGS_OFFSET)), INT)
    expected = kind.size if isinstance(kind, types.Record) else kind.dtype.bitwidth // 8
    has_gaps = builder.icmp_unsigned("==", builder.and_(flags, INT(_C_CONTIGUOUS)), INT(0))
    is_other = builder.or_(cgutils.is_not_null(builder, failure), builder.icmp_unsigned("!=", size, WORD(expected)))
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
    boxed = call(builder, "PyLong_FromVoidPtr", python.pyobj, words)
    address = python.long_as_voidptr(boxed)
    python.decref(boxed)
    return address

"""A stand-in accelerator: plain tensors on a device that is not the CPU, though the CPU runs their operations.

It enforces CUDA's rules on mixing devices, counts what a real one would be asked for, and can refuse float64 as Apple's
MPS does. It says nothing about time, about a real device's rounding, or about the operations that one may lack.
Once used, it is the accelerator of the whole process for good, so use it in a process of its own.

    with stand_in.counting() as counts:
        tot.solve(cost.to(stand_in.device()), marginals, eps=0.1).value.backward()
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.utils import backend_registration

from torch_tot._base import tensors

aten = torch.ops.aten

NAME = "standin"
IS_AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
"""Whether this PyTorch is recent enough to let Python define a device."""

_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# The operations whose result, or its shape, the host must wait for. So must indexing by a mask.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave"}
_WAITING |= {"_unique", "_unique2", "unique_dim", "unique_consecutive"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Counts:
    """What the device was asked for. Views and allocations count as nothing.

    Attributes:
        launches: Operations, and copies within the device.
        waits: Copies to the host, and operations whose result the host needs.
        uploads: Copies from the host.
        float64_entries: Entries of the launches' operands that are float64, and `entries` those of any float dtype.
    """

    launches: int = 0
    waits: int = 0
    uploads: int = 0
    float64_entries: int = 0
    entries: int = 0

    @property
    def float64_share(self) -> float:
        """The share of the arithmetic that is in float64."""
        return self.float64_entries / max(self.entries, 1)


_counts: list[Counts] = []
_libraries: list[torch.library.Library] = []


def device() -> torch.device:
    """The device. Ask for it before the process's first backward pass, when autograd counts the devices."""
    _register()
    return torch.device(NAME, 0)


def without_float64() -> contextlib.AbstractContextManager[object]:
    """Makes the device refuse float64 while it is open, and tells the library so."""
    return mock.patch.object(tensors, "WITHOUT_FLOAT64", tensors.WITHOUT_FLOAT64 | {NAME})


@contextlib.contextmanager
def counting() -> Iterator[Counts]:
    """Counts what the device is asked for while it is open."""
    _counts.append(counts := Counts())
    try:
        yield counts
    finally:
        _counts.pop()


def _count(name: str, amount: int = 1) -> None:
    for counts in _counts:
        setattr(counts, name, getattr(counts, name) + amount)


def _count_launch(operands: list[Tensor]) -> None:
    _count("launches")
    _count("entries", sum(t.numel() for t in operands if t.is_floating_point()))
    _count("float64_entries", sum(t.numel() for t in operands if t.dtype == torch.float64))


def _check_dtype(dtype: torch.dtype) -> None:
    if dtype == torch.float64 and NAME in tensors.WITHOUT_FLOAT64:
        raise TypeError("The stand-in device has no float64.")


def _set(tensor: Tensor, storage: Any, like: Tensor) -> Tensor:
    """Points `tensor` at a storage, with the layout of `like`."""
    layout = like.storage_offset(), like.shape, like.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, storage, *layout)


def _on_host(tensor: Tensor) -> Tensor:
    """The same memory, as a tensor on the CPU."""
    if tensor.is_cpu:
        return tensor
    return _set(torch.empty(0, dtype=tensor.dtype, device="cpu"), tensor.untyped_storage().host, tensor)  # type: ignore[attr-defined]


def _on_device(host: Tensor, tensor: Tensor | None = None) -> Tensor:
    """The same memory as a tensor on the device, which is `tensor` if one is given."""
    _check_dtype(host.dtype)
    owner = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(owner.data_ptr(), device(), owner.nbytes())
    storage.host = owner  # type: ignore[attr-defined]
    return _set(torch._C._acc.create_empty_tensor((0,), host.dtype) if tensor is None else tensor, storage, host)


def _allocate(operation: Any, *args: Any, **kwargs: Any) -> Tensor:
    return _on_device(operation(*args, **{**kwargs, "device": "cpu", "pin_memory": None}))


def _resize(tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return _on_device(_on_host(tensor).resize_(*args, **kwargs), tensor)


def _copy(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
    if target.is_cpu:
        _check_dtype(target.dtype)
    if target.numel() and source.device == target.device:
        _count_launch([source])
    elif target.numel():
        _count("waits" if target.is_cpu else "uploads")
    _on_host(target).copy_(_on_host(source))
    return target


def _launch(operation: Any, *args: Any, **kwargs: Any) -> Any:
    """Any other operation: checks where its operands are, counts it, and has the CPU run it on the same memory."""
    name = operation.overloadpacket.__name__
    indices = [index for index in args[1] if index is not None] if name in _INDEXING else []
    inputs = [t for arg in args for t in (arg if isinstance(arg, list | tuple) else [arg]) if isinstance(t, Tensor)]
    outputs = [value for value in kwargs.values() if isinstance(value, Tensor)]
    # As on CUDA, a single number or an index may come from the host, but nothing may be written or indexed there.
    written = [args[0]] if name in _INDEXING or name.endswith("_") else []
    for tensor in [*inputs, *outputs]:
        may_be_on_host = (tensor.ndim == 0 or _is_among(tensor, indices)) and not _is_among(tensor, written + outputs)
        if tensor.is_cpu and not may_be_on_host:
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got one on the CPU.")
    _count("uploads", sum(index.is_cpu for index in indices))
    _count("waits", name in _WAITING or any(index.dtype == torch.bool and not index.is_cpu for index in indices))
    if name != "_local_scalar_dense":
        _count_launch(inputs)
    pairs = [(tensor, _on_host(tensor)) for tensor in [*inputs, *outputs]]
    hosts, given = {id(tensor): host for tensor, host in pairs}, {id(host): tensor for tensor, host in pairs}

    def returned(host: Tensor) -> Tensor:
        tensor = given.get(id(host))
        return tensor if tensor is not None and tensor.shape == host.shape else _on_device(host, tensor)

    args = _map_tensors(lambda tensor: hosts[id(tensor)], args)
    kwargs = {key: "cpu" if key == "device" else hosts.get(id(value), value) for key, value in kwargs.items()}
    return _map_tensors(returned, operation(*_with_numbers_wrapped(operation, args), **kwargs))


def _map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_map_tensors(function, item) for item in value)
    return function(value) if isinstance(value, Tensor) else value


def _with_numbers_wrapped(operation: Any, args: tuple[Any, ...]) -> list[Any]:
    """PyTorch hands Python a number where the caller gave one for a tensor, and not every operation takes it back."""
    wrapped = list(args)
    for position in _positions_that_need_tensors(operation):
        if position < len(args) and isinstance(number := args[position], int | float):
            wrapped[position] = torch.from_numpy(np.array(number))
    return wrapped


@functools.cache
def _positions_that_need_tensors(operation: Any) -> list[int]:
    if torch._C._should_allow_numbers_as_tensors(operation.overloadpacket.__name__):
        return []
    return [position for position, argument in enumerate(operation._schema.arguments) if str(argument.type) == "Tensor"]


def _is_among(tensor: Tensor, others: list[Tensor]) -> bool:
    return any(tensor is other for other in others)


@functools.cache
def _register() -> None:
    class Module(backend_registration._DummyBackendModule):
        def get_amp_supported_dtype(self) -> list[torch.dtype]:
            return [torch.float16, torch.bfloat16]

    backend_registration._setup_privateuseone_for_python_backend(NAME, Module())
    own, others = torch.library.Library("aten", "IMPL", "PrivateUse1"), torch.library.Library("_", "IMPL")
    for allocation in (aten.empty.memory_format, aten.empty_strided.default):
        own.impl(allocation, functools.partial(_allocate, allocation))
    # The CPU's kernels for views touch no memory, and keep the device of their argument.
    for view in (aten.as_strided.default, aten.view.default, aten._reshape_alias.default, aten.unfold.default):
        own.impl(view, functools.partial(view.redispatch, _CPU_KERNEL))
    own.impl("resize_", _resize)
    own.impl("_copy_from", _copy)
    others.fallback(_launch, "PrivateUse1")
    _libraries.extend([own, others])

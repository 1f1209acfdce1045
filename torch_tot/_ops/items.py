"""Running a kernel on the items that are to be solved, and giving its flat results their shapes.

Under `nan_policy="propagate"`, an item whose input is spoiled by a NaN or a misplaced infinity is left out, and gets
NaN.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import NUMPY_DTYPES, Shape, SomeItems, to_index
from .operands import Operands, Signature, Slot, broadcast_rows

Results = Mapping[str, Tensor | np.ndarray]
"""Flat results by name. What is known on the host may come as an array."""

# The results in which an item that is left out gets -1.
_INDICES = ("order", "bins")


def results_of_items(
    kernel: Callable[[Operands], Results], slots: dict[str, Slot], operands: Operands, common: dict[str, Tensor]
) -> list[Tensor]:
    """The results in the order of their `slots`. Those that are `common` to all items are known beforehand."""
    flat: Results
    if (sound := _sound_items(operands)) is None:
        flat, device = {**kernel(operands), **common}, operands.device
        return [_shaped(flat[name], (*slot.batch, *slot.shape), slot.dtype, device) for name, slot in slots.items()]
    flat, results = kernel(_only(operands, sound)) if len(sound) else {}, []
    for name, (batch, shape, dtype) in slots.items():
        filler = math.nan if dtype.is_floating_point and "state" not in name else -1 if name in _INDICES else 0
        whole = torch.full((math.prod(batch), *shape), filler, dtype=dtype, device=operands.device)
        if name in flat and whole.numel():
            rows = to_index(broadcast_rows(batch, operands.batch)[sound], whole)
            whole[rows] = _shaped(flat[name], (-1, *shape), dtype, whole.device)
        results.append(_shaped(common.get(name, whole), (*batch, *shape), dtype, whole.device))
    return results


def gradients_of_items(kernel: Callable[[Operands], Results], operands: Operands) -> list[Tensor]:
    """The gradients that the call needs. An operand's is NaN wherever an item that was left out reads it."""
    names, sound = operands.call.needs[-1], _sound_items(operands)
    if sound is None:
        found = kernel(operands)
        return [_like(found[name], operands[name]) for name in names]
    some = _only(operands, sound) if len(sound) else None
    found, gradients = {} if some is None else kernel(some), []
    for name in names:
        operand, batch = operands[name], operands.batches[name]
        whole = operand.new_zeros(math.prod(batch), *operand.shape[len(batch) :])
        rows = broadcast_rows(batch, operands.batch)
        if some is not None and some.batches[name]:
            whole.index_add_(0, to_index(rows[sound], whole), _like(found[name], some[name]))
        elif some is not None:
            whole += _like(found[name], some[name])
        whole[to_index(np.delete(rows, sound), whole)] = math.nan
        gradients.append(_like(whole, operand))
    return gradients


def _shaped(flat: Tensor | np.ndarray, shape: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    """As the fake kernel promises: contiguous, at the start of its memory, and no view in the eyes of autograd."""
    if isinstance(flat, np.ndarray):
        result = torch.from_numpy(flat.astype(NUMPY_DTYPES.get(dtype, np.float64), order="C").reshape(shape))
        return result if result.dtype == dtype and result.device == device else result.to(dtype).to(device)
    result = flat if flat.dtype == dtype and flat.device == device else flat.to(device, dtype)
    if result.storage_offset() or not result.is_contiguous():
        result = result.clone(memory_format=torch.contiguous_format)
    if result.shape != shape:
        result = result.view(shape)
    return result.detach() if result.is_floating_point() else result


def _like(gradient: Tensor | np.ndarray, operand: Tensor) -> Tensor:
    return _shaped(gradient, operand.shape, operand.dtype, operand.device)


def _sound_items(operands: Operands) -> np.ndarray | None:
    """The flat indices of the items to solve; `None` if that is all of them, and there are some."""
    if 0 in operands.batch:
        return np.empty(0, np.int64)
    if operands.call.options.nan_policy == "raise":
        return None
    is_spoiled = torch.zeros(operands.batch, dtype=torch.bool, device=operands.device)
    for name in operands.tensors:
        if (faults := _faults(operands, name)) is not None:
            is_spoiled |= faults.to(is_spoiled.device)
    if operands.call.part is not None:
        is_spoiled = operands.call.part.ranks.max(is_spoiled.int()) > 0
    sound = np.flatnonzero(~is_spoiled.numpy(force=True))
    return None if len(sound) == is_spoiled.numel() else sound


def _faults(operands: Operands, name: str) -> Tensor | None:
    """Which items one operand spoils, where it is read at all. `None` for an operand that spoils none."""
    tensor, rank, (role, _, number) = operands[name], operands.call.ranks[name], name.partition(".")
    if role in ("weights", "points", "eps"):
        is_bad = ~tensor.isfinite()
    elif role in ("cost", "matrices", "price", "pair_cost", "rho"):
        is_bad = ~(tensor > -math.inf)
    else:
        return None
    if role == "pair_cost":
        for mask, axis in (("mask.0", -1), ("mask.1", -2)):
            is_bad = is_bad & operands[mask].unsqueeze(axis) if mask in operands else is_bad
        if operands.call.definition is not None and operands.call.definition.ordered:
            is_bad, rank = is_bad.diagonal(dim1=-2, dim2=-1), 1
    elif role not in ("cost", "matrices") and f"mask.{number}" in operands:
        is_bad, rank = _any(is_bad, rank - 1) & operands[f"mask.{number}"], 1
    return _any(is_bad, rank)


def _any(flags: Tensor, axes: int) -> Tensor:
    return flags.flatten(-axes).any(-1) if axes else flags


def _only(operands: Operands, items: np.ndarray) -> Operands:
    """Some items as a flat batch. An operand that all share stays shared."""
    tensors = {}
    for name, tensor in operands.tensors.items():
        batch = operands.batches[name]
        table = tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :])
        rows = to_index(broadcast_rows(batch, operands.batch)[items], table)
        tensors[name] = table[0] if len(table) == 1 else table.index_select(0, rows)
    signature = Signature(operands.call, [tensor.shape for tensor in tensors.values()], operands.device)
    return Operands(signature, tensors, SomeItems(operands.in_words(operands.batch), items))

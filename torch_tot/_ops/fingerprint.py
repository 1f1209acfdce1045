"""Noticing that a tensor has changed in place, without keeping a copy of it.

Fused optimisers, `.data` and NumPy bypass a tensor's version counter, and a compiled graph has none. So this reads
bits.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import array_if_small
from .._base.tensors import is_large_view

# A tensor is folded into this many sums. It is prime, so that no usual shape puts a row or a column into one of them.
_SUMS = 4093
# PyTorch sums a few columns at a time down all rows. Beyond the caches, that is fast only for a few rows at once.
_ROWS, _CACHED = 16, 2**21
# Odd, so that no change of a single sum is lost, and unrelated, so that moving entries around shows. A stored solution
# holds its fingerprint, so they come from the generator whose stream NumPy has frozen.
_MULTIPLIERS = np.random.RandomState(0).randint(2**62, size=_SUMS, dtype=np.int64) * 2 + 1


def fingerprint(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """One integer that changes with any entry of these float32 or float64 tensors, and not with their strides."""
    total = None
    for tensor in tensors:
        if is_large_view(tensor):
            tensor = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
        if tensor.numel():
            mixed = _mixed(tensor.contiguous()).to(device)
            total = mixed if total is None else 3 * total + mixed
    return torch.zeros((), dtype=torch.int64, device=device) if total is None else total


def _mixed(tensor: Tensor) -> Tensor:
    if isinstance(entries := array_if_small(tensor), np.ndarray) and entries.nbytes <= 4 * _SUMS:
        bits = entries.reshape(-1).view(np.int32)
        return torch.from_numpy(np.asarray(bits @ _MULTIPLIERS[: len(bits)]))
    sums = _folded(tensor.view(-1).view(torch.int32))
    return (sums * _multipliers(sums.device)[: len(sums)]).sum()


def _folded(bits: Tensor) -> Tensor:
    """At most `_SUMS` sums in integers, which wrap around, so that no change is lost beside a huge entry."""
    if len(bits) <= _SUMS:
        return bits
    rest = len(bits) % (_SUMS * _ROWS) if len(bits) > _CACHED else len(bits) % _SUMS
    rows = bits[rest:].view(-1, _SUMS)
    if len(bits) > _CACHED:
        rows = rows.view(-1, _ROWS, _SUMS).sum(1, dtype=bits.dtype)
    sums, head = rows.sum(0, dtype=bits.dtype), _folded(bits[:rest])
    sums[: len(head)] += head
    return sums


@functools.cache
def _multipliers(device: torch.device) -> Tensor:
    return torch.from_numpy(_MULTIPLIERS).to(device)

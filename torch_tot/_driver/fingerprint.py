"""Noticing that a tensor has changed in place, without keeping a copy of a large one."""

import torch
from torch import Tensor

from .._base.tensors import CHUNK
from .._problem.cost import Cost

# A tensor is folded into this many sums. It is prime, so that no usual shape puts a row or a column into one of them.
_SUMS = 4093
# PyTorch sums a few columns at a time down all rows. Beyond the caches, that is fast only for a few rows at once.
_ROWS, _CACHED = 16, 2**21
_BITS = {torch.float32: torch.int32, torch.float64: torch.int64}


class Fingerprint:
    """A tensor's version counter, and sums of its bits: fused optimisers, `.data` and NumPy bypass the counter."""

    __slots__ = ("_sums", "_tensor", "_version")

    def __init__(self, tensor: Tensor) -> None:
        self._tensor, self._version, self._sums = tensor, _version(tensor), _sums(tensor)

    def holds(self) -> bool:
        """Whether the tensor is as it was."""
        if _version(self._tensor) != self._version:
            return False
        return self._sums is None or (now := _sums(self._tensor)) is None or torch.equal(now, self._sums)


def fingerprints_of(cost: Cost) -> list[Fingerprint]:
    """A cost is not copied, so its owner can still change it."""
    return [Fingerprint(tensor) for tensor in cost.tensors if cost.is_exposed]


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def _sums(tensor: Tensor) -> Tensor | None:
    """One pass in integers, which wrap around, so that no change is lost beside a huge or infinite entry."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return None  # Inside a torch.func transform, a tensor has no memory of its own.
    bits = tensor.view(_BITS[tensor.dtype])
    if bits.numel() <= _SUMS:
        return bits.clone()
    bits = bits.permute(sorted(range(bits.ndim), key=bits.stride, reverse=True))
    if bits.is_contiguous():
        return _folded(bits)
    longest = bits.shape.index(max(bits.shape))
    slabs = bits.split(max(CHUNK * bits.shape[longest] // bits.numel(), 1), longest)
    return torch.cat([_folded(slab.contiguous()) for slab in slabs])


def _folded(bits: Tensor) -> Tensor:
    flat, block = bits.view(-1), _SUMS * (_ROWS if bits.numel() > _CACHED else 1)
    rest = len(flat) % block
    rows = flat[rest:].view(-1, _SUMS)
    if block > _SUMS:
        rows = rows.view(-1, _ROWS, _SUMS).sum(1, dtype=bits.dtype)
    return torch.cat([flat[:rest], rows.sum(0, dtype=bits.dtype)])

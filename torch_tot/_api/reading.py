"""The arguments of a solution's `apply` and `sample`, as the operator takes them."""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.tensors import as_tensor, broadcast_batch, common_device, snapshot, working_dtype


def read_values(values: Any, axis: int, bins: int, like: Tensor) -> Tensor:
    """Values on the `bins` of an `axis`, `(bins,)` or `(..., bins, k)`, in the dtype of the solution's value `like`."""
    tensor = as_tensor(values, "values", common_device({"the solution": like, "values": values}))
    if tensor.ndim == 0 or tensor.shape[-min(tensor.ndim, 2)] != bins:
        is_batch_of_vectors = tensor.ndim > 1 and tensor.shape[-1] == bins
        hint = " For a batch of vectors, pass values[..., None]." if is_batch_of_vectors else ""
        raise ValueError(
            f"values has shape {tuple(tensor.shape)}, but axis {axis} has {bins} bins; "
            f"expected (..., {bins}, k) or ({bins},).{hint}"
        )
    return snapshot(tensor) if tensor.dtype == like.dtype else tensor.to(like.dtype)


def as_columns(product: Callable[[Tensor], Tensor], values: Tensor, batch: torch.Size) -> Tensor:
    """`product(values)`, with the batch axes that only the values have as further columns, so a plan is read once."""
    whole = broadcast_batch({"the solution": batch, "values": values.shape[:-2]})
    own = [1] * (len(whole) - len(batch)) + list(batch)
    extra = [axis for axis in range(len(whole)) if own[axis] == 1 and whole[axis] != 1]
    if not extra:
        return product(values)
    padded = values.reshape(*[1] * (len(whole) + 2 - values.ndim), *values.shape)
    last = list(range(len(whole) + 2, len(whole) + 2 + len(extra)))
    swapped = [last[extra.index(axis)] if axis in extra else axis for axis in range(len(whole) + 2)] + extra
    columns = padded.reshape(*padded.shape, *[1] * len(extra)).permute(swapped)
    found = product(columns.flatten(len(whole) + 1)).unflatten(-1, columns.shape[len(whole) + 1 :])
    return found.permute(swapped).flatten(len(whole) + 1)


def uniform_numbers(count: Any, axes: int, generator: Any, like: Tensor) -> Tensor:
    """`(*batch, count, axes)`: what `count` samples from each problem of the solution's value `like` are drawn with."""
    try:
        count = count if isinstance(count, int) else operator.index(count)
    except TypeError:
        raise TypeError(f"count must be an integer, not {count!r}.") from None
    if count < 0:
        raise ValueError(f"count is {count}; expected 0 or more.")
    if not (generator is None or isinstance(generator, torch.Generator)):
        raise TypeError(f"generator must be a torch.Generator or None, not {type(generator).__name__}.")
    shape, dtype = (*like.shape, count, axes), working_dtype(like.device)
    if not torch.compiler.is_compiling():
        check_limit("dense_entries", math.prod(shape), "These samples would have {} entries", "Draw fewer at a time")
    if generator is None:
        return torch.rand(shape, dtype=dtype, device=like.device)
    numbers = torch.rand(shape, dtype=working_dtype(generator.device), device=generator.device, generator=generator)
    # Rounding to a device's precision must not give 1.
    return numbers.to(dtype).clamp(max=1 - torch.finfo(dtype).eps / 2).to(like.device)

"""Code that serves both arrays and tensors, since NumPy starts an operation several times sooner than PyTorch does.

Such code uses only the operators and the methods that the two have in common, and takes functions from `library_of`.
"""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

ArrayOrTensor = Any
Same = TypeVar("Same", np.ndarray, Tensor)
"""In annotations: arrays throughout, or tensors throughout."""

# NumPy has finished with so many entries before PyTorch has started.
_FEW_ENTRIES = 2**14


def array_if_small(tensor: Tensor) -> ArrayOrTensor:
    """A view of a small tensor on the CPU that autograd does not follow. Any other is returned as it is."""
    return tensor.numpy() if tensor.is_cpu and tensor.numel() <= _FEW_ENTRIES and not tensor.requires_grad else tensor


def tensor_of(numbers: ArrayOrTensor) -> Tensor:
    """The inverse of `array_if_small`."""
    return torch.from_numpy(numbers) if isinstance(numbers, np.ndarray) else numbers


def library_of(numbers: ArrayOrTensor) -> Any:
    """NumPy or PyTorch."""
    return np if isinstance(numbers, np.ndarray) else torch


def converted_like(array: np.ndarray, numbers: ArrayOrTensor) -> ArrayOrTensor:
    """An array in a form that can be combined with some floating `numbers`, or can index them."""
    if isinstance(numbers, np.ndarray):
        return array.astype(numbers.dtype, copy=False) if array.dtype.kind == "f" else array
    tensor = torch.from_numpy(np.ascontiguousarray(array))
    return (tensor.to(numbers.dtype) if tensor.is_floating_point() else tensor).to(numbers.device)

"""Loading the compiled core, and tensors as the arrays that it takes. Loading imports Numba, so it waits for a use."""

import functools
import importlib
import os
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FIRST_PROCESS = os.getpid()


@functools.cache
def load(name: str = "api") -> Any:
    """A module of `_backends.numba`. Ask `is_available` first."""
    return importlib.import_module(f"torch_tot._backends.numba.{name}")


@functools.cache
def import_failure() -> str | None:
    """Why the core cannot be loaded, if it cannot."""
    try:
        load()
    except Exception as error:  # A Numba that does not fit its NumPy or LLVM fails in many ways.
        return f"Numba failed to import ({type(error).__name__}: {error})"
    return None


@functools.cache
def is_available() -> bool:
    """Whether the core loads. If it does not, the first call warns."""
    if (failure := import_failure()) is not None:
        warnings.warn(f"{failure}, so torch_tot solves without its compiled core, much more slowly.", RuntimeWarning, 2)
    return failure is None


def threads() -> Any:
    """The threads that a call may use. OpenMP's workers do not survive a fork."""
    return load().Threads(torch.get_num_threads(), borrow=os.getpid() == _FIRST_PROCESS)


def contiguous(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, which the compiled code's types take for granted."""
    return array if array.flags.carray else np.array(array, order="C")


def as_array(tensor: Tensor) -> np.ndarray:
    """The numbers of a plain tensor, copied only if the compiled code could not take them as they are."""
    return contiguous(tensor.numpy(force=True))


def for_each(tensor: Tensor, count: int) -> np.ndarray:
    """`as_array` of a batch, repeated if `count` problems share it."""
    array = as_array(tensor)
    return array if len(array) == count else array.repeat(count, 0)

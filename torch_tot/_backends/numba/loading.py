"""Loading the compiled core, and tensors as the arrays that it takes. Loading imports Numba, so it waits for a use."""

import contextlib
import functools
import importlib
import itertools
import os
import warnings
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._base.errors import frames_to_caller
from ..._base.watching import this_thread
from ..preference import preferred_backend
from .runtime.compilation import NumbaError, first_failure, using_numba

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_FIRST_PROCESS = os.getpid()
_warnings_given = itertools.count()


@functools.cache
def load(name: str = "api") -> Any:
    """A module of `_backends.numba`. Ask `is_available` first."""
    with using_numba("import"):
        return importlib.import_module(f"torch_tot._backends.numba.{name}")


@functools.cache
def _try_to_load() -> None:
    with contextlib.suppress(NumbaError):
        load()


def import_failure() -> str | None:
    """Why the core cannot be used, if Numba does not import or has failed since."""
    _try_to_load()
    return None if (failure := first_failure()) is None else str(failure)


def is_available() -> bool:
    """Whether the core can be used. If not, the first call warns, and under `backend("compiled")` every call raises."""
    _try_to_load()
    if first_failure() is None:
        return True
    _report_failure()
    return False


def with_fallback(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` again if Numba fails within it. By then `is_available` is false, so it takes another back end."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return function(*args, **kwargs)
        except NumbaError:
            _report_failure()
        return function(*args, **kwargs)

    return call


def refuse_compiled(reason: str | None, cause: Exception | None = None) -> NoReturn:
    """What `backend("compiled")` does in place of falling back."""
    raise ValueError(f'The "compiled" backend cannot serve this call: {reason}. Use tot.backend("auto").') from cause


def _report_failure() -> None:
    failure = first_failure()
    if preferred_backend() == "compiled":
        refuse_compiled(str(failure), failure)
    if next(_warnings_given) == 0:
        message = f"{failure}, so torch_tot solves without its compiled core, much more slowly."
        warnings.warn(message, RuntimeWarning, frames_to_caller())


def threads() -> Any:
    """The threads that a call may use. OpenMP's workers do not survive a fork."""
    watch = None if this_thread.watcher is None else this_thread.watcher.follow
    return load().Threads(torch.get_num_threads(), os.getpid() == _FIRST_PROCESS, watch)


def contiguous(array: np.ndarray) -> np.ndarray:
    """Contiguous and writable, which the compiled code's types take for granted."""
    return array if array.flags.carray else np.array(array, order="C")


def as_indices(array: np.ndarray) -> np.ndarray:
    """Integers as the compiled code takes them. NumPy 1 on Windows makes int32 unless it is told otherwise."""
    return contiguous(array.astype(np.int64, copy=False))


def as_array(tensor: Tensor) -> np.ndarray:
    """The numbers of a plain tensor, copied only if the compiled code could not take them as they are."""
    return contiguous(tensor.numpy(force=True))


def for_each(tensor: Tensor, count: int) -> np.ndarray:
    """`as_array` of a batch, repeated if `count` problems share it."""
    array = as_array(tensor)
    return array if len(array) == count else array.repeat(count, 0)

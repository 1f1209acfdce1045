"""`backend`: the user's choice of what finds the potentials."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Literal, get_args

from .._base.checks import one_of
from .._base.transforms import uncompiled

Backend = Literal["auto", "compiled", "torch"]

_NAMES = get_args(Backend)
_VARIABLE = "TORCH_TOT_BACKEND"
_chosen = threading.local()


@uncompiled
def backend(name: Backend) -> contextlib.AbstractContextManager[None]:
    """Choose what finds the potentials within a `with` block, on this thread. `TORCH_TOT_BACKEND` sets the default.

    Args:
        name: ``"auto"`` uses the compiled core wherever it applies. ``"compiled"`` raises where it cannot
            serve, and ``"torch"`` keeps every iteration in PyTorch operations.

    Example:
        >>> import torch, torch_tot as tot
        >>> with tot.backend("torch"):
        ...     tot.solve(torch.eye(3), [None, None], eps=1.0).backend
        'torch'
    """
    one_of(name, "backend", _NAMES)
    return _choosing(name)


@contextlib.contextmanager
def _choosing(name: str) -> Iterator[None]:
    outer, _chosen.name = getattr(_chosen, "name", None), name
    try:
        yield
    finally:
        _chosen.name = outer


def preferred_backend() -> str:
    """The choice that holds here and now."""
    name = getattr(_chosen, "name", None) or os.environ.get(_VARIABLE) or "auto"
    one_of(name, _VARIABLE, _NAMES)
    return name

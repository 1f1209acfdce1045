"""The one place that chooses a back end."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from .._backends.interface import Backend
from .._backends.numba.backend import NumbaBackend, unsupported
from .._backends.numba.exact_backend import NumbaExactBackend
from .._backends.numba.loading import is_available, refuse_compiled
from .._backends.options import Options
from .._backends.scipy.backend import ScipyBackend
from .._backends.torch.backend import TorchBackend
from .._base.limits import limits
from .._problem.cost import Cost


@dataclass(frozen=True)
class Settings:
    """How one call solves its problems.

    Attributes:
        dtype: That of the results, and `precise` that of the potentials.
        exact: Whether `eps` is 0.
        weights_dtype: The coarsest dtype that the weights have been rounded to.
        preference: What `tot.backend` asks for.
        is_whole: Whether the problems are the user's own, and not parts of them. It only words advice.
    """

    options: Options
    dtype: torch.dtype
    precise: torch.dtype = torch.float64
    exact: bool = False
    weights_dtype: torch.dtype = torch.float64
    preference: str = "auto"
    is_whole: bool = False

    @cached_property
    def tol(self) -> float:
        """The error up to which a problem counts as converged."""
        return self.options.tolerance(self.dtype)

    @cached_property
    def unrolls(self) -> bool:
        """Whether the gradients go through the iterations."""
        return self.options.grad == "unroll" and not self.exact

    @cached_property
    def _compiled(self) -> Backend:
        return NumbaBackend(self.options, self.dtype)

    def with_options(self, **changes: Any) -> "Settings":
        """The same with other solver options."""
        return replace(self, options=replace(self.options, **changes))


def select(settings: Settings, cost: Cost | None, device: torch.device) -> Backend:
    """The compiled core if it supports the call, and otherwise PyTorch, or SciPy at `eps=0`.

    It reads shapes and options, never values. Without a `cost`, the answer is for any that the core has a kernel for.
    """
    options, dtype = settings.options, settings.dtype
    if settings.exact:
        kind = NumbaExactBackend if (cost is None or len(cost.sizes) == 2) and is_available() else ScipyBackend
        return kind(options, dtype, settings.weights_dtype, settings.is_whole)
    if settings.preference != "torch":
        reason = unsupported(cost, options, device)
        if reason is None and is_available():
            return settings._compiled
        if settings.preference == "compiled":
            refuse_compiled(reason)
    return TorchBackend(options, dtype)


def select_for_tables(preference: str) -> Backend:
    """What matches on tables of known entries. Those are on the host, and no solver's option bears on them."""
    return select(_FOR_TABLES[preference], None, torch.device("cpu"))


_FOR_TABLES = {name: Settings(Options(), torch.float64, preference=name) for name in ("auto", "compiled", "torch")}


def visits_host(options: Options, preference: str, entries: int) -> bool:
    """Whether a call on another device, whose costs have so many entries, is to be copied to the CPU for the core."""
    if preference == "torch" or unsupported(None, options, torch.device("cpu")) is not None:
        return False
    return preference == "compiled" or (entries <= limits.host_entries and is_available())

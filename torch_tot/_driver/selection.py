"""The one place that chooses a back end."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._backends.constants import SINGLE_TOL
from .._backends.interface import Backend
from .._backends.numba.backend import NumbaBackend, unsupported
from .._backends.numba.loading import is_available
from .._backends.options import Options
from .._backends.torch.backend import TorchBackend
from .._base.limits import limits
from .._problem.centering import CostBounds
from .._problem.cost import Cost
from .._problem.duals import Duals
from .._problem.problem import Problem
from .exact import Exact
from .exact_clouds import exact_parts


@dataclass(frozen=True)
class Settings:
    """How one call solves its problems.

    Attributes:
        dtype: That of the results.
        exact: Whether `eps` is 0.
        weights_dtype: At `eps=0`, the coarsest dtype that the weights have been rounded to.
        preference: What `tot.backend` asks for.
        is_whole: Whether the problems are the user's own, and not parts of them. It only words advice.
    """

    options: Options
    dtype: torch.dtype
    exact: bool = False
    weights_dtype: torch.dtype | None = None
    preference: str = "auto"
    is_whole: bool = False

    @property
    def tol(self) -> float:
        """The error up to which a problem counts as converged."""
        return self.options.tolerance(self.dtype)

    @property
    def allows_single(self) -> bool:
        """Whether the results and their tolerance leave room for the rounding of float32."""
        return self.dtype == torch.float32 and self.tol >= SINGLE_TOL

    @property
    def unrolls(self) -> bool:
        """Whether the gradients go through the iterations."""
        return self.options.grad == "unroll" and not self.exact

    def with_options(self, **changes: Any) -> "Settings":
        """The same with other solver options."""
        return replace(self, options=replace(self.options, **changes))


@dataclass(frozen=True)
class _ExactBackend(Backend):
    """The solvers of the linear program. Its name is that of the slowest one that it has needed."""

    exact: Exact
    _names: list[str] = field(default_factory=lambda: ["compiled"])

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._names[-1]

    def solve(self, problem: Problem, bounds: CostBounds, start: Tensor | None, extends: bool | np.ndarray) -> Duals:
        allows_single = Settings(self.options, self.dtype).allows_single
        found, *others = map(self.exact.find, exact_parts(problem, bounds, allows_single=allows_single))
        if others:
            found = type(found)(*map(torch.cat, zip(found, *others)))
        self._names.append(self.exact.backend(problem))
        return cast(Duals, found)  # It has those fields, and the sparse plan.


def visits_host(options: Options, preference: str, entries: int) -> bool:
    """Whether a call on another device, whose costs have so many entries, is to be copied to the CPU for the core."""
    if preference == "torch" or unsupported(None, options, torch.device("cpu")) is not None:
        return False
    return preference == "compiled" or (entries <= limits.host_entries and is_available())


def select(settings: Settings, cost: Cost | None, device: torch.device) -> Backend:
    """The compiled core if it supports the call, and PyTorch otherwise. It reads shapes and options, never values.

    Without a `cost`, the problem is a barycentre.
    """
    options, dtype = settings.options, settings.dtype
    if settings.exact:
        return _ExactBackend(options, dtype, Exact(settings.tol, settings.weights_dtype, settings.is_whole))
    if settings.preference != "torch":
        reason = unsupported(cost, options, device)
        if reason is None and is_available():
            return NumbaBackend(options, dtype)
        if settings.preference == "compiled":
            raise ValueError(f'The "compiled" backend cannot serve this call: {reason}. Use tot.backend("auto").')
    return TorchBackend(options, dtype)

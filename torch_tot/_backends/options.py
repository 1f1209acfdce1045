"""The solver options, checked once."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from .._base.checks import flag, one_of, positive_number
from .constants import GRADIENT_TOL, SINGLE_TOL
from .torch.loop import Progress, Termination
from .torch.methods import MAX_ITER

_DEFAULT_TOL = {torch.float32: 1e-4, torch.float64: 1e-9}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `solve` that its users pass on."""

    method: str = "auto"
    grad: str = "implicit"
    tol: float | None = None
    max_iter: int | None = None
    normalize: bool = False
    on_failure: str = "warn"
    nan_policy: str = "raise"
    callback: Callable[[Progress], object] | None = None

    def __post_init__(self) -> None:
        one_of(self.method, "method", list(MAX_ITER))
        one_of(self.grad, "grad", ["implicit", "unroll"])
        one_of(self.on_failure, "on_failure", ["warn", "raise", "ignore"])
        one_of(self.nan_policy, "nan_policy", ["raise", "propagate"])
        flag(self.normalize, "normalize")
        if self.grad == "unroll" and self.method == "newton":
            raise ValueError(
                'grad="unroll" cannot differentiate method="newton". Use grad="implicit" or another method.'
            )
        if self.max_iter is not None:
            if isinstance(self.max_iter, bool) or not isinstance(self.max_iter, numbers.Integral):
                raise TypeError(f"max_iter must be an integer or None, not {self.max_iter!r}.")
            if self.max_iter < 1:
                raise ValueError(f"max_iter is {self.max_iter}; expected at least 1.")
        if self.tol is not None and positive_number(self.tol, "tol", or_zero=True) == 0 and self.max_iter is None:
            raise ValueError("tol=0 runs exactly max_iter iterations, so it needs max_iter.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one argument, not {type(self.callback).__name__}.")

    def literals(self) -> dict[str, Any]:
        """The options other than the callback, as plain Python values: joining turns a subclass of `str` into one."""
        return {
            "method": "".join(self.method),
            "grad": "".join(self.grad),
            "tol": None if self.tol is None else float(self.tol),
            "max_iter": None if self.max_iter is None else int(self.max_iter),
            "normalize": bool(self.normalize),
            "on_failure": "".join(self.on_failure),
            "nan_policy": "".join(self.nan_policy),
        }

    @property
    def algorithm(self) -> str:
        """The method that runs."""
        return "sinkhorn" if self.grad == "unroll" and self.method == "auto" else self.method

    @property
    def is_rough(self) -> bool:
        """Whether to stop at `tol` however rough the gradients are. At a loose one, greedy keeps the paper's rule."""
        return self.method == "greedy" and (self.tol or 0) > GRADIENT_TOL

    def for_a_bound(self, tol: float) -> "Options":
        """These options for a solve at `tol` that only bounds a value."""
        return replace(_BoundOptions(**vars(self)), tol=tol)

    def tolerance(self, dtype: torch.dtype) -> float:
        """The error up to which a result in `dtype` counts as converged."""
        return float(self.tol or _DEFAULT_TOL[dtype])

    def allows_single(self, dtype: torch.dtype) -> bool:
        """Whether results in `dtype` and their tolerance leave room for the rounding of float32."""
        return dtype == torch.float32 and self.tolerance(dtype) >= SINGLE_TOL

    def iteration_limit(self, axes: int = 2) -> int:
        """`max_iter`, or its default for a problem of `axes` marginals."""
        return int(self.max_iter or MAX_ITER[self.algorithm] * (axes if self.algorithm == "greedy" else 1))

    def stop(self, dtype: torch.dtype, axes: int) -> Termination:
        """When to stop a problem of `axes` marginals whose results are in `dtype`."""
        tol, max_iter, single = self.tolerance(dtype), self.iteration_limit(axes), dtype == torch.float32
        return Termination(tol, max_iter, self.tol == 0, self.callback, single, self.is_rough)


class _BoundOptions(Options):
    is_rough = True

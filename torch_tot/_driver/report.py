"""Telling the user that a problem has missed its tolerance, and what may help."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from .._base.arrays import Same
from .._base.errors import report_failure
from .._base.tensors import Shape, batch_item
from .selection import Settings


class Status(NamedTuple):
    """How each problem's iteration ended."""

    error: np.ndarray
    iterations: np.ndarray
    infeasible: np.ndarray

    def judged(self, tol: float) -> "Status":
        """The same, with an infinite error where a plan that does not exist would seem to meet `tol`."""
        return self._replace(error=np.where(self.infeasible & (self.error <= tol), math.inf, self.error))


def report_misses(
    settings: Settings, error: Same, iterations: Same, batch: Shape, what: str, remedy: Callable[[int], str]
) -> Same:
    """Report the worst item that missed `tol`, whose error is called `what`. Returns which items converged."""
    converged, options = error <= settings.tol, settings.options
    if options.tol != 0 and not converged.all():
        item, missed = int(error.argmax()), int((~converged).sum())
        count = f" ({missed} of {len(converged)} problems missed it)" if len(converged) > 1 else ""
        report_failure(
            f"Did not converge{batch_item(item, batch)}: {what} is {error[item]:.2g} after {int(iterations[item])} "
            f"iterations, above tol={settings.tol:g}{count}. {remedy(item)}",
            options.on_failure,
        )
    return converged


def report(settings: Settings, status: Status, batch: Shape) -> np.ndarray:
    """`report_misses` for transport problems."""
    remedy = partial(_remedy, settings, status)
    return report_misses(settings, status.error, status.iterations, batch, "the marginal error", remedy)


def _remedy(settings: Settings, status: Status, item: int) -> str:
    options, error = settings.options, status.error[item]
    has_iterations_left = status.iterations[item] < options.iteration_limit()
    if status.infeasible[item]:
        return "The problem is infeasible: no plan has these marginals and avoids the forbidden (+inf) tuples."
    if error == math.inf and has_iterations_left:
        return (
            "The plan's mass overflows, or its value does: the costs are too far below 0 for this rho, or the "
            "masses too large for this dtype."
        )
    if settings.exact or error < math.sqrt(torch.finfo(settings.precise).eps) / 1e4:
        return "That is as close as the arithmetic gets: raise tol."
    if has_iterations_left:
        return "That is as close as the arithmetic gets at this eps: raise eps or tol, or use eps=0."
    if options.algorithm != "auto":
        faster = 'method="auto" with grad="implicit"' if options.grad == "unroll" else 'method="auto"'
        return f"Use {faster}, which copes with a small eps, or raise max_iter, eps or tol."
    return "Raise max_iter, eps or tol. If the cost has +inf entries, check that some plan avoids them all."

"""What every solver returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Duals(NamedTuple):
    """Per problem: the potentials in units of eps, and on the host the dual objective and how the iteration ended.

    `value` is the dual objective of these potentials, with a plan of mass 1. Two things part it from the optimum:

    - It is too low by at most `error/2` times the spread of what the potentials still lack, in the cost's units. That
      is of second order, about `eps·error²`, where the plan mixes well. Where the plan has nearly separate blocks, as
      it has when eps is under the cost between neighbouring points, a block's potentials can be off by eps or more
      at any small error. So allow `eps·error` for it. Only the potentials' own range is a strict limit to the spread.
    - Rounding moves it either way, by up to about `4·eps` times the resolution of the sweeps, and by float64's
      resolution of the potentials. The sweeps of a float32 result may be float32 ones: `5e-7·eps`.

    Neither cancels between the terms of a debiased value.

    At `eps=0` the potentials are in the cost's units and feasible on all bins, though empty bins may be `LEFT_OUT`.
    The plan then has `masses` at the flat indices `cells`, both `(batch, Σ sizes)` and padded with entries without
    mass. An infeasible problem has an infinite value and error, and no mass.
    """

    potentials: Tensor
    value: np.ndarray
    error: np.ndarray
    iterations: np.ndarray
    infeasible: np.ndarray
    cells: Tensor | None = None
    masses: Tensor | None = None

    def take(self, rows: np.ndarray | slice) -> "Duals":
        """Some of the problems."""
        return Duals._make([None if field is None else field[rows] for field in self])

    def put(self, rows: np.ndarray | slice, part: "Duals") -> None:
        """Overwrite some of the problems."""
        own: Any
        for own, field in zip(self, part):
            if own is not None:
                own[rows] = field

    def placed(self, rows: np.ndarray, count: int) -> "Duals":
        """These problems at some `rows` among `count`. The other rows mean nothing until they are `put`."""
        sources = np.zeros(count, np.int64)
        sources[rows] = np.arange(len(rows))
        return self.take(sources)


def joined(parts: Sequence[Duals]) -> Duals:
    """The problems of several batches as one."""
    return parts[0] if len(parts) == 1 else Duals._make(map(_concatenated, zip(*parts)))


def _concatenated(parts: Sequence[Any]) -> Any:
    if parts[0] is None:
        return None
    return torch.cat(list(parts)) if isinstance(parts[0], Tensor) else np.concatenate(parts)

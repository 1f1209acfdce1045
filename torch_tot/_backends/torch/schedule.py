"""The falling sequence of eps that leads to the one asked for, each stage a warm start for the next."""

import math

import numpy as np
from torch import Tensor

from ..._base.tensors import to_device
from ..constants import EASY_RANGE, EPS_RATIO, LOOSEST_STAGE_ERROR, STAGE_ERROR, WIDEST_SCHEDULE


class EpsSchedule:
    """Stages `top/ratio**k`, each problem stopping at its own `target`.

    Attributes:
        eps: The eps of the present stage.
        left: How many stages follow it.
    """

    def __init__(self, target: np.ndarray, cost_range: np.ndarray) -> None:
        self._target, self._cost_range = target, cost_range
        self.eps = np.maximum(np.minimum(cost_range / EASY_RANGE, target * WIDEST_SCHEDULE), target)
        height = math.log((self.eps / target).max())
        self.left = math.floor(height / math.log(EPS_RATIO) + 0.5)
        self._ratio = math.exp(height / max(self.left, 1))
        self._earlier: tuple[np.ndarray, Tensor] | None = None
        if self.left == 0:
            self.eps = target

    def keep(self, index: np.ndarray) -> None:
        """Go on with these problems only."""
        self._target, self._cost_range, self.eps = (
            v if len(v) == 1 else v[index] for v in (self._target, self._cost_range, self.eps)
        )
        self._earlier = None

    def tolerance(self, tol: float) -> np.ndarray:
        """The error at which each problem may leave this stage."""
        return np.maximum(
            STAGE_ERROR * self.eps / np.maximum(self._cost_range, STAGE_ERROR * self.eps / LOOSEST_STAGE_ERROR), tol
        )

    def advance(self, potentials: Tensor, *, to_the_end: bool = False) -> Tensor:
        """Move to the next stage, and predict its potentials: in the cost's units they are nearly linear in eps."""
        eps, earlier = self.eps, self._earlier
        self.left = 0 if to_the_end else self.left - 1
        self.eps = np.maximum(eps / self._ratio, self._target) if self.left else self._target
        self._earlier = eps, potentials
        if earlier is None:
            return potentials * to_device(eps / self.eps, potentials)[:, None, None]
        slope = np.minimum(np.divide(self.eps - eps, eps - earlier[0], out=0 * eps, where=eps != earlier[0]), 1)
        own, other = to_device(np.stack([(1 + slope) * eps, -slope * earlier[0]]) / self.eps, potentials)[
            ..., None, None
        ]
        return (potentials * own).addcmul_(earlier[1], other)

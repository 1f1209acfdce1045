"""The falling sequence of eps that leads to the one asked for, each stage a warm start for the next."""

import math

import torch
from torch import Tensor

from .._base.tensors import take

# About what eps is divided by from stage to stage.
_RATIO = 3.0
# Sweeps from a cold start converge quickly while the cost's range is at most this many times eps.
_EASY = 75.0
# A wider range than this many times eps comes from a few huge costs that the plan avoids.
_TALLEST = 1e7
# A stage ends at a marginal error of this times eps/range. The dual is then within a few eps of its optimum.
_STAGE_ERROR, _LOOSEST = 6.0, 0.15


class Ladder:
    """Stages `top/ratio**k`, each problem stopping at its own `target`.

    Attributes:
        eps: The eps of the present stage.
        left: How many stages follow it.
    """

    def __init__(self, target: Tensor, spread: Tensor) -> None:
        self._target, self._spread = target, spread
        self.eps = (spread / _EASY).minimum(target * _TALLEST).maximum(target)
        height = math.log(float((self.eps / target).max()))
        self.left = math.floor(height / math.log(_RATIO) + 0.5)
        self._ratio = math.exp(height / max(self.left, 1))
        self._earlier: tuple[Tensor, Tensor] | None = None
        if self.left == 0:
            self.eps = target

    def keep(self, index: Tensor) -> None:
        """Go on with these problems only."""
        self._target, self._spread, self.eps = (take(t, index) for t in (self._target, self._spread, self.eps))
        self._earlier = None

    def tolerance(self, tol: float) -> Tensor:
        """The error at which each problem may leave this stage."""
        return (_STAGE_ERROR * self.eps / self._spread).clamp_(max=_LOOSEST).clamp_(min=tol)

    def descend(self, potentials: Tensor, *, to_the_end: bool = False) -> Tensor:
        """Move to the next stage, and predict its potentials: in the cost's units they are nearly linear in eps."""
        eps, here = self.eps, potentials * self.eps[:, None, None]
        self.left = 0 if to_the_end else self.left - 1
        self.eps = (eps / self._ratio).maximum(self._target) if self.left else self._target
        predicted = here
        if self._earlier is not None:
            slope = torch.nan_to_num((self.eps - eps) / (eps - self._earlier[0]), 0, 0, 0).clamp_(max=1)
            predicted = here.addcmul(here - self._earlier[1], slope[:, None, None])
        self._earlier = eps, here
        return predicted / self.eps[:, None, None]

"""What every solver returns."""

from typing import NamedTuple

from torch import Tensor


class Duals(NamedTuple):
    """Per problem: the potentials in units of eps, the dual objective, and how the iteration ended.

    `value` is the dual objective of these potentials, with a plan of mass 1. Two things part it from the optimum:

    - It is too low by at most `error/2` times the spread of what the potentials still lack, in the cost's units. That
      is of second order, about `eps·error²`, where the plan mixes well. Where the plan has nearly separate blocks, as
      it has when eps is under the cost between neighbouring points, a block's potentials can be off by eps or more
      at any small error. So allow `eps·error` for it. Only the potentials' own range is a strict limit to the spread.
    - Rounding moves it either way, by up to about `4·eps` times the resolution of the sweeps, and by float64's
      resolution of the potentials. The sweeps of a float32 result may be float32 ones: `5e-7·eps`.

    Neither cancels between the terms of a debiased value.
    """

    potentials: Tensor
    value: Tensor
    error: Tensor
    iterations: Tensor
    infeasible: Tensor

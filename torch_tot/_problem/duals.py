"""What every solver returns."""

from typing import NamedTuple

from torch import Tensor


class Duals(NamedTuple):
    """Per problem: the potentials in units of eps, the dual objective, and how the iteration ended."""

    potentials: Tensor
    value: Tensor
    error: Tensor
    iterations: Tensor
    infeasible: Tensor

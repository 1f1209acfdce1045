"""What every kernel needs to know of the weights, worked out once for all the kernels of a solve."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._base.tensors import to_host


class Support:
    """Packed weights, with their empty bins as masks of numbers: on a CPU, boolean masks are ten times slower.

    Attributes:
        present: 1 at bins with mass and 0 at the others.
        absent: The reverse.
        logs: The logarithms of the weights, and 0 at empty bins.
        barrier: 0 at bins with mass and `-inf` at the others.
        lightest: Each problem's least entry of `logs`, on the host.
    """

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.present = weights.sign()
        self.absent = 1 - self.present
        self.logs = (weights + self.absent).log_()
        self.barrier = torch.threshold(-self.absent, -0.5, -math.inf)
        self.lightest = to_host(self.logs.amin((1, 2)))

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def common_barrier(self) -> Tensor:
        """A barrier for the whole batch, at the bins that are empty in every problem."""
        return self.barrier.amax(0, keepdim=True)

    def exponents(self, potentials: Tensor) -> Tensor:
        """`log(weights) + potentials`."""
        return (potentials + self.logs).add_(self.barrier)

"""What the kernels of a solve need to know beforehand, so that building one never waits for the device."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...._base.tensors import to_host


class Support:
    """Packed weights.

    Attributes:
        logs: Their logarithms, `-inf` at empty bins.
        steepness: A bound on the cost's range between the bins with mass, in units of the present eps.
        single_has_failed: Whether a kernel in float32 has proved too narrow for such a range.
    """

    def __init__(self, weights: Tensor, lightest: np.ndarray | None = None) -> None:
        self.weights, self.logs, self.steepness = weights, weights.log(), math.inf
        self.single_has_failed = False
        if lightest is not None:
            self.lightest = lightest

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def lightest(self) -> np.ndarray:
        """The logarithm of each problem's least positive weight, on the host."""
        return np.log(to_host(least_weights(self.weights).amin(1)))

    @cached_property
    def present(self) -> Tensor:
        """1 at bins with mass and 0 at the others."""
        return self.weights.sign()

    @cached_property
    def common_barrier(self) -> Tensor:
        """`-inf` at the bins that are empty in every problem, and 0 at the others."""
        return self.present.amax(0, keepdim=True).log_()


def least_weights(weights: Tensor) -> Tensor:
    """The least positive weight of each marginal."""
    return torch.threshold(weights, 0, 1).amin(2)

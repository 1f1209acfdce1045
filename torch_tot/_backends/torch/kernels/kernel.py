"""What a fast kernel offers the `Evaluator`."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ...._problem.cost import Pairs


class Kernel:
    """No-grad operations at one `eps`. Each may return `None`, and a result counts only if the kernel `is_accurate`."""

    resolution: float
    """The relative rounding error of a mass."""

    def sweep(self, potentials: Tensor, repeats: int, relaxation: Tensor | None) -> Tensor | None:
        """The potentials after fitting each axis in turn, `repeats` times; 0 at empty bins.

        It takes the plan's own potentials, like the other methods, and returns them without their reweighting.
        """
        return None

    def marginals(self, potentials: Tensor) -> Tensor | None:
        """The plan's one-way marginals, packed."""
        return None

    def underflow_bound(self) -> list[Tensor]:
        """Numbers `(batch, k)` that say whether the last result is accurate; none if every result is."""
        return []

    def is_accurate(self, bound: np.ndarray) -> bool:
        """The verdict on them, once they are on the host."""
        return True

    def pairs(self, potentials: Tensor) -> Pairs | None:
        """The plan's two-way marginals, for each pair of axes in increasing order."""
        return None

    def gradients(self, potentials: Tensor, grad_output: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ grad_output·value` in each of the cost's tensors. The kernel may be spent afterwards."""
        return None


Builder = Callable[[Tensor], Kernel]
"""Builds a kernel around the given potentials."""

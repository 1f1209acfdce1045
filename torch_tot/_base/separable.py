"""The kernel `exp(−C/eps)` as a product of one matrix for each axis of a grid. Any other cost has one axis.

Its rows are the barycentre's bins. Vectors are `(batch, vectors, n)`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from .limits import check_limit
from .logspace import LogMatrix, log_matmul

# A sum above this lost nothing to underflow, even if its terms are then divided by the least scaling.
_TRUSTED = {torch.float32: 1e-15, torch.float64: 1e-150}


class SeparableKernel:
    """Sums over the first index of each of the `logits`, `(batch or 1, size, size)`."""

    def __init__(self, logits: Sequence[Tensor]) -> None:
        self.logits = list(logits)

    @cached_property
    def _matrices(self) -> list[LogMatrix]:
        return [LogMatrix(logits, -2) for logits in reversed(self.logits)]

    def convolve(self, logs: Tensor) -> Tensor:
        """The logarithm of the kernel's product with `exp(logs)`. It is differentiable."""
        for matrix in self._matrices:
            logs = _along_last_axis(partial(_log_product, matrix), logs, matrix.logs.shape[-1])
        return logs


class ConditionalMean:
    """The derivative of `SeparableKernel.convolve` at `logs`: each output is a weighted mean of the inputs.

    Attributes:
        logs: The convolution itself.
    """

    def __init__(self, kernel: SeparableKernel, logs: Tensor) -> None:
        self._passes: list[tuple[Callable[[Tensor], Tensor], int]] = []
        for logits in reversed(kernel.logits):
            logs = _along_last_axis(partial(self._add_pass, logits), logs, logits.shape[-1])
        self.logs = logs

    def __call__(self, values: Tensor) -> Tensor:
        """The means of `values`, whose batch may be any if this one's is 1."""
        for mean, size in self._passes:
            values = _along_last_axis(mean, values, size)
        return values

    def _add_pass(self, logits: Tensor, lines: Tensor) -> Tensor:
        size, line_peaks, peaks = logits.shape[-1], lines.amax(-1, keepdim=True), logits.amax(-2, keepdim=True)
        scaled, matrix = (lines - line_peaks).exp_(), (logits - peaks).exp_()
        sums = scaled @ matrix
        if sums.amin() > _TRUSTED[sums.dtype]:
            self._passes.append((lambda values: (values * scaled) @ matrix / sums, size))
            return sums.log() + line_peaks + peaks
        check_limit(
            "work_entries",
            math.prod(lines.shape) * size,
            "At this eps, the barycentre's derivative needs a tensor of {} entries",
            "Use a larger eps, fewer bins or a smaller batch",
        )
        terms = lines.unsqueeze(-1) + logits.unsqueeze(1)
        self._passes.append((partial(torch.einsum, "blio,bli->blo", terms.softmax(-2)), size))
        return terms.logsumexp(-2)


def _log_product(matrix: LogMatrix, lines: Tensor) -> Tensor:
    return log_matmul(LogMatrix(lines, -1), matrix)


def _along_last_axis(function: Callable[[Tensor], Tensor], vectors: Tensor, size: int) -> Tensor:
    """Map the lines along the grid's last axis, and make that axis the first. Doing so for all restores the order."""
    batch, count, bins = vectors.shape
    return function(vectors.reshape(batch, -1, size)).reshape(batch, count, -1, size).mT.reshape(batch, count, bins)

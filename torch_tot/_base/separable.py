"""The kernel `exp(−C/eps)` as a product of one matrix for each axis of a grid. Any other matrix is a grid of one axis.

Vectors are `(batch, vectors, n)`. A pass sums along the grid's last axis and makes it the first, so that a pass for
each axis restores the order.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .limits import check_limit, limits
from .logspace import FLOOR, LogMatrix, log_matmul
from .products import single_products_are_rounded
from .tensors import slices

# A sum above this lost nothing to underflow, even if its terms then grow as much as an empty bin can when it fills.
_TRUSTED = {torch.float32: 1e-15, torch.float64: 1e-150}
# A tighter tolerance means nearly flat directions, along which the rounding of those changes would mislead.
_LEAST_SINGLE_TOL = 1e-8
# Several passes may each keep all their terms, so one takes at most this share of `limits.work_entries`.
_SHARE_OF_LIMIT = 1 / 8


def product_precision(like: Tensor, tol: float) -> torch.dtype:
    """The dtype in which to multiply changes by the kernel. Accelerators are many times slower in float64."""
    is_single = like.device.type != "cpu" and tol >= _LEAST_SINGLE_TOL and not single_products_are_rounded()
    return torch.float32 if is_single else like.dtype


class AxisPass(NamedTuple):
    """`exp(logs) = exp(peaks)·product(scalings)` for lines `(batch, lines, size)`.

    The product takes `dtype`. Its `matrices` are `(batch or 1, lines or 1, size, size)`, or `None` if not kept.
    """

    scalings: Tensor
    product: Callable[[Tensor], Tensor]
    matrices: Tensor | None
    dtype: torch.dtype
    sums: Tensor
    peaks: Tensor


class AxisKernel:
    """Sums over the first index of `logits`, `(batch or 1, size, size)`."""

    def __init__(self, logits: Tensor) -> None:
        self.logits, self.size = logits, logits.shape[-1]
        self._peaks = logits.detach().amax(-2, keepdim=True)

    @cached_property
    def log_matrix(self) -> LogMatrix:
        """For differentiable products."""
        return LogMatrix(self.logits, -2)

    def pass_at(self, lines: Tensor, precision: torch.dtype) -> AxisPass:
        """One exact matrix product, or at worst term by term. Later ones take `precision` if that holds its sums."""
        peaks = lines.amax(-1, keepdim=True)
        scalings = (lines - peaks).exp_()
        sums = scalings @ self._matrix
        if not (least := float(sums.amin())) > _TRUSTED[lines.dtype]:
            return self._term_by_term(lines)
        matrix = self._single_matrix if precision == torch.float32 and least > _TRUSTED[precision] else self._matrix
        product = partial(torch.matmul, other=matrix)
        return AxisPass(scalings, product, matrix[:, None], matrix.dtype, sums, peaks + self._peaks)

    @cached_property
    def _matrix(self) -> Tensor:
        return (self.logits - self._peaks).exp_()

    @cached_property
    def _single_matrix(self) -> Tensor:
        return self._matrix.float()

    def _term_by_term(self, lines: Tensor) -> AxisPass:
        """A matrix for each line, into which the line is absorbed. They are kept if they fit, and else made again."""
        entries = len(lines) * self.size**2
        what = "At this eps, the barycentre needs a tensor of {} entries"
        check_limit("work_entries", entries, what, "Use a larger eps, fewer bins or a smaller batch")
        parts = slices(lines.shape[1], int(_SHARE_OF_LIMIT * limits.work_entries) // entries)

        def terms(part: slice) -> Tensor:
            return lines[:, part, :, None] + self.logits[:, None]

        def matrices(part: slice) -> Tensor:
            return terms(part).sub_(peaks[:, part, None]).clamp_(min=FLOOR[lines.dtype]).exp_()

        def product(values: Tensor) -> Tensor:
            if kept is not None:
                return torch.einsum("blio,bli->blo", kept, values)
            return torch.cat([torch.einsum("blio,bli->blo", matrices(part), values[:, part]) for part in parts], 1)

        peaks, ones = torch.cat([terms(part).amax(-2) for part in parts], 1), torch.ones_like(lines)
        kept = matrices(parts[0]) if len(parts) == 1 else None
        return AxisPass(ones, product, kept, lines.dtype, product(ones), peaks)


class SeparableKernel:
    """Sums over the first index of each of the `logits`. Its `axes` are in the order of the passes."""

    def __init__(self, logits: Sequence[Tensor]) -> None:
        self.axes = [AxisKernel(own) for own in reversed(logits)]

    def convolve(self, logs: Tensor) -> Tensor:
        """The logarithm of the kernel's product with `exp(logs)`. It is differentiable."""
        for axis in self.axes:
            sums = log_matmul(LogMatrix(logs.reshape(len(logs), -1, axis.size), -1), axis.log_matrix)
            logs = _rotated(sums, logs.shape[1]).flatten(2)
        return logs


class ConditionalMean:
    """The derivative of `SeparableKernel.convolve` at `logs`: each output is a weighted mean of the inputs.

    Building it waits for the device, and using it does not. Matrices are multiplied in `precision` where that serves.

    Attributes:
        logs: The convolution itself.
        factors: What multiplies the values before each of the `passes` and after the last, in the shape they then have.
    """

    def __init__(self, kernel: SeparableKernel, logs: Tensor, precision: torch.dtype) -> None:
        self._inputs, vectors = logs, logs.shape[1]
        self.passes: list[AxisPass] = []
        self.factors = [logs.new_ones(()).expand_as(logs)]
        for axis in kernel.axes:
            own = axis.pass_at(logs.reshape(len(logs), -1, axis.size), precision)
            self.passes.append(own)
            self.factors[-1] = own.scalings.view(self.factors[-1].shape) * self.factors[-1]
            self.factors.append(_rotated(own.sums.reciprocal(), vectors))
            logs = _rotated(own.sums.log() + own.peaks, vectors).flatten(2)
        self.logs = logs

    def __call__(self, values: Tensor) -> Tensor:
        """The means of `values`, whose batch may be any if this one's is 1."""
        batch, vectors, _ = values.shape
        for factor, own in zip(self.factors, self.passes):
            lines = _scaled(values, factor, own.dtype).view(batch, -1, own.sums.shape[-1])
            values = _rotated(own.product(lines), vectors)
        return _scaled(values, self.factors[-1], self.logs.dtype).flatten(2)

    def convolve(self, logs: Tensor) -> Tensor:
        """The convolution of `logs` that are near the first ones. Far from them it overflows, or loses terms."""
        if any(own.dtype != logs.dtype for own in self.passes):
            # Only the change is rounded, so the sweeps still converge to where the exact ones would.
            return self((logs - self._inputs).expm1_()).log1p_().add_(self.logs)
        return self((logs - self._inputs).exp_()).log_().add_(self.logs)


def _rotated(lines: Tensor, vectors: int) -> Tensor:
    """A view `(batch, vectors, size, lines of one vector)`."""
    return lines.unflatten(1, (vectors, -1)).mT


def _scaled(values: Tensor, factor: Tensor, dtype: torch.dtype) -> Tensor:
    """The product, made contiguous and converted in the same operation."""
    return torch.mul(values, factor, out=values.new_empty(values.shape, dtype=dtype))

"""A cost given as its whole tensor."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.logspace import LogMatrix, exponents, log_matmul, log_sum
from .._base.products import outer
from .._base.tensors import CHUNK, along
from .._problem.cost import Cost, LogKernel


class Dense(Cost):
    """One tensor, `(batch or 1, *sizes)`."""

    def __init__(self, tensor: Tensor) -> None:
        self.sizes = tuple(tensor.shape[1:])
        self.tensors = (tensor,)
        self.scopes = [[(axis,) for axis in range(len(self.sizes))]]

    def dense(self) -> Tensor:
        return self.tensors[0]

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        return _DenseLogKernel(exponents(self.tensors[0], eps), logs)

    def is_symmetric(self) -> bool:
        half = len(self.sizes) // 2
        if self.sizes[:half] != self.sizes[half:]:
            return False
        matrix = self.tensors[0].flatten(1, half).flatten(2)
        return torch.equal(matrix, matrix.mT)


class _DenseLogKernel(LogKernel):
    """Plain log-sum-exp over the whole tensor, a slab at a time."""

    def __init__(self, logits: Tensor, logs: Sequence[Tensor]) -> None:
        super().__init__(logs)
        self._logits = logits

    def logsumexp(self, axis: int) -> Tensor:
        if len(self.logs) == 2 and len(self._logits) == 1 < len(self.logs[0]):
            matrix = self._logits[0] if axis else self._logits[0].mT
            return log_matmul(LogMatrix(self.logs[1 - axis], -1), LogMatrix(matrix, -2))
        return self._reduce((axis,), [torch.zeros_like(v) if k == axis else v for k, v in enumerate(self.logs)])

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        return self._reduce(axes, self.logs)

    def tensor_marginals(self) -> list[Tensor]:
        return [self.marginal(tuple(range(len(self.logs))))]

    def _reduce(self, axes: tuple[int, ...], logs: Sequence[Tensor]) -> Tensor:
        count, batch, sizes = len(logs), len(logs[0]), self._logits.shape[1:]
        summed = [axis + 1 for axis in range(count) if axis not in axes]
        rest = outer(torch.add, logs[1:]).view(batch, 1, *sizes[1:])
        first = along(logs[0], 0, count)
        if not summed:
            return (self._logits + rest).add_(first)
        items, rows = max(CHUNK // sizes.numel(), 1), max(CHUNK // sizes[1:].numel(), 1)
        tensors = self._logits.split(items) if len(self._logits) > 1 else itertools.repeat(self._logits)
        found = []
        for logits, head, tail in zip(tensors, first.split(items), rest.split(items)):
            slabs = [log_sum((a + tail).add_(b), summed) for a, b in zip(logits.split(rows, 1), head.split(rows, 1))]
            found.append(torch.cat(slabs, 1) if 0 in axes else log_sum(torch.stack(slabs), 0))
        return torch.cat(found)

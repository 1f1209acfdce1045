"""A cost given as its whole tensor."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from .._base.limits import limits
from .._base.logspace import LOG2_E, LogMatrix, exponents, log_matmul, log_sum
from .._base.products import vector_matrix
from .._base.tensors import CHUNK, Shape, along, slices, take, unpack
from .base import Builder, Cost, Effort, Field, Pairs
from .linear import LinearKernel, drop_floor, exponentiate, single_suffices
from .support import Support

# A shared float32 kernel is worth a try while the cost's range is at most this many times eps.
_SINGLE_RANGE = 110.0


class Dense(Cost):
    """One tensor, `(batch or 1, *sizes)`."""

    def __init__(self, tensor: Tensor) -> None:
        self.sizes = tuple(tensor.shape[1:])
        self.tensors = (tensor,)
        self.scopes = [[(axis,) for axis in range(len(self.sizes))]]

    def dense(self) -> Tensor:
        return self.tensors[0]

    def field(self, logs: Sequence[Tensor], eps: Tensor) -> Field:
        return _DenseField(exponents(self.tensors[0], eps), logs)

    def effort(self, batch: int) -> Effort:
        return dense_effort(self.sizes, batch, shared=len(self.tensors[0]) == 1)

    def kernels(self, support: Support, eps: Tensor, accuracy: float, gradients: bool) -> Iterator[Builder]:
        tensor, batch, precise = self.tensors[0], len(support), support.weights.dtype
        build = partial(_DenseKernel, tensor, support, eps, accuracy)
        single = single_suffices(support, accuracy)
        if len(tensor) == len(eps) == 1 < batch:
            # Without absorbed potentials, the kernel must hold the whole range of the cost.
            if single and tensor.amax() - tensor.amin() <= _SINGLE_RANGE * eps:
                yield partial(build, torch.float32, True)
            yield partial(build, precise, True)
        if batch == len(tensor) or batch * tensor.numel() <= limits.work_entries:
            if single:
                yield partial(build, torch.float32, False)
            yield partial(build, precise, False)

    def is_mirrored(self) -> bool:
        half = len(self.sizes) // 2
        if self.sizes[:half] != self.sizes[half:]:
            return False
        matrix = self.tensors[0].flatten(1, half).flatten(2)
        return torch.equal(matrix, matrix.mT)


def dense_effort(sizes: Shape, batch: int, shared: bool) -> Effort:
    """The effort of a dense cost. Matrix products make a kernel that the batch shares cheaper per entry."""
    entries, axes = batch * math.prod(sizes), len(sizes)
    per_entry = 6e-5 if shared and batch > 1 else 1.8e-4
    return Effort(sweep=15 * axes + per_entry * entries, pairs=15 * axes**2 + 1e-3 * entries)


def _outer(combine: Callable[[Tensor, Tensor], Tensor], vectors: Sequence[Tensor]) -> Tensor:
    """The flattened outer sum or product of batches of vectors."""
    return reduce(lambda left, right: combine(left[:, :, None], right[:, None]).flatten(1), vectors)


class _DenseField(Field):
    """Plain log-sum-exp over the whole tensor, a slab at a time."""

    def __init__(self, logits: Tensor, logs: Sequence[Tensor]) -> None:
        super().__init__(logs)
        self._logits = logits

    def incoming(self, axis: int) -> Tensor:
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
        rest = _outer(torch.add, logs[1:]).view(batch, 1, *sizes[1:])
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


class _DenseKernel(LinearKernel):
    """The kernel as a matrix, first axes by last axes, so that a sweep reads it twice whatever `d` is.

    A `shared` kernel serves the whole batch with matrix products, and so cannot absorb anybody's potentials.
    """

    def __init__(
        self,
        cost: Tensor,
        support: Support,
        eps: Tensor,
        accuracy: float,
        dtype: torch.dtype,
        shared: bool,
        potentials: Tensor,
    ) -> None:
        self._cost, self._shared = cost, shared
        self._sizes = sizes = tuple(cost.shape[1:])
        self._half = min(range(1, len(sizes)), key=lambda k: math.prod(sizes[:k]) + math.prod(sizes[k:]))
        absorbed = support.common_barrier if shared else support.exponents(potentials)
        magnitude = float(absorbed.nan_to_num(neginf=0).abs_().amax(-1).sum(-1).amax())
        coarse = cost.dtype == dtype and not shared and magnitude * torch.finfo(dtype).eps <= accuracy
        self._matrix = self._exponents(absorbed, eps, dtype, dtype if coarse else potentials.dtype)
        peak = exponentiate(self._matrix)
        # Exponents far from zero were rounded too coarsely. A NaN scale makes the kernel distrust itself.
        peak = peak.masked_fill(peak.abs() * torch.finfo(dtype).eps > 2e-5, math.nan)
        super().__init__(sizes, support, potentials, absorbed, peak, dtype)

    def _exponents(self, absorbed: Tensor, eps: Tensor, dtype: torch.dtype, arithmetic: torch.dtype) -> Tensor:
        bits = unpack(absorbed * LOG2_E, self._sizes)
        rows = _outer(torch.add, bits[: self._half]).to(arithmetic)[:, :, None]
        columns = _outer(torch.add, bits[self._half :]).to(arithmetic)[:, None]
        scale = (-LOG2_E / eps).to(arithmetic)[:, None, None]
        cost = self._cost.reshape(len(self._cost), rows.shape[1], columns.shape[2])
        if self._cost.dtype == dtype == arithmetic:
            return torch.addcmul(columns, cost, scale).add_(rows).contiguous()
        matrix = torch.empty((len(rows), *cost.shape[1:]), dtype=dtype, device=cost.device)
        for items in slices(len(matrix), CHUNK // matrix[0].numel()):
            for part in slices(matrix.shape[1], CHUNK // matrix.shape[2]):
                slab = torch.addcmul(columns[items], take(cost, items)[:, part].to(arithmetic), take(scale, items))
                matrix[items, part] = slab.add_(rows[items, part])
        return matrix

    def messages(self) -> Iterator[tuple[int, Tensor]]:
        first, last = range(self._half), range(self._half, len(self._sizes))
        for own, other, matrix in ((first, last, self._matrix.mT), (last, first, self._matrix)):
            partial_sum = vector_matrix(_outer(torch.mul, [self.scalings[axis] for axis in other]), matrix)
            for axis in own[:-1]:
                block = partial_sum.view(len(partial_sum), self._sizes[axis], -1)
                yield axis, vector_matrix(_outer(torch.mul, self.scalings[axis + 1 : own.stop]), block.mT)
                partial_sum = vector_matrix(self.scalings[axis], block)
            yield own[-1], partial_sum

    def pairs(self, potentials: Tensor) -> Pairs | None:
        self.load(potentials)
        if not self.trusted():
            return None
        everything = tuple(range(len(self._sizes)))
        sums, found = {everything: self._matrix}, {}
        for a, b in itertools.combinations(everything, 2):
            block = self._summed_to((a, b), sums).reshape(-1, self._sizes[a], self._sizes[b])
            found[a, b] = (block * self.scalings[a][:, :, None]).mul_(self.scalings[b][:, None]).to(potentials.dtype)
        return found

    def _summed_to(self, axes: Shape, sums: dict[Shape, Tensor]) -> Tensor:
        """The kernel summed against the scalings of all other axes. `sums` remembers what is already known."""
        if axes not in sums:
            # Summing late axes last means that only three passes read the whole kernel.
            axis = max(set(range(len(self._sizes))) - set(axes))
            larger = self._summed_to(tuple(sorted((*axes, axis))), sums)
            before = math.prod(self._sizes[k] for k in axes if k < axis)
            block, scaling = larger.reshape(len(larger), before, self._sizes[axis], -1), self.scalings[axis]
            sums[axes] = (
                vector_matrix(scaling, block[..., 0].mT) if block.shape[3] == 1 else scaling[:, None, None] @ block
            )
        return sums[axes]

    def gradients(self, potentials: Tensor, upstream: Tensor) -> list[Tensor] | None:
        self.load(potentials)
        if not self.trusted():
            return None
        rows, columns = _outer(torch.mul, self.scalings[: self._half]), _outer(torch.mul, self.scalings[self._half :])
        factor = upstream.to(rows.dtype)[:, None]
        plan = drop_floor(self._matrix)
        if self._shared:
            plan.mul_((rows * factor).mT @ columns)
        elif bool((factor == 1).all()):
            plan.mul_(columns[:, None]).mul_(rows[:, :, None])
        else:
            plan.mul_(columns[:, None]).mul_(rows[:, :, None]).mul_(factor[:, None])
        return [plan.view(len(plan), *self._sizes).sum_to_size(self._cost.shape)]

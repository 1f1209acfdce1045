"""The fast kernel of a dense cost."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._base.logspace import LOG2_E
from .._base.products import outer, vector_matrix
from .._base.tensors import CHUNK, Shape, slices, take, to_host, unpack
from .._problem.cost import Pairs
from .._problem.support import Support
from .linear import LinearKernel, drop_floor, exponentiate


class DenseKernel(LinearKernel):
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
        coarse = cost.dtype == dtype != potentials.dtype and not shared
        if coarse:
            sizes_by_axis = to_host(torch.linalg.vector_norm(absorbed.nan_to_num(neginf=0), math.inf, -1))
            coarse = sizes_by_axis.sum(1).max() * torch.finfo(dtype).eps <= accuracy
        self._matrix = self._exponents(absorbed, eps, dtype, dtype if coarse else potentials.dtype)
        peak = exponentiate(self._matrix)
        # Exponents far from zero were rounded too coarsely. A NaN scale makes the kernel distrust itself.
        peak = peak.masked_fill(peak.abs() > 2e-5 / torch.finfo(dtype).eps, math.nan)
        super().__init__(sizes, support, potentials, absorbed, peak, dtype)

    def _exponents(self, absorbed: Tensor, eps: Tensor, dtype: torch.dtype, arithmetic: torch.dtype) -> Tensor:
        bits = unpack(absorbed * LOG2_E, self._sizes)
        rows = outer(torch.add, bits[: self._half]).to(arithmetic)[:, :, None]
        columns = outer(torch.add, bits[self._half :]).to(arithmetic)[:, None]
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
            partial_sum = vector_matrix(outer(torch.mul, [self.scalings[axis] for axis in other]), matrix)
            for axis in own[:-1]:
                block = partial_sum.view(len(partial_sum), self._sizes[axis], -1)
                yield axis, vector_matrix(outer(torch.mul, self.scalings[axis + 1 : own.stop]), block.mT)
                partial_sum = vector_matrix(self.scalings[axis], block)
            yield own[-1], partial_sum

    def pairs(self, potentials: Tensor) -> Pairs | None:
        self.load(potentials)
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
        rows, columns = outer(torch.mul, self.scalings[: self._half]), outer(torch.mul, self.scalings[self._half :])
        factor = upstream.to(rows.dtype)[:, None]
        plan = drop_floor(self._matrix)
        if self._shared:
            plan.mul_((rows * factor).mT @ columns)
        else:
            # Last, since a scaling times a large gradient could overflow.
            plan.mul_(columns[:, None]).mul_(rows[:, :, None]).mul_(factor[:, None])
        return [plan.view(len(plan), *self._sizes).sum_to_size(self._cost.shape)]

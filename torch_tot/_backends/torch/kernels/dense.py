"""The fast kernel of a dense cost."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...._base.logspace import FLOOR, drop_floor
from ...._base.products import outer, vector_matrix
from ...._base.tensors import CHUNK, Shape, slices, take, unpack
from ...._problem.cost import Pairs
from .kernel import Kernel
from .linear import LinearKernel, exponentiated
from .support import Support

# Exponents are worked out in the potentials' precision, so many at a time if the result has less.
_SLAB = 4 * CHUNK
# They are rounded to the kernel's precision before their peak is taken out, which may cost this much.
_PEAK_ROUNDING = 1.4e-5
# Products run at half speed over many short rows, so in choosing a shape a row counts as so many columns.
_ROW_WEIGHT = 4


class DenseKernel(LinearKernel):
    """The kernel as a matrix, first axes by last axes, so that a sweep reads it twice whatever `d` is.

    A `shared` kernel serves the whole batch with matrix products, and so cannot absorb anybody's potentials.
    """

    def __init__(
        self,
        cost: Tensor,
        support: Support,
        eps: Tensor,
        dtype: torch.dtype,
        shared: bool,
        potentials: Tensor,
    ) -> None:
        self._cost = cost
        self._sizes = sizes = tuple(cost.shape[1:])
        self._half, self._shared = row_axes(sizes), shared
        absorbed = support.common_barrier if shared else support.logs + potentials
        self._matrix, peak = exponentiated(exponent_matrices(cost, absorbed, eps, dtype), dtype)
        self._peak = peak[:, None].expand(len(support), 1)
        super().__init__(sizes, support, potentials, absorbed, peak, dtype)

    def underflow_bound(self) -> list[Tensor]:
        return [*super().underflow_bound(), self._peak]

    def is_accurate(self, bound: np.ndarray) -> bool:
        return bool((abs(bound[:, -1]) * self.resolution <= _PEAK_ROUNDING).all()) and super().is_accurate(bound)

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
            mass = potentials.new_empty(len(potentials), *block.shape[1:])
            found[a, b] = torch.mul(block, self.scalings[a][:, :, None], out=mass).mul_(self.scalings[b][:, None])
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

    def gradients(self, potentials: Tensor, grad_output: Tensor) -> list[Tensor] | None:
        assert self._shared, "a problem's own plan comes from DensePlans"
        self.load(potentials)
        rows, columns = outer(torch.mul, self.scalings[: self._half]), outer(torch.mul, self.scalings[self._half :])
        plan = drop_floor(self._matrix).mul_((rows * grad_output.to(rows.dtype)[:, None]).mT @ columns)
        return [plan.view(self._cost.shape)]


class DensePlans(Kernel):
    """Each problem's plan written out, which is the gradient. No range can be too wide for it."""

    def __init__(self, cost: Tensor, support: Support, eps: Tensor, dtype: torch.dtype, potentials: Tensor) -> None:
        self._cost, self._support, self._eps, self._dtype = cost, support, eps, dtype
        self.resolution = torch.finfo(dtype).eps

    def gradients(self, potentials: Tensor, grad_output: Tensor) -> list[Tensor]:
        exponents = exponent_matrices(self._cost, self._support.logs + potentials, self._eps, self._dtype)
        # A NaN is an empty bin whose cost overflowed. Entries under the floor would be slow, and cannot matter.
        plans = exponents.nan_to_num_(-math.inf).clamp_(min=FLOOR[self._dtype]).exp_()
        plans = drop_floor(plans).mul_(grad_output.to(self._dtype)[:, None, None])
        return [plans.view(len(plans), *self._cost.shape[1:]).sum_to_size(self._cost.shape)]


def row_axes(sizes: Shape) -> int:
    """How many axes make the rows of a nearly square matrix."""
    return min(range(1, len(sizes)), key=lambda k: _ROW_WEIGHT * math.prod(sizes[:k]) + math.prod(sizes[k:]))


def exponent_matrices(cost: Tensor, absorbed: Tensor, eps: Tensor, dtype: torch.dtype) -> Tensor:
    """`⊕absorbed − C/eps` as matrices."""
    vectors, half, eps = unpack(absorbed, cost.shape[1:]), row_axes(cost.shape[1:]), eps[:, None, None]
    rows, columns = outer(torch.add, vectors[:half])[:, :, None], outer(torch.add, vectors[half:])[:, None]
    cost = cost.reshape(len(cost), rows.shape[1], columns.shape[2])
    matrix = torch.empty((len(rows), *cost.shape[1:]), dtype=dtype, device=cost.device)
    if cost.dtype == dtype == absorbed.dtype:
        return torch.addcdiv(columns, cost, eps, value=-1, out=matrix).add_(rows)
    for items in slices(len(matrix), _SLAB // matrix[0].numel()):
        for part in slices(matrix.shape[1], _SLAB // matrix.shape[2]):
            slab = torch.addcdiv(columns[items], take(cost, items)[:, part], take(eps, items), value=-1)
            torch.add(slab, rows[items, part], out=matrix[items, part])
    return matrix

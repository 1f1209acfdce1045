"""Linear systems in the dual's Hessian, the matrix of the plan's two-way marginals, for Newton steps and gradients."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.tensors import Shape, pack, unpack
from ..._problem.cost import Pairs


def one_way(pairs: Pairs, axes: int) -> Tensor:
    """The packed one-way marginals."""
    return pack([pairs[0, 1].sum(2), *(pairs[0, axis].sum(1) for axis in range(1, axes))])


def off_diagonal_product(pairs: Pairs, vector: Tensor, sizes: Shape) -> Tensor:
    """The Hessian without its diagonal, times a packed vector."""
    product = torch.zeros_like(vector)
    parts, sums = unpack(vector, sizes), unpack(product, sizes)
    for (a, b), block in pairs.items():
        sums[a] += (parts[b][:, None] @ block.mT)[:, 0]
        sums[b] += (parts[a][:, None] @ block)[:, 0]
    return product


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


class Factored:
    """A Cholesky factorisation of the two-way marginals plus a packed `diagonal`, which is 0 at empty bins.

    The matrix is scaled to a unit diagonal, and the largest axis, whose own block is diagonal, is eliminated first.
    """

    def __init__(self, pairs: Pairs, diagonal: Tensor, sizes: Shape) -> None:
        self._sizes, self._scale = sizes, diagonal.rsqrt().nan_to_num_(posinf=0)
        self._largest = largest = sizes.index(max(sizes))
        self._rest = [axis for axis in range(len(sizes)) if axis != largest]
        scales = unpack(self._scale, sizes)
        rest_scale = _joined([scales[axis] for axis in self._rest])
        cross = _joined([pairs[a, largest] if a < largest else pairs[largest, a].mT for a in self._rest])
        self._cross = (cross * rest_scale[:, :, None]).mul_(scales[largest][:, None])
        # Entries this small cannot matter, and their products would underflow, which is slow.
        torch.threshold_(self._cross, torch.finfo(diagonal.dtype).tiny ** 0.25, 0.0)
        reduced = diagonal.new_empty(len(diagonal), rest_scale.shape[1], rest_scale.shape[1])
        reduced.baddbmm_(self._cross, self._cross.mT, beta=0, alpha=-1).diagonal(dim1=1, dim2=2).add_(1)
        starts = dict(zip(self._rest, itertools.accumulate((sizes[axis] for axis in self._rest), initial=0)))
        # Cholesky's method reads the lower triangle alone.
        for a, b in itertools.combinations(self._rest, 2):
            block = reduced[:, starts[b] : starts[b] + sizes[b], starts[a] : starts[a] + sizes[a]]
            block.addcmul_(pairs[a, b].mT * scales[b][:, :, None], scales[a][:, None])
        self._factor, info = torch.linalg.cholesky_ex(reduced)
        self.failed = info != 0

    def solve(self, rhs: Tensor) -> Tensor:
        """The packed solution; 0 for the problems whose factorisation failed."""
        parts = unpack(rhs * self._scale, self._sizes)
        own = parts[self._largest][:, None]
        reduced = torch.baddbmm(_joined([parts[axis] for axis in self._rest])[:, None], own, self._cross.mT, alpha=-1)
        half = torch.linalg.solve_triangular(self._factor, reduced.mT, upper=False)
        rest = torch.linalg.solve_triangular(self._factor.mT, half, upper=True).mT
        found = list(rest[:, 0].split([self._sizes[axis] for axis in self._rest], 1))
        found.insert(self._largest, torch.baddbmm(own, rest, self._cross, alpha=-1)[:, 0])
        return pack(found).mul_(self._scale).masked_fill_(self.failed[:, None, None], 0)


class Iterates(NamedTuple):
    """The `last` iterate, which minimises the quadratic best, that of `least_residual`, and the `products` used."""

    last: Tensor
    least_residual: Tensor
    products: Tensor


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], rhs: Tensor, diagonal: Tensor, tolerance: Tensor, max_iter: int, may_wait: bool
) -> Iterates:
    """Solve a batch of positive systems to an absolute `tolerance` in the 1-norm. To end early, it has to wait."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2), keepdim=True)

    inverse = diagonal.reciprocal().nan_to_num_(posinf=0)
    solution, residual = torch.zeros_like(rhs), rhs
    best, least = solution, rhs.abs().sum((1, 2), keepdim=True)
    direction = residual * inverse
    size, active = dot(residual, direction), least > tolerance[:, None, None]
    products = torch.zeros_like(size)
    for _ in range(max_iter):
        if may_wait and not active.any():
            break
        products += active
        image = product(direction)
        curvature = dot(direction, image)
        active = active & (curvature > 0)
        step = torch.where(active, size / curvature, 0)
        solution, residual = solution + step * direction, residual - step * image.nan_to_num()
        norm = residual.abs().sum((1, 2), keepdim=True)
        best, least = torch.where(norm < least, solution, best), norm.minimum(least)
        active = active & (norm > tolerance[:, None, None])
        size, last = dot(residual, residual * inverse), size
        direction = torch.where(active, residual * inverse + size / last * direction, 0)
    return Iterates(solution, best, products)

"""The cost behind a `Grid`: a sum over its axes, of terms that depend on the offset along that axis alone."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._base.limits import limits
from .._base.logspace import exponents, log_sum, log_zero, safe_log
from .._base.tensors import Shape, split_cells, to_host
from .._contraction.tree import build_tree
from .._problem.cost import Cost, LogKernel
from .convolution import Convolution
from .dense import Dense
from .factor_graph import FactorGraph

# Past this many times eps, the rounding of a cost shows in the error, unless centring can take a constant out of each
# row and column of its matrix. A line of up to so many cells is then written out, as is any grid of few cells.
_STEEP, _LONGEST_WRITTEN = 1e6, 512
# So is a longer line, if all mass must cross a gap that costs this many times eps.
_FAR = 1e5


class SeparableGrid(Cost):
    """One tensor `(1, Σ shape + 1)`: each axis's cost of the offsets `0..n−1`, and then the largest finite cost.

    With that last entry, the tensor has the range of the cost, which is all that centring needs. A grid of few cells
    also comes with its whole `matrix`.
    """

    def __init__(self, shape: Shape, tensor: Tensor, matrix: Tensor | None) -> None:
        self.shape, self._matrix = shape, matrix
        self.sizes, self.tensors, self.scopes = (math.prod(shape),) * 2, (tensor,), [[()]]

    def grid_profiles(self) -> list[Tensor]:
        return list(self.tensors[0][0, :-1].split(list(self.shape)))

    def as_matrices(self) -> Tensor | None:
        return self._matrix

    def movable(self, weights: Tensor, eps: Tensor) -> Cost:
        if not self.is_one_matrix() or not 0 < _STEEP * eps.min() < self.tensors[0][0, -1]:
            return self
        is_worth_it = self.sizes[0] <= _LONGEST_WRITTEN or self._cost_of_the_gap(weights) > _FAR * eps.min()
        return Dense(self.dense()) if is_worth_it and self.sizes[0] ** 2 <= limits.work_entries else self

    def _cost_of_the_gap(self, weights: Tensor) -> Tensor:
        """On a line, that between the two sides' occupied stretches."""
        first, second = (np.flatnonzero(side) for side in to_host(weights.amax(0)))
        gap = max(first[0] - second[-1], second[0] - first[-1], 0) if len(first) and len(second) else 0
        return self.tensors[0][0, gap]

    def is_symmetric(self) -> bool:
        return True

    def dense(self) -> Tensor:
        return reduce(_add_axis, map(_axis_matrix, self.grid_profiles()))[None]

    def entries(self, bins: Sequence[Tensor]) -> Tensor:
        rows, columns = (split_cells(own, self.shape) for own in bins)
        terms = [profile[(own - other).abs_()] for profile, own, other in zip(self.grid_profiles(), rows, columns)]
        return sum(terms[1:], terms[0])

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        return _GridLogKernel(self, logs, eps)

    def is_one_matrix(self) -> bool:
        """Whether the grid is a line, or has so few cells that its whole matrix is held."""
        return self._matrix is not None or len(self.shape) == 1

    def written_out(self) -> Cost:
        """An equal cost that holds a matrix for each axis of the grid, or one for all."""
        if self.is_one_matrix():
            return Dense(self.dense() if self._matrix is None else self._matrix)
        rank = len(self.shape)
        sources, targets = tuple(range(rank)), tuple(range(rank, 2 * rank))
        tree = build_tree(self.shape * 2, (sources, targets), tuple(zip(sources, targets)), (sources, targets))
        return FactorGraph(tree, [_axis_matrix(profile)[None] for profile in self.grid_profiles()], ["cost"] * rank)


def _add_axis(matrix: Tensor, axis: Tensor) -> Tensor:
    return (matrix[:, None, :, None] + axis[:, None]).reshape(len(matrix) * len(axis), -1)


def _axis_matrix(profile: Tensor) -> Tensor:
    return torch.cat([profile[1:].flip(0), profile]).unfold(0, len(profile), 1).flip(0).contiguous()


class _GridLogKernel(LogKernel):
    def __init__(self, cost: SeparableGrid, logs: Sequence[Tensor], eps: Tensor) -> None:
        super().__init__(logs)
        self._cost, self._eps = cost, eps
        self._exponents = exponents(cost.tensors[0][:1, :-1], eps).split(list(cost.shape), 1)
        self._sums = [Convolution(own) for own in self._exponents]

    def logsumexp(self, axis: int) -> Tensor:
        return self._spread(self.logs[1 - axis], self._sums)

    def all_logsumexp(self, axes: Sequence[int]) -> Sequence[Tensor]:
        if len(self._sums) > 1 and any(own.is_steep for own in self._sums):
            return super().all_logsumexp(axes)  # The two sides have no profile in common to absorb.
        # Both sides see the same sums, so they pass through them together, as one more axis of the grid.
        sides = torch.stack([self.logs[1 - axis] for axis in axes], -1).flatten(1)
        return self._spread(sides, self._sums).unflatten(1, (len(axes), -1)).unbind(1)

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        if len(axes) == 1:
            return self.logsumexp(axes[0]) + self.logs[axes[0]]
        return Dense(self._cost.dense()).log_kernel(self.logs, self._eps).marginal(axes)

    def tensor_marginals(self) -> list[Tensor]:
        """No gradient reaches the tensor, so only the price counts: all of it goes to the last entry."""
        largest = self._cost.tensors[0][0, -1]
        shares = []
        for axis, profile in enumerate(self._cost.grid_profiles()):
            sums = list(self._sums)
            sums[axis] = Convolution(self._exponents[axis] + safe_log((profile / largest).nan_to_num(0, 0)))
            shares.append(log_sum(self._spread(self.logs[1], sums) + self.logs[0], -1))
        share = log_sum(torch.stack(shares), 0)[:, None]
        return [torch.nn.functional.pad(share, (sum(self._cost.shape), 0), value=log_zero(share))]

    def _spread(self, logs: Tensor, sums: Sequence[Convolution]) -> Tensor:
        """Sum along the leading axis and make it the last, until the axes are in order again."""
        for length, convolve in zip(self._cost.shape, sums):
            logs = convolve(logs.unflatten(1, (length, -1)).mT).flatten(1)
        return logs

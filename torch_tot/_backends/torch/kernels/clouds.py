"""The fast kernels of point clouds whose distances are not written out."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...._base.logspace import FLOOR, drop_floor
from ...._base.products import vector_matrix
from ...._base.recompute import pull_back, recording
from ...._base.tensors import to_host, unpack
from ...._costs.clouds import PointCloud, Tile, kept_pairs, largest_paid
from .kernel import Kernel
from .linear import LinearKernel
from .support import Support


class CloudKernel(LinearKernel):
    """The kernel by tiles of rows. As many as fit are stored, and each pass builds the others again.

    Each row is divided by its own peak, which is known as soon as its tile is, and the peaks join its scaling.
    """

    def __init__(self, cost: PointCloud, support: Support, eps: Tensor, dtype: torch.dtype, potentials: Tensor) -> None:
        self._cost, self._eps, self._dtype, self._tiles = cost, eps, dtype, cost.tiles(len(support))
        absorbed = support.logs + potentials
        self._rows, self._columns = unpack(absorbed, cost.sizes)
        kept_rows = kept_pairs() // (len(support) * cost.sizes[1])
        peaks, self._kept = [], []
        for tile in self._tiles:
            exponents = _exponents(cost.between(tile), eps, self._rows[:, tile.rows], self._columns)
            peaks.append(exponents.amax(2).nan_to_num_(neginf=0))
            if tile.rows.stop <= kept_rows:
                self._kept.append(_exponentiated(exponents.sub_(peaks[-1][..., None]), dtype))
        self._rows -= torch.cat(peaks, 1)
        self._fits_rows = self._keeps_rows = False
        super().__init__(cost.sizes, support, potentials, absorbed, eps.new_zeros(len(support)), dtype)

    def sweep(self, potentials: Tensor, repeats: int, relaxation: Tensor | None) -> Tensor:
        self._fits_rows = relaxation is None
        try:
            return super().sweep(potentials, repeats, relaxation)
        finally:
            self._fits_rows = False

    def marginals(self, potentials: Tensor) -> Tensor:
        self._keeps_rows = True
        try:
            return super().marginals(potentials)
        finally:
            self._keeps_rows = False

    def messages(self) -> Iterator[tuple[int, Tensor]]:
        # A tile serves both messages at once, wherever its rows' new scalings depend on those rows alone.
        into_rows, into_columns = [], torch.zeros_like(self.scalings[1])
        for rows, matrix in self._matrices():
            into_rows.append(vector_matrix(self.scalings[1], matrix.mT))
            scalings = self._targets[0][:, rows] / into_rows[-1] if self._fits_rows else self.scalings[0][:, rows]
            into_columns += vector_matrix(scalings, matrix)
        yield 0, torch.cat(into_rows, 1)
        if not (self._fits_rows or self._keeps_rows):
            into_columns.zero_()
            for rows, matrix in self._matrices():
                into_columns += vector_matrix(self.scalings[0][:, rows], matrix)
        yield 1, into_columns

    def _matrices(self) -> Iterator[tuple[slice, Tensor]]:
        yield from ((tile.rows, matrix) for tile, matrix in zip(self._tiles, self._kept))
        for tile in self._tiles[len(self._kept) :]:
            exponents = _exponents(self._cost.between(tile), self._eps, self._rows[:, tile.rows], self._columns)
            yield tile.rows, _exponentiated(exponents, self._dtype)


class CloudPlans(Kernel):
    """The plans written out a tile at a time, each of which pulls on its points by two matrix products."""

    def __init__(self, cost: PointCloud, support: Support, eps: Tensor, accuracy: float, potentials: Tensor) -> None:
        if accuracy:
            cost = cost.in_single_if_enough(
                *to_host(torch.stack([largest_paid(potentials, eps), eps.expand(len(support))]))
            )
        self._cost, self._support, self._eps = cost, support, eps
        self.resolution = torch.finfo(cost.precision).eps

    def gradients(self, potentials: Tensor, grad_output: Tensor) -> list[Tensor]:
        cost, logs = self._cost, unpack(self._support.logs + potentials, self._cost.sizes)
        first, *others = cost.tiles(len(potentials))
        *in_x, in_y = self._of_tile(first, logs, grad_output)
        for tile in others:
            own, other = self._of_tile(tile, logs, grad_output)
            in_x.append(own)
            in_y += other
        return [torch.cat(in_x, 1) if others else in_x[0], in_y]

    def _of_tile(self, tile: Tile, logs: list[Tensor], grad_output: Tensor) -> list[Tensor]:
        x, y = (points.expand(len(grad_output), -1, -1) for points in self._cost.tensors)
        with recording():
            ends = [points.detach().requires_grad_() for points in (x[:, tile.rows], y)]
            costs = self._cost.with_tensors(ends).between(tile._replace(rows=slice(None)))
        plans = _exponentiated(_exponents(costs.detach(), self._eps, logs[0][:, tile.rows], logs[1]), costs.dtype)
        return pull_back([costs], [drop_floor(plans).mul_(grad_output.to(plans.dtype)[:, None, None])], ends)


def _exponents(costs: Tensor, eps: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """`rows ⊕ columns − costs/eps` in the precision of the costs."""
    # A constant that moves from the columns to the rows changes nothing, but it would cost digits.
    level = columns.amax(1, keepdim=True)
    rows, columns, scale = (tensor.to(costs.dtype) for tensor in (rows + level, columns - level, -1 / eps))
    return torch.addcmul(columns[:, None], costs, scale[:, None, None]).add_(rows[..., None])


def _exponentiated(exponents: Tensor, dtype: torch.dtype) -> Tensor:
    return exponents.to(dtype).clamp_(min=FLOOR[dtype]).exp_()

"""Sums along a line whose terms depend on the offset alone: in logarithms, differentiable, and in linear memory."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.logspace import FLOOR, LogMatrix, is_zero, log_matmul, log_sum, log_zero
from .._base.recompute import recompute
from .._base.tensors import slices
from .._base.transforms import is_followed

# A longer line is cut into tiles of at most this many cells.
_TILE = 512
# The backward pass keeps the products of this many diagonals of tiles, and computes the others again.
_DIAGONALS_AT_ONCE = 16
# The matrices of so many diagonals are kept from one sum to the next, if all problems share them.
_KEPT_DIAGONALS = 32


class _Diagonal(NamedTuple):
    """The `matrix` that all tiles on one diagonal share, without its `ramp`."""

    matrix: LogMatrix
    ramp: Tensor


class Convolution:
    """`log Σ_k exp(logs[..., k] + exponents[abs(i − k)])`, of `(batch, lines, n)` and `(batch or 1, n)`."""

    def __init__(self, exponents: Tensor) -> None:
        self._exponents = exponents
        self._kept: dict[int, _Diagonal] = {}

    @cached_property
    def _matrix(self) -> LogMatrix:
        return LogMatrix(_tile_of(self._exponents, 0, self._exponents.shape[1]), -2)

    @cached_property
    def is_steep(self) -> bool:
        """Whether a product may underflow, and the host would have to add up its terms one by one."""
        return self._exponents.is_cpu and bool(self._exponents.detach().amin() < FLOOR[self._exponents.dtype] / 2)

    def __call__(self, logs: Tensor) -> Tensor:
        length = logs.shape[-1]
        if length <= _TILE and logs.shape[1] > 1 and self.is_steep:
            # The lines of a grid rise and fall together. The matrix absorbs that, and what is left seldom underflows.
            common = logs.detach().amax(1, keepdim=True)
            rest = LogMatrix(logs - common.masked_fill(is_zero(common), 0), -1)
            return log_matmul(rest, LogMatrix(self._matrix.logs + common.mT, -2))
        if length <= _TILE:
            return log_matmul(LogMatrix(logs, -1), self._matrix)
        count = -(-length // _TILE)
        tiles = torch.nn.functional.pad(logs, (0, -length % count), value=log_zero(logs)).unflatten(-1, (count, -1))
        diagonals = _diagonals_that_count(tiles.detach(), self._exponents.detach())
        kept = None if len(self._exponents) > 1 or is_followed([self._exponents]) else self._kept
        parts = [
            recompute(partial(_sum_diagonals, diagonals[part], kept), tiles, self._exponents, shared=1)[0]
            for part in slices(len(diagonals), _DIAGONALS_AT_ONCE)
        ]
        return log_sum(torch.stack(parts), 0).flatten(-2)[..., :length]


def _diagonals_that_count(tiles: Tensor, exponents: Tensor) -> list[int]:
    """Those that add more than its rounding to some sum. Where eps is small beside the line, they are a narrow band."""
    (count, width), device = tiles.shape[-2:], tiles.device
    # Two tiles that are `k` apart have offsets within one width of `k` widths.
    starts = torch.arange(count, device=device)[:, None] * width
    offsets = (starts + torch.arange(1 - width, width, device=device)).abs().clamp(max=exponents.shape[1] - 1)
    diagonals = torch.arange(count, device=device)[:, None] - torch.arange(count, device=device)
    peaks = tiles.amax(-1)[:, :, None]
    least, most = (peaks + bound[:, None, diagonals.abs()] for bound in exponents[:, offsets].aminmax(dim=-1))
    negligible = least.amax(-1, keepdim=True) + math.log(torch.finfo(tiles.dtype).eps / (count * width))
    counts = (~(most < negligible)).flatten(0, 1).any(0)
    return np.unique(diagonals.numpy(force=True)[counts.numpy(force=True)]).tolist()


def _sum_diagonals(
    diagonals: Sequence[int], kept: dict[int, _Diagonal] | None, tiles: Tensor, exponents: Tensor
) -> list[Tensor]:
    sums = []
    for diagonal in diagonals:
        own = (kept or {}).get(diagonal) or _new_diagonal(exponents, diagonal, tiles.shape[-1])
        if kept is not None and len(kept) < _KEPT_DIAGONALS:
            kept[diagonal] = own
        sums.append(_send(diagonal, tiles, own))
    return [log_sum(torch.stack(sums), 0)]


def _tile_of(exponents: Tensor, diagonal: int, width: int) -> Tensor:
    """The exponents from the cells of one tile to those of the one `diagonal` tiles after it."""
    offsets = torch.arange((diagonal - 1) * width + 1, (diagonal + 1) * width, device=exponents.device)
    return exponents[:, offsets.abs().clamp(max=exponents.shape[1] - 1)].unfold(1, width, 1).flip(1)


def _new_diagonal(exponents: Tensor, diagonal: int, width: int) -> _Diagonal:
    cells, matrix = torch.arange(width, device=exponents.device), _tile_of(exponents, diagonal, width)
    # Far from the diagonal the exponents are steep but nearly linear. Without that slope they fit one matrix product.
    first, last = matrix[:, -1:, :1].detach(), matrix[:, :1, -1:].detach()
    ramp = ((last - first) / (2 * width - 2)).masked_fill(is_zero(first) | is_zero(last), 0) * cells
    return _Diagonal(LogMatrix(matrix - ramp + ramp.mT, -2), ramp)


def _send(diagonal: int, tiles: Tensor, own: _Diagonal) -> Tensor:
    """What each tile gets from the one `diagonal` tiles before it."""
    count = tiles.shape[-2]
    senders = tiles[:, :, max(-diagonal, 0) : count - max(diagonal, 0)]
    sums = log_matmul(LogMatrix(senders.flatten(1, 2) - own.ramp, -1), own.matrix) + own.ramp
    padding = 0, 0, max(diagonal, 0), max(-diagonal, 0)
    return torch.nn.functional.pad(sums.unflatten(1, senders.shape[1:3]), padding, value=log_zero(sums))

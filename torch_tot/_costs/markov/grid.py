"""The transition between the cells of a grid, as a move along each of its axes in turn."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.logspace import exponents
from ..._base.tensors import slices
from .draws import TILE, draw_and_renew
from .transitions import Means, Peaks, Rows, Transition


class GridTransition(Transition):
    """The rows `exp(logs − cost/eps)`, where `profiles` has each axis's cost of the offsets 0, 1, 2...

    The target's axes are reduced from the last to the first, and each leaves the source's axis in its place.
    """

    def __init__(self, profiles: Sequence[Tensor], eps: Tensor, logs: Tensor) -> None:
        self._moves = [exponents(profile[None], eps) for profile in profiles]
        self._shape, self._logs = [len(profile) for profile in profiles], logs
        self._inward = range(len(profiles))[::-1]

    def means(self, values: Tensor) -> Means:
        found = Means(self._logs, values)
        for axis in self._inward:
            of_lines = self._along(axis, found.log_masses).means(self._lines(axis, found.means))
            found = Means(*[self._cells(axis, part) for part in of_lines])
        return found

    def peaks(self) -> Peaks:
        found = Peaks(self._logs, torch.arange(self._logs.shape[1], device=self._logs.device).expand_as(self._logs))
        for axis in self._inward:
            logs, places = self._along(axis, found.logs).peaks()
            found = Peaks(self._cells(axis, logs), self._cells(axis, self._lines(axis, found.bins).gather(1, places)))
        return found

    def draw(self, bins: Tensor, uniforms: Tensor) -> Tensor:
        """A target cell for each of the source's `bins` `(batch, count)`."""
        partial_sums = [self._logs]
        for axis in self._inward[:-1]:
            partial_sums.insert(0, self._cells(axis, self._along(axis, partial_sums[0]).log_masses()))
        parts = slices(bins.shape[1], TILE // (len(bins) * max(self._shape)))
        return torch.cat([self._moved(bins[:, part], uniforms[:, part, None], partial_sums) for part in parts], 1)

    def _moved(self, cells: Tensor, uniforms: Tensor, partial_sums: Sequence[Tensor]) -> Tensor:
        """Draw each coordinate in turn, from the sums over the later ones."""
        for axis, (length, moves, logs) in enumerate(zip(self._shape, self._moves, partial_sums)):
            stride = math.prod(self._shape[axis + 1 :])
            offsets = torch.arange(length, device=cells.device) - (cells // stride % length)[..., None]
            line = cells[..., None] + stride * offsets
            terms = logs.gather(1, line.flatten(1)) + moves.expand(len(cells), -1).gather(1, offsets.abs().flatten(1))
            places, uniforms = draw_and_renew(terms.view_as(line), uniforms)
            cells = line.gather(2, places)[..., 0]
        return cells

    def _along(self, axis: int, logs: Tensor) -> Rows:
        """The moves along one axis, with each line of cells as an item of the batch."""
        lines, moves = self._lines(axis, logs), self._moves[axis]
        moves = moves if len(moves) == 1 else moves.repeat_interleave(len(lines) // len(moves), 0)
        return Rows(_line_logits, torch.arange(self._shape[axis], device=logs.device)[None], [moves], lines)

    def _lines(self, axis: int, cells: Tensor) -> Tensor:
        """`(batch, cells, ...)` as `(batch·lines, length, ...)`."""
        return cells.unflatten(1, (math.prod(self._shape[:axis]), self._shape[axis], -1)).transpose(2, 3).flatten(0, 2)

    def _cells(self, axis: int, lines: Tensor) -> Tensor:
        """The inverse of `_lines`."""
        return lines.unflatten(0, (len(self._logs), math.prod(self._shape[:axis]), -1)).transpose(2, 3).flatten(1, 3)


def _line_logits(places: Tensor, moves: Tensor) -> Tensor:
    return moves[:, (places[0, :, None] - torch.arange(moves.shape[1], device=moves.device)).abs()]

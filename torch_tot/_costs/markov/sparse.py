"""A plan at `eps=0`, whose blocks list their few tuples. All work is in proportion to those lists."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.logspace import log_zero, safe_log
from ..._base.tensors import Shape, split_cells, unpack
from ..._contraction.forest import Forest
from .plan import MarkovPlan
from .transitions import Means, Peaks, Transition


class Tuples(NamedTuple):
    """A plan over axes of these `sizes`, with `masses` at the flat indices `cells`, both `(batch, tuples)`."""

    sizes: Shape
    cells: Tensor
    masses: Tensor

    def bins(self, axis: int) -> Tensor:
        """Each tuple's bin on one axis."""
        return split_cells(self.cells, self.sizes)[axis]

    def marginal(self, axis: int) -> Tensor:
        """The mass of each bin of one axis."""
        return self.masses.new_zeros(len(self.masses), self.sizes[axis]).scatter_add_(1, self.bins(axis), self.masses)

    def shares(self, axis: int) -> Tensor:
        """Each tuple's share of the mass of its bin on one axis."""
        totals = self.marginal(axis).gather(1, self.bins(axis))
        return self.masses / totals.masked_fill(totals == 0, 1)

    def draw(self, axis: int, bins: Tensor, uniforms: Tensor) -> "Tuples":
        """One of the tuples through each of these `bins` `(batch, count)` of an axis."""
        # The tuples without mass go last, so that those of each bin are a run.
        keys, order = self.bins(axis).masked_fill(self.masses == 0, self.sizes[axis]).sort(stable=True)
        sums = self.shares(axis).gather(1, order).cumsum(1)
        first, stop = (torch.searchsorted(keys, bins.contiguous(), right=right) for right in (False, True))
        levels = torch.nn.functional.pad(sums, (1, 0)).gather(1, first) + uniforms
        places = torch.searchsorted(sums, levels, right=True).maximum(first).minimum(stop - 1).clamp_(min=0)
        chosen = order.gather(1, places)
        return Tuples(self.sizes, self.cells.gather(1, chosen), self.masses.gather(1, chosen))


class SparsePlan(MarkovPlan):
    """The plan with these packed `weights` as its marginals, and the `tuples` of each block of a forest."""

    def __init__(self, forest: Forest, sizes: Shape, weights: Tensor, tuples: Sequence[Tuples]) -> None:
        super().__init__(forest, sizes)
        self._weights, self._tuples = unpack(weights.detach(), sizes), tuples

    def log_marginal(self, axis: int) -> Tensor:
        for block in self.forest.touching[axis]:
            return safe_log(self._tuples[block].marginal(self.forest.blocks[block].axes.index(axis)))
        return safe_log(self._weights[axis])

    def transition(self, block: int, source: int, target: int) -> Transition:
        axes = self.forest.blocks[block].axes
        return _SparseTransition(self._tuples[block], axes.index(source), axes.index(target))

    def log_factors(self, block: int, source: int) -> Tensor:
        return torch.zeros_like(self._weights[source])

    def draw_block(self, block: int, bins: Tensor, uniforms: Tensor) -> dict[int, Tensor]:
        own = self.forest.blocks[block]
        drawn = self._tuples[block].draw(own.axes.index(own.upper), bins, uniforms[..., own.lower[0]])
        return {axis: drawn.bins(own.axes.index(axis)) for axis in own.lower}


class _SparseTransition(Transition):
    def __init__(self, tuples: Tuples, source: int, target: int) -> None:
        self._height, self._width = tuples.sizes[source], tuples.sizes[target]
        self._rows, self._columns = tuples.bins(source), tuples.bins(target)
        self._masses, self._shares, self._row_masses = tuples.masses, tuples.shares(source), tuples.marginal(source)

    def means(self, values: Tensor) -> Means:
        rows, columns = (bins[..., None].expand(-1, -1, values.shape[2]) for bins in (self._rows, self._columns))
        terms = values.gather(1, columns) * self._shares[..., None]
        means = values.new_zeros(len(values), self._height, values.shape[2]).scatter_add(1, rows, terms)
        return Means(safe_log(self._row_masses), means)

    def peaks(self) -> Peaks:
        # Tuples that differ only on other axes add up to one entry.
        cells, order = (self._rows * self._width + self._columns).sort(stable=True)
        runs, rows = torch.searchsorted(cells, cells), cells // self._width
        entries = torch.zeros_like(self._masses).scatter_add_(1, runs, self._masses.gather(1, order))
        peaks = torch.zeros_like(self._row_masses).scatter_reduce_(1, rows, entries, "amax")
        columns = (cells % self._width).masked_fill(entries < peaks.gather(1, rows), self._width)
        bins = columns.new_full(peaks.shape, self._width).scatter_reduce_(1, rows, columns, "amin")
        return Peaks(safe_log(peaks), bins)

    def log_rows(self, rows: slice) -> Tensor:
        chosen = torch.arange(self._height, device=self._rows.device)[rows]
        return self._into_columns(self._masses[:, None] * (self._rows[:, None] == chosen[:, None]))

    def carried(self, logs: Tensor) -> Tensor:
        peaks = logs.amax(2, keepdim=True)
        arriving = (logs - peaks).exp().gather(2, self._rows[:, None].expand(-1, logs.shape[1], -1))
        return (self._into_columns(arriving * self._shares[:, None]) + peaks).clamp_(min=log_zero(logs))

    def _into_columns(self, masses: Tensor) -> Tensor:
        sums = masses.new_zeros(*masses.shape[:2], self._width)
        return safe_log(sums.scatter_add_(2, self._columns[:, None].expand_as(masses), masses))

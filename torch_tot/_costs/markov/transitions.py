"""One step through a plan: for each bin of a source axis, a row of masses over the bins of a target axis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._base.logspace import LogMatrix, exponents, log_add, log_matmul, log_sum
from ..._base.recompute import recompute
from ..._base.tensors import slices
from ..._base.transforms import is_followed
from ..._problem.cost import at_bins
from ..distances import distances
from .draws import TILE, draw_in_rows, relative_masses


class Means(NamedTuple):
    """For each row, the logarithm of its mass `(batch, n)` and the `means` `(batch, n, k)` of values under it."""

    log_masses: Tensor
    means: Tensor


class Peaks(NamedTuple):
    """For each row, the logarithm of its largest entry and the first of the `bins` that have it, both `(batch, n)`."""

    logs: Tensor
    bins: Tensor


class Transition(ABC):
    """A row may lack a factor of its own. What is read from a row without mass is finite, and means nothing."""

    @abstractmethod
    def means(self, values: Tensor) -> Means:
        """Of `values` `(batch, m, k)` on the target's bins. It is differentiable."""

    @abstractmethod
    def peaks(self) -> Peaks:
        """The largest entry of each row."""

    def log_rows(self, rows: slice) -> Tensor:
        """The logarithms of some rows, `(batch, rows, m)`."""
        raise TypeError("This transition is never one of several.")

    def carried(self, logs: Tensor) -> Tensor:
        """The logarithms `(batch, count, m)` of where the masses `exp(logs)` `(batch, count, n)` go."""
        raise TypeError("This transition is never one of several.")


class Rows(Transition):
    """The rows `exp(logits(own[:, rows], *shared) + logs)`, written out a tile at a time.

    Args:
        logits: Gives `(batch or 1, rows, m)`.
        own: `(batch or 1, n, ...)`: what each row is made from, such as its costs or its point.
        shared: What all rows are made from.
        logs: `(batch, m)`: the logarithm of each target bin's factor.
    """

    def __init__(self, logits: Callable[..., Tensor], own: Tensor, shared: Sequence[Tensor], logs: Tensor) -> None:
        self._logits, self._own, self._shared, self._logs = logits, own, shared, logs
        self._height = max(TILE // logs.numel(), 1)

    def _written_out(self, own: Tensor) -> Tensor:
        return self._logits(own, *self._shared) + self._logs[:, None]

    def _tiles(self) -> Iterator[Tensor]:
        return map(self._written_out, self._own.split(self._height, 1))

    def means(self, values: Tensor) -> Means:
        of_tile, rest = partial(_tile_means, self._logits), (self._logs, values, *self._shared)
        found = [recompute(of_tile, own, *rest) for own in self._own.split(self._height, 1)]
        return Means(*[torch.cat(parts, 1) for parts in zip(*found)])

    def peaks(self) -> Peaks:
        return Peaks(*[torch.cat(parts, 1) for parts in zip(*[tile.max(-1) for tile in self._tiles()])])

    def log_masses(self) -> Tensor:
        """Those of `means` alone."""
        return torch.cat([log_sum(tile, -1) for tile in self._tiles()], 1)

    def log_rows(self, rows: slice) -> Tensor:
        return self._written_out(self._own[:, rows])

    def carried(self, logs: Tensor) -> Tensor:
        def through(arriving: Tensor, tile: Tensor) -> Tensor:
            return log_matmul(LogMatrix(arriving - log_sum(tile, -1)[:, None], -1), LogMatrix(tile, -2))

        return reduce(log_add, map(through, logs.split(self._height, -1), self._tiles()))

    def draw(self, bins: Tensor, uniforms: Tensor) -> Tensor:
        """A target bin for each of the source's `bins` `(batch, count)`."""
        own, places, drawn = self._own, bins, torch.empty_like(bins)
        if bins.shape[1] < own.shape[1]:  # Most rows would be written out in vain.
            own, places = at_bins(own, [bins]), torch.arange(bins.shape[1], device=bins.device).expand_as(bins)
        for rows in slices(own.shape[1], self._height):
            tile = self._written_out(own[:, rows])
            chosen = items, _ = ((places >= rows.start) & (places < rows.stop)).nonzero(as_tuple=True)
            flat_rows = items * tile.shape[1] + places[chosen] - rows.start
            drawn[chosen] = draw_in_rows(tile.flatten(0, 1), flat_rows, uniforms[chosen])
        return drawn


def _tile_means(logits: Callable[..., Tensor], own: Tensor, logs: Tensor, values: Tensor, *shared: Tensor) -> Means:
    terms = logits(own, *shared) + logs[:, None]
    peaks = terms.detach().amax(-1, keepdim=True)
    masses = relative_masses(terms, peaks)
    sums = masses.sum(-1, keepdim=True)
    return Means((sums.log() + peaks)[..., 0], masses @ values / sums)


class CloudRows(NamedTuple):
    """The rows `exp(logs − ‖sources − targets‖**power/eps)`. All but `logs` may have a batch of 1."""

    sources: Tensor
    targets: Tensor
    power: float
    eps: Tensor
    logs: Tensor


class CloudReader(Protocol):
    """A back end that may read the rows between clouds without writing them out. It gives `None` where it does not."""

    def cloud_means(self, rows: CloudRows, values: Tensor) -> Means | None:
        """`Transition.means`, outside the graph."""

    def cloud_peaks(self, rows: CloudRows) -> Peaks | None:
        """`Transition.peaks`."""


class CloudTransition(Rows):
    """The rows between two clouds, which a `reader` is asked for first wherever autograd does not follow them."""

    def __init__(self, rows: CloudRows, reader: CloudReader | None) -> None:
        super().__init__(partial(_cloud_logits, rows.power), rows.sources, (rows.targets, rows.eps), rows.logs)
        self._rows, self._reader = rows, reader

    def means(self, values: Tensor) -> Means:
        if self._reader is None or is_followed([values, self._own, self._logs, *self._shared]):
            return super().means(values)
        return self._reader.cloud_means(self._rows, values) or super().means(values)

    def peaks(self) -> Peaks:
        return (self._reader and self._reader.cloud_peaks(self._rows)) or super().peaks()


def _cloud_logits(power: float, sources: Tensor, targets: Tensor, eps: Tensor) -> Tensor:
    return exponents(distances(sources, targets, power), eps)

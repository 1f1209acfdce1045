"""Turning uniform numbers from `[0, 1)` into bins, by inverting cumulative sums. A bin without mass is never drawn."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..._base.logspace import FLOOR
from ..._base.tensors import CHUNK, slices, split_cells
from ..._contraction.messages import Messages
from ..._contraction.tree import Scope, Tree
from ..._problem.cost import at_bins

# The entries of a plan that are written out at once.
TILE = 4 * CHUNK


def relative_masses(logs: Tensor, peaks: Tensor) -> Tensor:
    """`exp(logs − peaks)`, which is exactly 0 where it is too small to matter. It is differentiable."""
    floor = FLOOR[logs.dtype]
    return torch.threshold((logs - peaks).clamp_(min=floor).exp_(), 2 * math.exp(floor), 0.0)


def _cumulative(logs: Tensor) -> Tensor:
    masses = relative_masses(logs, logs.amax(-1, keepdim=True))
    sums = masses.cumsum(-1)
    # A parallel sum may rise by a rounding at a bin without mass.
    return sums if sums.is_cpu else sums.masked_fill(masses == 0, 0).cummax(-1).values


def draw(logs: Tensor, uniforms: Tensor) -> Tensor:
    """Bins `(..., count)` with chances proportional to `exp(logs)` `(..., n)`."""
    sums = _cumulative(logs).contiguous()
    return torch.searchsorted(sums, (uniforms * sums[..., -1:]).contiguous(), right=True)


def draw_and_renew(logs: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    """`draw`, and where in its bin's share each number fell, which is uniform again and independent of the bin."""
    sums = _cumulative(logs).contiguous()
    levels = uniforms * sums[..., -1:]
    bins = torch.searchsorted(sums, levels, right=True)
    start, stop = torch.nn.functional.pad(sums, (1, 0)).gather(-1, bins), sums.gather(-1, bins)
    return bins, ((levels - start) / (stop - start)).clamp_(max=1 - torch.finfo(sums.dtype).eps)


def draw_in_rows(logs: Tensor, rows: Tensor, uniforms: Tensor) -> Tensor:
    """One column for each of some `rows` of the matrix `logs`, found by bisection so that no row is copied."""
    width, sums = logs.shape[1], _cumulative(logs).flatten()
    low, high = rows * width, (rows + 1) * width - 1
    levels = uniforms * sums[high]
    for _ in range((width - 1).bit_length()):
        middle = (low + high) // 2
        is_past = sums[middle] > levels
        low, high = torch.where(is_past, low, middle + 1), torch.where(is_past, middle, high)
    return high - rows * width


def draw_along_tree(tree: Tree, messages: Messages, axis: int, bins: Tensor, uniforms: Tensor) -> dict[int, Tensor]:
    """The bins `(batch, count)` of all axes of a network, given those of one. `uniforms` is `(batch, count, axes)`.

    This undoes the contraction toward that axis. Each joint draws the axes that it summed, from the two messages that
    met there.
    """
    known, walk = {axis: bins}, [(axis, tree.neighbours[axis][0])]
    for parent, node in walk:
        children = [child for child in tree.neighbours[node] if child != parent]
        walk += [(node, child) for child in children]
        summed = tuple(k for k in tree.shared[children[0], node] if k not in known) if children else ()
        if not summed:
            continue
        first, second = (_Table(tree, messages, (child, node), summed, known) for child in children)
        own = uniforms[..., summed[0], None]
        parts = slices(bins.shape[1], TILE // (len(bins) * tree.entries(summed)))
        cells = torch.cat([draw(first.rows(part) + second.rows(part), own[:, part])[..., 0] for part in parts], 1)
        known.update(zip(summed, split_cells(cells, [tree.extents[k] for k in summed])))
    return known


class _Table:
    """The message along an `edge`, as a row over the `summed` axes for each sample's `known` bins of the others."""

    def __init__(
        self, tree: Tree, messages: Messages, edge: tuple[int, int], summed: Scope, known: Mapping[int, Tensor]
    ) -> None:
        scope, message = tree.shared[edge], messages.along(edge)
        given = [axis for axis in scope if axis not in summed]
        ordered = message.permute(0, *[1 + scope.index(axis) for axis in (*given, *summed)])
        self._table = ordered.reshape(len(message), tree.entries(given), tree.entries(summed))
        self._places = torch.zeros_like(next(iter(known.values())))
        for axis in given:
            self._places = self._places * tree.extents[axis] + known[axis]

    def rows(self, samples: slice) -> Tensor:
        return at_bins(self._table, [self._places[:, samples]])

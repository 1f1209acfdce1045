"""A cost whose axis 0 is split among the ranks of a group.

Each rank holds its own rows of the cost, and every vector in full. So the solvers run alike on all ranks, and only the
cost's reductions know of the split. The cost's tensors are a rank's own even where they have no axis 0: their
gradients on all ranks add up.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._base.tensors import pack, unpack
from .._problem.cost import Cost, Interval, LogKernel


class Shard(NamedTuple):
    """This rank's `bins` of axis 0, as indices into all `size` of them."""

    ranks: Ranks
    bins: Tensor
    size: int

    def own(self, whole: Tensor) -> Tensor:
        """This rank's entries of vectors along axis 0."""
        return whole.index_select(-1, self.bins)

    def among_zeros(self, own: Tensor) -> Tensor:
        """The transpose of `own`. Its sum over the ranks is the whole vectors."""
        return own.new_zeros(*own.shape[:-1], self.size).index_copy(-1, self.bins, own)


class Part(NamedTuple):
    """This rank's place in axis 0, in numbers that the text of a call can hold.

    Attributes:
        group: The key of the process group.
        start: Its first bin, and `bins` how many it has.
        rows: Those of its cost. The rows past `bins` are empty bins, the first of which is `padding_start`.
        size: The bins of all ranks, those empty ones included.
    """

    group: str
    start: int
    bins: int
    rows: int
    padding_start: int
    size: int

    @staticmethod
    def of(ranks: Ranks, counts: Sequence[int], rows: Sequence[int]) -> "Part":
        """That of this rank, given the bins and the rows of each."""
        start, rows_before = sum(counts[: ranks.own]), sum(rows[: ranks.own])
        return Part(ranks.key, start, counts[ranks.own], rows[ranks.own], sum(counts) + rows_before - start, sum(rows))

    @property
    def ranks(self) -> Ranks:
        """Those of the group."""
        return Ranks.of(self.group)

    def shard(self, device: torch.device) -> Shard:
        """Its bins on a device."""
        rows = torch.arange(self.rows, device=device)
        bins = rows + torch.where(rows < self.bins, self.start, self.padding_start - self.bins)
        return Shard(self.ranks, bins, self.size)


class Sharded(Cost):
    """`local` is the cost between this rank's bins of axis 0 and all bins of the others."""

    is_whole = False

    def __init__(self, local: Cost, shard: Shard) -> None:
        self.local, self.shard, self.ranks = local, shard, shard.ranks
        self.sizes, self.tensors, self.scopes = (shard.size, *local.sizes[1:]), local.tensors, local.scopes
        self.is_additive = local.is_additive

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return type(self)(self.local.with_tensors(tensors), self.shard)

    def name(self, tensor: int) -> str:
        return self.local.name(tensor)

    def dense(self) -> Tensor:
        raise TypeError("No rank holds the whole cost.")

    def own_bins(self, vectors: Sequence[Tensor]) -> list[Tensor]:
        return [self.shard.own(vectors[0]), *vectors[1:]]

    def for_own_use(self, common: Tensor) -> Tensor:
        return self.ranks.fork(common)

    def greatest(self, own: Tensor) -> Tensor:
        return self.ranks.max(own)

    def own_packed(self, packed: Tensor) -> Tensor:
        """Packed vectors of the whole problem, as those of the `local` cost."""
        return pack(self.own_bins(unpack(self.ranks.fork(packed), self.sizes)))

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        return _ShardedLogKernel(self, logs, eps)

    def bounds(self, weights: Tensor, place: Callable[[int], str]) -> Interval:
        own = self.own_packed(weights)
        low, high = self.local.bounds(own, place)
        ends = torch.stack([-low.expand(len(own)), high.expand(len(own))])
        ends = self.ranks.max(ends.masked_fill(own[:, 0].amax(1) == 0, -math.inf)).nan_to_num(neginf=0)
        return Interval(-ends[0], ends[1])

    def slopes(self, weights: Tensor, eps: Tensor, potentials: Tensor) -> list[Tensor]:
        return self.local.slopes(self.own_packed(weights), self.ranks.fork(eps), self.own_packed(potentials))

    def paid(self, slopes: Sequence[Tensor]) -> list[Tensor]:
        return [self.ranks.join(term) for term in self.local.paid(slopes)]


class _ShardedLogKernel(LogKernel):
    """A marginal on axis 0 and others holds this rank's bins. Every other result is common to all ranks."""

    def __init__(self, cost: Sharded, logs: Sequence[Tensor], eps: Tensor) -> None:
        super().__init__(logs)
        self._shard, self._ranks = cost.shard, cost.ranks
        # As one tensor, so that a backward pass makes one exchange for all axes.
        own = cost.own_bins(cost.ranks.fork(torch.cat(list(logs), 1)).split(list(cost.sizes), 1))
        self._local = cost.local.log_kernel(own, cost.ranks.fork(eps))

    def set(self, axis: int, logs: Tensor) -> None:
        super().set(axis, logs)
        logs = self._ranks.fork(logs)
        self._local.set(axis, logs if axis else self._shard.own(logs))

    def logsumexp(self, axis: int) -> Tensor:
        own = self._local.logsumexp(axis)
        return self._log_sum(own) if axis else self._ranks.join(self._shard.among_zeros(own))

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        if len(axes) == 1:
            return self.logsumexp(axes[0]) + self.logs[axes[0]]
        own = self._local.marginal(axes)
        return own if 0 in axes else self._log_sum(own)

    def tensor_marginals(self) -> list[Tensor]:
        return self._local.tensor_marginals()

    def _log_sum(self, own: Tensor) -> Tensor:
        peak = self._ranks.max(own)
        return self._ranks.join((own - peak).exp()).log() + peak

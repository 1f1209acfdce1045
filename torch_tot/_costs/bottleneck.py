"""The cost `max_k δ(i_k, j_k)` over `l` pairs of bins, reduced in `O(l·n²)` with only positive terms.

The entries of `δ` are ranked, ties by position, and a tuple pays its entry of highest rank. That choice among tied
entries is what makes the gradient in `δ` a subgradient.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.logspace import exponents, log_add, log_cumsum, log_sum, log_zero
from .._base.tensors import along
from .._problem.cost import Cost, LogKernel, at_bins


class Bottleneck(Cost):
    """Axis `k` pairs with axis `members + k` under the ground cost `(batch or 1, n, m)`."""

    def __init__(self, ground: Tensor, members: int) -> None:
        self.members = members
        self.sizes = (ground.shape[1],) * members + (ground.shape[2],) * members
        self.tensors = (ground,)
        self.scopes = [[tuple(range(members)), tuple(range(members, 2 * members))]]

    def dense(self) -> Tensor:
        ground, count = self.tensors[0], self.members
        shapes = [[size if axis % count == k else 1 for axis, size in enumerate(self.sizes)] for k in range(count)]
        return reduce(torch.maximum, [ground.reshape(len(ground), *shape) for shape in shapes])

    def entries(self, bins: Sequence[Tensor]) -> Tensor:
        pairs = zip(bins[: self.members], bins[self.members :])
        return reduce(torch.maximum, [at_bins(self.tensors[0], pair) for pair in pairs])

    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        return _BottleneckLogKernel(self.tensors[0], eps, logs)

    def is_symmetric(self) -> bool:
        return torch.equal(self.tensors[0], self.tensors[0].mT)


class _Ranks(NamedTuple):
    """For some pairs, the log mass of the tuples whose highest rank is exactly, and is at most, each rank."""

    at: Tensor
    up_to: Tensor


def _before(up_to: Tensor) -> Tensor:
    return torch.nn.functional.pad(up_to[..., :-1], (1, 0), value=log_zero(up_to))


def _merge(first: _Ranks | None, second: _Ranks | None) -> _Ranks | None:
    if first is None or second is None:
        return first or second
    return _Ranks(log_add(first.at + second.up_to, _before(first.up_to) + second.at), first.up_to + second.up_to)


class _BottleneckLogKernel(LogKernel):
    def __init__(self, ground: Tensor, eps: Tensor, logs: Sequence[Tensor]) -> None:
        super().__init__(logs)
        self._members, self._shape = len(logs) // 2, ground.shape[1:]
        ordered, order = ground.flatten(1).sort(stable=True)
        self._logits = exponents(ordered, eps)
        self._order, self._rank = (index.expand(len(logs[0]), -1) for index in (order, order.argsort()))
        self._pairs: dict[int, _Ranks] = {}
        self._kernels: dict[int, Tensor] = {}
        # Merges of the first and of the last 0, 1, 2... pairs, so that a pass over the pairs is linear in their number.
        self._heads: list[_Ranks | None] = [None]
        self._tails: list[_Ranks | None] = [None]

    def set(self, axis: int, logs: Tensor) -> None:
        super().set(axis, logs)
        pair = axis % self._members
        self._pairs.pop(pair, None)
        self._kernels = {k: kernel for k, kernel in self._kernels.items() if k == pair}
        del self._heads[pair + 1 :], self._tails[self._members - pair :]

    def logsumexp(self, axis: int) -> Tensor:
        side, pair = divmod(axis, self._members)
        if pair not in self._kernels:
            others = _merge(self._head(pair), self._tail(self._members - pair - 1))
            self._kernels[pair] = self._unsort(self._seen_beside(others))
        partner = self.logs[pair + (1 - side) * self._members]
        return log_sum(self._kernels[pair] + along(partner, 1 - side, 2), 2 - side)

    def tensor_marginals(self) -> list[Tensor]:
        everything = self._head(self._members)
        assert everything is not None
        return [self._unsort(everything.at + self._logits)]

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        kept = sorted({axis % self._members for axis in axes})
        extents = [self.logs[axis].shape[1] for axis in axes]
        size = len(self._order) * math.prod(extents) * (max(self._shape) if len(kept) > 1 else 1)
        check_limit("work_entries", size, "This marginal needs a tensor of {} entries on the way", "Ask for fewer axes")
        seen = self._seen_beside(reduce(_merge, [self._pair(k) for k in range(self._members) if k not in kept], None))
        terms = []
        # One term for each kept pair that may hold the highest rank among the kept; the first such pair counts.
        for top in kept:
            term = self._unsort(seen + self._pair(top).at).view(len(seen), *[1] * len(axes), *self._shape)
            ranks = self._rank.view(term.shape)
            for pair in kept:
                if pair != top:
                    term = term + self._mass_up_to(pair, axes, ranks - int(pair < top))
            for axis in (top + self._members, top):
                term = term.transpose(1 + axes.index(axis), -1).squeeze(-1) if axis in axes else log_sum(term, -1)
            terms.append(term)
        return reduce(log_add, terms)

    def _mass_up_to(self, pair: int, axes: tuple[int, ...], ranks: Tensor) -> Tensor:
        """A pair's log mass on entries ranked at most `ranks`, with its kept bins laid along `axes`."""
        own, batch = (pair, pair + self._members), len(ranks)
        mass, rank = self._unsort(self._pair(pair).at), self._rank.view(batch, *self._shape)
        shape = [batch, *(self.logs[axis].shape[1] if axis in own else 1 for axis in axes), *self._shape]
        if all(axis in axes for axis in own):
            spread = [*shape[:-2], 1, 1]
            return torch.where(rank.reshape(spread) <= ranks, mass.reshape(spread), log_zero(mass))
        if own[1] in axes:
            mass, rank = mass.mT, rank.mT
        rank, order = rank.contiguous().sort()
        sums = torch.nn.functional.pad(log_cumsum(mass.gather(-1, order)), (1, 0), value=log_zero(mass))
        wanted = ranks.reshape(batch, 1, -1).expand(-1, rank.shape[1], -1).contiguous()
        return sums.gather(-1, torch.searchsorted(rank, wanted, right=True)).reshape(shape)

    def _seen_beside(self, others: _Ranks | None) -> Tensor:
        """For each rank, the log of the others' mass times `exp(−max(that entry, theirs)/eps)`."""
        if others is None:
            return self._logits.expand(len(self._order), -1)
        higher = _before(log_cumsum((others.at + self._logits).flip(-1))).flip(-1)
        return log_add(others.up_to + self._logits, higher)

    def _unsort(self, ranked: Tensor) -> Tensor:
        return ranked.gather(1, self._rank).view(len(ranked), *self._shape)

    def _pair(self, pair: int) -> _Ranks:
        if pair not in self._pairs:
            at = (
                (self.logs[pair][:, :, None] + self.logs[self._members + pair][:, None])
                .flatten(1)
                .gather(1, self._order)
            )
            self._pairs[pair] = _Ranks(at, log_cumsum(at))
        return self._pairs[pair]

    def _head(self, count: int) -> _Ranks | None:
        while len(self._heads) <= count:
            self._heads.append(_merge(self._heads[-1], self._pair(len(self._heads) - 1)))
        return self._heads[count]

    def _tail(self, count: int) -> _Ranks | None:
        while len(self._tails) <= count:
            self._tails.append(_merge(self._pair(self._members - len(self._tails)), self._tails[-1]))
        return self._tails[count]

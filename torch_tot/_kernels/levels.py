"""The fast kernel of the bottleneck cost, over the distinct values `t_1 < ... < t_T` of the ground cost.

`exp(−max_k δ_k/eps) = Σ_s w_s Π_k [δ_k <= t_s]` with `w_s = exp(−t_s/eps) − exp(−t_(s+1)/eps)`. So pair `k` sees the
two-marginal kernel `Σ_{s: t_s >= δ} w_s Π_{m≠k} F_m(s)`, where `F_m(s)` is pair `m`'s mass on entries up to `t_s`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._base.logspace import FLOOR, exponents, log_zero
from .._base.tensors import Shape, pack, to_host, unpack
from .._problem.cost import Kernel
from .._problem.support import Support

# Nats between the floor and the smallest sum that the kernel vouches for: enough for float64's digits and `n²` terms.
_MARGIN = 60.0


class LevelKernel(Kernel):
    """Works on plain numbers within a pair, and on logarithms across pairs, whose product would underflow."""

    def __init__(self, ground: Tensor, sizes: Shape, support: Support, eps: Tensor, potentials: Tensor) -> None:
        weights = support.weights
        self.resolution = torch.finfo(weights.dtype).eps
        self._sizes, self._members, self._floor = sizes, len(sizes) // 2, FLOOR[weights.dtype]
        levels, index = ground.unique(return_inverse=True)
        self._index = index.view(1, -1).expand(len(weights), -1)
        logits = exponents(levels[None], eps)
        drop = logits.diff(append=torch.full_like(logits[:, :1], -math.inf))
        self._steps = (logits + (-drop.expm1()).log()).clamp_(min=log_zero(logits))
        self._weights, self._support = unpack(weights, sizes), support

    def sweep(self, potentials: Tensor, repeats: int, softness: Tensor | None) -> Tensor | None:
        if softness is not None:
            return None
        self._load(potentials)
        for _ in range(repeats):
            for axis, message, log_scale in self._messages(refresh=True):
                scaling = self._weights[axis] / message
                total = scaling.sum(1, keepdim=True)
                self._scalings[axis], self._scales[axis] = scaling.div_(total), total.log_().sub_(log_scale)
        if not self._trusted():
            return None
        logs = pack(self._scalings).add_(self._support.absent).log_().add_(torch.stack(self._scales, 1))
        logs = logs.sub_(self._support.logs).mul_(self._support.present)
        return logs if bool(logs.isfinite().all()) else None

    def marginals(self, potentials: Tensor) -> Tensor | None:
        self._load(potentials)
        found = {
            axis: message * self._scalings[axis] * (log_scale + self._scales[axis]).exp()
            for axis, message, log_scale in self._messages(refresh=False)
        }
        return pack([found[axis] for axis in range(len(found))]) if self._trusted() else None

    def _load(self, potentials: Tensor) -> None:
        logs = self._support.exponents(potentials)
        scales = logs.logsumexp(-1, keepdim=True)
        self._scalings, self._scales = unpack((logs - scales).exp_(), self._sizes), list(scales.unbind(1))
        self._masses = [self._mass(pair) for pair in range(self._members)]

    def _mass(self, pair: int) -> Tensor:
        """`log F`, the pair's mass up to each level."""
        first, second = pair, pair + self._members
        entries = (self._scalings[first][:, :, None] * self._scalings[second][:, None]).flatten(1)
        totals = entries.new_zeros(len(entries), self._steps.shape[1]).scatter_add_(1, self._index, entries)
        return totals.cumsum_(1).log_().add_(self._scales[first] + self._scales[second])

    def _messages(self, *, refresh: bool) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each axis, with the sum over all other axes and the logarithm of the scale left out of that sum."""
        tails = [self._steps]
        for mass in self._masses[:0:-1]:
            tails.append(tails[-1] + mass)
        head, self._leaks = torch.zeros_like(self._masses[0]), []
        for first in range(self._members):
            second, terms = first + self._members, head + tails.pop()
            peak = terms.amax(1, keepdim=True)
            seen = terms.sub_(peak).clamp_(min=self._floor).exp_().flip(1).cumsum_(1).flip(1)
            matrix = seen.gather(1, self._index).view(len(seen), self._sizes[first], self._sizes[second])
            yield first, torch.bmm(self._scalings[second][:, None], matrix.mT)[:, 0], peak + self._scales[second]
            yield second, torch.bmm(self._scalings[first][:, None], matrix)[:, 0], peak + self._scales[first]
            self._leaks.append(peak + self._scales[first] + self._scales[second])
            if refresh:
                self._masses[first] = self._mass(first)
            head = head + self._masses[first]

    def _trusted(self) -> bool:
        """Whether the mass that clamping and underflow can have moved is negligible beside the lightest bin."""
        return bool(
            (to_host(torch.cat(self._leaks, 1).amax(1)) + (self._floor + _MARGIN) <= self._support.lightest).all()
        )

"""The fast kernel of a cost that is split among ranks: each rank's own kernel, with its messages summed."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...._base.tensors import unpack
from ...._costs.sharded import Sharded
from .kernel import Builder, Kernel
from .linear import LinearKernel
from .support import Support


def sharded_kernels(
    cost: Sharded, support: Support, local: Callable[[Support], Iterator[Builder]]
) -> Iterator[Builder]:
    """The kernels that every rank offers, given the builders for its `local` cost."""
    weights = cost.own_packed(support.weights)
    # A kernel is scaled by its heaviest entry, so a rank without mass pretends to some. Its scalings stay 0.
    rows = weights[:, 0, : cost.local.sizes[0]]
    rows += rows.amax(1, keepdim=True) == 0
    own = Support(weights, support.lightest)
    own.steepness = support.steepness
    builders = local(own)
    while cost.ranks.roll_call(agrees=(builder := next(builders, None)) is not None):
        assert builder is not None
        yield partial(ShardedKernel, cost, support, builder)


class ShardedKernel(LinearKernel):
    """A sweep exchanges one vector for each axis. The roll call of each verdict covers those up to the next."""

    def __init__(
        self, cost: Sharded, support: Support, builder: Callable[[Tensor], Kernel], potentials: Tensor
    ) -> None:
        own = cost.own_packed(potentials)
        local = builder(own)
        assert isinstance(local, LinearKernel)
        local.load(own)
        self._local, self._shard, self._ranks = local, cost.shard, cost.ranks
        # Each rank has divided its kernel by its own peak, which counts as absorbed into its rows.
        rows, *others = unpack(local.absorbed, cost.local.sizes)
        rows = cost.ranks.join(cost.shard.among_zeros(rows - local.log_scale[:, None]))
        absorbed = torch.full_like(potentials, -math.inf)
        for whole, vector in zip(unpack(absorbed, cost.sizes), [rows, *others]):
            whole.copy_(vector)
        dtype = local.scalings[0].dtype
        super().__init__(cost.sizes, support, potentials, absorbed, potentials.new_zeros(len(potentials)), dtype)

    def load(self, potentials: Tensor) -> None:
        super().load(potentials)
        for axis in range(len(self.scalings)):
            self.changed(axis)

    def changed(self, axis: int) -> None:
        self._local.scalings[axis].copy_(self.scalings[axis] if axis else self._shard.own(self.scalings[0]))
        self._local.changed(axis)

    def messages(self) -> Iterator[tuple[int, Tensor]]:
        for axis, message in self._local.messages():
            yield axis, self._ranks.sum(message if axis else self._shard.among_zeros(message))

    def underflow_bound(self) -> list[Tensor]:
        self._local.lightest_target = self.lightest_target
        return self._local.underflow_bound()

    def is_accurate(self, bound: np.ndarray) -> bool:
        return self._ranks.roll_call(agrees=self._local.is_accurate(bound))

"""A cost and its marginals on a flat batch, before their numbers are checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.tensors import Shape, batch_item, pack, unpack
from .._costs.dense import Dense
from .._costs.sharded import Shard, Sharded
from .._problem.cost import Cost, Structured
from .weights import USUAL_REMEDIES, Remedies, normalized


@dataclass(slots=True)
class Inputs:
    """Their shapes agree.

    Attributes:
        cost: Its tensors have one batch axis, of size 1 where the batch shares them.
        raw_weights: The packed marginals as they came, in working precision.
        slacks: How far from 1 each marginal may sum.
        batch: The user's batch shape, for the wording of messages alone.
        dtype: That of the results.
        shard: Over a process group, the bins of axis 0 that this rank's cost has.
    """

    cost: Tensor | Structured
    raw_weights: Tensor
    slacks: Sequence[float]
    sizes: Shape
    batch: Shape
    dtype: torch.dtype
    device: torch.device
    shard: Shard | None = None

    def __len__(self) -> int:
        return self.raw_weights.shape[0]

    def bound_cost(self) -> Cost:
        """The cost in the form that the solvers take."""
        sizes = self.sizes if self.shard is None else (len(self.shard.bins), *self.sizes[1:])
        given = self.cost
        cost = Dense(given) if isinstance(given, Tensor) else given._bind((len(self),), sizes, self.device)
        return cost if self.shard is None else Sharded(cost, self.shard)

    def own_weights(self) -> Tensor:
        """`raw_weights` on the bins that this process's `cost` has."""
        if self.shard is None:
            return self.raw_weights
        first, *others = unpack(self.raw_weights, self.sizes)
        return pack([self.shard.own(first), *others])

    def weights(self, normalize: bool, remedies: Remedies = USUAL_REMEDIES) -> Tensor:
        """The packed marginals, checked and divided by their sums."""
        return normalized(self.raw_weights, None if normalize else self.slacks, self.describe, remedies)

    def describe(self, item: int, axis: int) -> str:
        """Words for the marginal at a flat batch item and an axis."""
        return f"marginals[{axis}]{batch_item(item, self.batch)}"

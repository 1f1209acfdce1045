"""The tensors of one call by name, and the way from their batch axes, which broadcast, to one flat batch."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import Shape, SomeItems, broadcast, flatten_batch
from .._problem.cost import Structured
from .call import Call, parse


class Slot(NamedTuple):
    """The shape and dtype of a result. Its `batch` has the rank of the whole batch, and broadcasts to it."""

    batch: Shape
    shape: Shape
    dtype: torch.dtype


class Operands:
    """An operator's tensors.

    Attributes:
        batches: The batch axes of each.
        batch: Their broadcast, the axes of `vmap` included.
        chosen: If these are only some items of the user's batch, which ones.
    """

    def __init__(self, call: Call, tensors: Mapping[str, Tensor], chosen: SomeItems | None = None) -> None:
        self.call, self.tensors, self.chosen = call, tensors, chosen
        ranks = call.ranks
        self.batches = {name: tuple(t.shape[: t.ndim - ranks[name]]) for name, t in tensors.items()}
        self.batch = broadcast(self.batches.values())

    def __getitem__(self, name: str) -> Tensor:
        return self.tensors[name]

    def __contains__(self, name: str) -> bool:
        return name in self.tensors

    @property
    def device(self) -> torch.device:
        """Where the weights are, and so the results."""
        return self.tensors["weights.0"].device

    def replaced(self, tensors: Mapping[str, Tensor]) -> "Operands":
        """The same with other tensors, of the same shapes, under some names."""
        other = object.__new__(Operands)
        other.__dict__.update(self.__dict__, tensors={**self.tensors, **tensors})
        return other

    def batch_of(self, *names: str) -> Shape:
        """The broadcast batch of those of these operands that exist."""
        return broadcast([self.batches[name] for name in names if name in self.batches])

    def aligned(self, batch: Shape) -> Shape:
        """A batch with the rank of the whole one."""
        return (1,) * (len(self.batch) - len(batch)) + batch

    def in_words(self, batch: Shape) -> Shape:
        """What messages number the items of a batch by: the axes that the user sees."""
        if self.chosen is not None:
            return self.chosen if batch else ()
        return batch[max(len(batch) - self.call.batch_rank, 0) :]

    def flat(self, name: str, batch: Shape, *, share: bool = False) -> Tensor:
        """One operand with a single batch axis. With `share`, an operand that has one item keeps a batch of 1."""
        return flatten_batch(self.tensors[name], batch, self.call.ranks[name], share=share)

    def unflattened(self, name: str, gradient: Tensor, batch: Shape) -> Tensor:
        """The transpose of `flat`: the operand's gradient, from that of its flat form."""
        shape = self.tensors[name].shape
        if gradient.numel() == shape.numel():
            return gradient.reshape(shape)
        return gradient.reshape(*batch, *gradient.shape[1:]).sum_to_size(shape)

    def structure(self, tensors: Sequence[Tensor]) -> Structured:
        """The user's structured cost on these of its tensors."""
        geometry = dict(self.call.geometry)
        return Structured._KINDS[geometry.pop("kind")]._rebuilt(tuple(tensors), **geometry)


def named(tensors: Sequence[Tensor], text: str) -> Operands:
    """An operator's tensors under the names that its call gives them."""
    call = parse(text)
    return Operands(call, dict(zip(call.ranks, tensors, strict=True)))


def broadcast_rows(source: Shape, target: Shape) -> np.ndarray:
    """For each flat index of `target`, the flat index of `source` that broadcasts to it."""
    count, wanted = math.prod(source), math.prod(target)
    if count == 1:
        return np.zeros(wanted, np.int64)
    indices = np.arange(count)
    return indices if count == wanted else np.broadcast_to(indices.reshape(source), target).flatten()

"""The tensors of one call by name, and the way from their batch axes, which broadcast, to one flat batch."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import Shape, SomeItems, broadcast, flatten_batch, working_dtype
from .._problem.cost import Structured
from .call import Call, parse

_Derived = TypeVar("_Derived")
_shape_of = operator.attrgetter("shape")


class Slot(NamedTuple):
    """The shape and dtype of a result. Its `batch` has the rank of the whole batch, and broadcasts to it."""

    batch: Shape
    shape: Shape
    dtype: torch.dtype


class Signature:
    """A call and the shapes of its operands. A training loop repeats one, so what follows from it is remembered.

    Attributes:
        batches: The batch axes of each operand.
        batch: Their broadcast, the axes of `vmap` included.
    """

    def __init__(self, call: Call, shapes: Sequence[Sequence[int]], device: torch.device) -> None:
        self.call, self.device, self.precise = call, device, working_dtype(device)
        self.shapes = dict(zip(call.ranks, map(tuple, shapes), strict=True))
        self.batches = {name: shape[: len(shape) - call.ranks[name]] for name, shape in self.shapes.items()}
        self.batch = broadcast(self.batches.values())
        self._derived: dict[Callable, Any] = {}

    def derived(self, function: Callable[["Signature"], _Derived]) -> _Derived:
        """`function(self)`, which is called once. Nobody may change its result."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return self._derived[function]

    def batch_of(self, *names: str) -> Shape:
        """The broadcast batch of those of these operands that exist."""
        return broadcast([self.batches[name] for name in names if name in self.batches])

    def aligned(self, batch: Shape) -> Shape:
        """A batch with the rank of the whole one."""
        return (1,) * (len(self.batch) - len(batch)) + batch


@functools.lru_cache(maxsize=64)
def _signature(text: str, shapes: tuple[torch.Size, ...], device: torch.device, precise: torch.dtype) -> Signature:
    return Signature(parse(text), shapes, device)


class Operands:
    """An operator's tensors by name. If they are only some items of the user's batch, `chosen` says which."""

    def __init__(self, signature: Signature, tensors: Mapping[str, Tensor], chosen: SomeItems | None = None) -> None:
        self.signature, self.tensors, self.chosen = signature, tensors, chosen
        self.call, self.device = signature.call, signature.device
        self.batch, self.batches = signature.batch, signature.batches

    def __getitem__(self, name: str) -> Tensor:
        return self.tensors[name]

    def __contains__(self, name: str) -> bool:
        return name in self.tensors

    def replaced(self, tensors: Mapping[str, Tensor]) -> "Operands":
        """The same with other tensors, of the same shapes, under some names."""
        return Operands(self.signature, {**self.tensors, **tensors}, self.chosen)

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


def leading(tensors: Mapping[str, Tensor]) -> Tensor:
    """The operand whose device the results share: the first weights, or the cost of an assignment."""
    return tensors["weights.0" if "weights.0" in tensors else "pair_cost"]


def named(tensors: Sequence[Tensor], text: str) -> Operands:
    """An operator's tensors under the names that its call gives them."""
    by_name = dict(zip(parse(text).ranks, tensors))
    device, shapes = leading(by_name).device, tuple(map(_shape_of, tensors))
    return Operands(_signature(text, shapes, device, working_dtype(device)), by_name)


def broadcast_rows(source: Shape, target: Shape) -> np.ndarray:
    """For each flat index of `target`, the flat index of `source` that broadcasts to it."""
    count, wanted = math.prod(source), math.prod(target)
    if count == 1:
        return np.zeros(wanted, np.int64)
    indices = np.arange(count)
    return indices if count == wanted else np.broadcast_to(indices.reshape(source), target).flatten()

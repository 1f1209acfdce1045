"""What a cost owes the solvers and the gradients.

Inside the library a batch is flat. Weights and potentials are packed as `(batch, d, longest)`, padded with empty
bins, and potentials are in units of `eps`: the plan is `(⊗weights)·exp(⊕potentials − C/eps)`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._base.tensors import Index, Shape, per_item, take

Pairs = dict[tuple[int, int], Tensor]


class LogKernel(ABC):
    """Exact, differentiable reductions of `exp(⊕logs − C/eps)`, where `logs` holds one vector per axis."""

    def __init__(self, logs: Sequence[Tensor]) -> None:
        self.logs = list(logs)

    def set(self, axis: int, logs: Tensor) -> None:
        """Replace one axis's vector."""
        self.logs[axis] = logs

    @abstractmethod
    def logsumexp(self, axis: int) -> Tensor:
        """The logarithm of the sum over all other axes, leaving out this axis's own vector."""

    @abstractmethod
    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        """The logarithm of the sum over all axes but these, which are in increasing order."""

    def all_logsumexp(self, axes: Sequence[int]) -> Sequence[Tensor]:
        """`logsumexp` for each of these axes."""
        return [self.logsumexp(axis) for axis in axes]

    def tensor_marginals(self) -> list[Tensor]:
        """For each tensor of an additive cost, the logarithm of the mass that pays each of its entries."""
        raise TypeError("This cost is not the sum of its tensors.")


class Interval(NamedTuple):
    """Bounds `(batch or 1,)` on the entries of a cost."""

    low: Tensor
    high: Tensor


def at_bins(tensor: Tensor, bins: Sequence[Tensor]) -> Tensor:
    """A tensor `(batch or 1, ...)` at indices `(batch, ...)` into the axes that follow its batch."""
    if not bins:
        return tensor
    items = torch.arange(len(tensor), device=tensor.device)
    return tensor[(per_item(items, bins[0]), *bins)]


class Cost(ABC):
    """A structure and its tensors.

    Attributes:
        sizes: The number of bins of each axis.
        tensors: All that gradients reach, each with a batch axis that is 1 when the batch shares it.
        scopes: For each tensor and each of its axes, the axes of the problem whose bins index it.
        gradients_per_item: Whether its kernels build a shared tensor's gradient for each problem before summing.
        is_whole: Whether this process holds all of it. If not, the tensors have only its own bins of axis 0.
        is_additive: Whether every tuple pays entries of the tensors, so that a constant added to one is added to the
            cost. Any other cost is finite, is never moved, and overrides `bounds`, `slopes` and `paid`.
    """

    sizes: Shape
    tensors: tuple[Tensor, ...]
    scopes: Sequence[Sequence[tuple[int, ...]]]
    gradients_per_item = False
    is_additive = True
    is_whole = True

    @property
    def touched(self) -> list[list[int]]:
        """For each tensor, the axes of the problem that index it."""
        return [[axes[0] for axes in scope if axes] for scope in self.scopes]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same structure on other numbers."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, tensors=tuple(tensors))
        return other

    def take(self, index: Index) -> Self:
        """The cost of some items of the batch."""
        return self.with_tensors([take(tensor, index) for tensor in self.tensors])

    def gathered(self) -> Self:
        """The same cost with one entry of each tensor for each item, or one for all. Only clouds have another form."""
        return self

    def name(self, tensor: int) -> str:
        """What an error message calls one of the tensors."""
        return "cost"

    @abstractmethod
    def dense(self) -> Tensor:
        """The whole tensor, `(batch or 1, *sizes)`. The caller checks its size."""

    def entries(self, bins: Sequence[Tensor]) -> Tensor:
        """The cost of some tuples, given each axis's bins as indices `(batch, ...)` that broadcast. Differentiable."""
        terms = [at_bins(tensor, [bins[axis] for (axis,) in scope]) for tensor, scope in zip(self.tensors, self.scopes)]
        return sum(terms[1:], terms[0]).expand(torch.broadcast_shapes(*(own.shape for own in bins)))

    @abstractmethod
    def log_kernel(self, logs: Sequence[Tensor], eps: Tensor) -> LogKernel:
        """The exact reductions."""

    def bounds(self, weights: Tensor, place: Callable[[int], str]) -> Interval:
        """Bounds between the bins with mass. Refuses bad numbers, with `place(item)` as words for a batch item."""
        raise TypeError("Centring reads the tensors of an additive cost itself.")

    def slopes(self, weights: Tensor, eps: Tensor, potentials: Tensor) -> list[Tensor]:
        """For each problem, the gradient of `⟨C, U⟩` in each tensor, with the plan held fixed. It is differentiable."""
        raise TypeError("The slopes of an additive cost are its plan's tensor_marginals.")

    def paid(self, slopes: Sequence[Tensor]) -> list[Tensor]:
        """Terms that sum to `⟨C, U⟩`, given its gradients in the tensors. Forbidden entries have no mass."""
        return [(s * t.masked_fill(t == math.inf, 0)).flatten(1).sum(1) for t, s in zip(self.tensors, slopes)]

    def movable(self, weights: Tensor, eps: Tensor) -> "Cost":
        """An equal cost whose tensors centring can move near zero, if this one would lose digits at `eps`."""
        return self

    def own_bins(self, vectors: Sequence[Tensor]) -> list[Tensor]:
        """One vector for each axis, on the bins that the tensors have."""
        return list(vectors)

    def for_own_use(self, common: Tensor) -> Tensor:
        """A quantity of the whole problem that is about to be combined with this process's part of it."""
        return common

    def greatest(self, own: Tensor) -> Tensor:
        """The maximum, over all processes that hold the cost, of numbers that each has read off its tensors."""
        return own

    def as_matrices(self) -> Tensor | None:
        """The cost as `(batch or 1, n, m)`, if that is what it holds."""
        return self.tensors[0] if len(self.sizes) == 2 and self.scopes == [[(0,), (1,)]] else None

    def grid_profiles(self) -> list[Tensor] | None:
        """For a grid, the cost of each offset along each of its axes."""
        return None

    def is_symmetric(self) -> bool:
        """Whether the cost is known to be unchanged by swapping the first half of its axes with the second."""
        return False


class CostOperands(NamedTuple):
    """A cost as an operator takes it.

    Attributes:
        geometry: Python literals that rebuild the cost from its `tensors`. A sum of factors lists their `scopes`.
        ranks: For each tensor, how many of its axes are not batch axes.
        role: ``"cost"`` if the tensors hold costs, where `+inf` forbids, or ``"points"``.
        exposed: The positions of the tensors that are the user's own, and not copies.
    """

    geometry: dict[str, Any]
    tensors: Sequence[Tensor] = ()
    ranks: Sequence[int] = ()
    role: str = "cost"
    exposed: Sequence[int] = ()


class Structured(ABC):
    """A cost as users hold it, before it meets the marginals."""

    _KINDS: ClassVar[dict[str, type["Structured"]]] = {}
    """Each class by the `kind` in its geometry."""

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            Structured._KINDS[kind] = cls

    @abstractmethod
    def _operands(self) -> CostOperands:
        """Its tensors and its geometry. No value is read."""

    @classmethod
    @abstractmethod
    def _rebuilt(cls, tensors: tuple[Tensor, ...], /, *args: Any, **geometry: Any) -> "Structured":
        """The inverse of `_operands`, on tensors that may have other batch axes."""

    @abstractmethod
    def dense(self) -> Tensor:
        """The whole cost tensor. Refuses past `tot.limits.dense_entries`."""

    def _with_rows(self, rows: int) -> tuple["Structured", dict[str, Tensor]]:
        """A rank's part with axis 0 padded to so many `rows`, and by name its tensors that lack that axis."""
        raise ValueError(
            f"A {type(self).__name__} cannot be split among the ranks of a group. Pass rows of its dense()."
        )

    @abstractmethod
    def _source(self) -> tuple[torch.dtype | None, Tensor | None]:
        """The dtype that the cost insists on, and a tensor on the device that it insists on."""

    @abstractmethod
    def _shape(self, axes: int) -> tuple[Shape, Sequence[int | None]]:
        """The batch shape, and the size of each of `axes` axes where the cost knows it."""

    def _prepare(self, weights: Tensor, batch: Shape, single_eps: Tensor | None) -> None:  # noqa: B027
        """Let a rebuilt cost see the packed weights, and `eps` if the solve may work in float32."""

    @abstractmethod
    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        """The cost on a flat batch."""

"""What a cost owes the solvers and the gradients.

Inside the library a batch is flat. Weights and potentials are packed as `(batch, d, longest)`, padded with empty
bins, and potentials are in units of `eps`: the plan is `(⊗weights)·exp(⊕potentials − C/eps)`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._base.tensors import Shape
from .support import Support

Pairs = dict[tuple[int, int], Tensor]


class Field(ABC):
    """Exact, differentiable reductions of `exp(⊕logs − C/eps)`, where `logs` holds one vector per axis."""

    def __init__(self, logs: Sequence[Tensor]) -> None:
        self.logs = list(logs)

    def set(self, axis: int, logs: Tensor) -> None:
        """Replace one axis's vector."""
        self.logs[axis] = logs

    @abstractmethod
    def incoming(self, axis: int) -> Tensor:
        """The logarithm of the sum over all other axes, leaving out this axis's own vector."""

    @abstractmethod
    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        """The logarithm of the sum over all axes but these, which are in increasing order."""

    @abstractmethod
    def tensor_marginals(self) -> list[Tensor]:
        """For each of the cost's tensors, the logarithm of the mass that pays each of its entries."""


class Kernel(ABC):
    """No-grad operations at one `eps`. Each returns `None` when it cannot vouch for its arithmetic."""

    resolution: float
    """The relative rounding error of a mass."""

    @abstractmethod
    def sweep(self, potentials: Tensor, repeats: int) -> Tensor | None:
        """The potentials after fitting each axis in turn, `repeats` times; 0 at empty bins."""

    @abstractmethod
    def marginals(self, potentials: Tensor) -> Tensor | None:
        """The plan's one-way marginals, packed."""

    def pairs(self, potentials: Tensor) -> Pairs | None:
        """The plan's two-way marginals, for each pair of axes in increasing order."""
        return None

    def gradients(self, potentials: Tensor, upstream: Tensor) -> list[Tensor] | None:
        """The gradient of `Σ upstream·value` in each of the cost's tensors. The kernel may be spent afterwards."""
        return None


Builder = Callable[[Tensor], Kernel]


@dataclass(frozen=True)
class Effort:
    """Rough times in microseconds on a CPU. Only their ratios matter: they choose between exact alternatives."""

    sweep: float
    pairs: float


class Cost(ABC):
    """A structure and its tensors. Adding a constant to one of the tensors adds that constant to the cost.

    Attributes:
        sizes: The number of bins of each axis.
        tensors: All that gradients reach, each with a batch axis that is 1 when the batch shares it.
        scopes: For each tensor and each of its axes, the axes of the problem whose bins index it.
        gradients_per_item: Whether its kernels build a shared tensor's gradient for each problem before summing.
    """

    sizes: Shape
    tensors: tuple[Tensor, ...]
    scopes: Sequence[Sequence[tuple[int, ...]]]
    gradients_per_item = False

    @property
    def touched(self) -> list[list[int]]:
        """For each tensor, the axes of the problem that index it."""
        return [[axes[0] for axes in scope if axes] for scope in self.scopes]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same structure on other numbers."""
        other = copy.copy(self)
        other.tensors = tuple(tensors)
        return other

    def name(self, tensor: int) -> str:
        """What an error message calls one of the tensors."""
        return "cost"

    @abstractmethod
    def dense(self) -> Tensor:
        """The whole tensor, `(batch or 1, *sizes)`. The caller checks its size."""

    @abstractmethod
    def field(self, logs: Sequence[Tensor], eps: Tensor) -> Field:
        """The exact reductions."""

    @abstractmethod
    def effort(self, batch: int) -> Effort:
        """What a sweep and the pair marginals take."""

    def kernels(self, support: Support, eps: Tensor, accuracy: float, gradients: bool) -> Iterator[Builder]:
        """Builders of fast kernels around given potentials, fastest first.

        Masses must be good to `accuracy`. Unless `gradients` are wanted, a kernel may be that of an equal cost.
        """
        return iter(())

    def as_matrices(self) -> Tensor | None:
        """The cost as `(batch or 1, n, m)`, if that is what it holds."""
        return self.tensors[0] if len(self.sizes) == 2 and self.scopes == [[(0,), (1,)]] else None

    def grid_profiles(self) -> list[Tensor] | None:
        """For a grid, the cost of each offset along each of its axes."""
        return None

    def is_mirrored(self) -> bool:
        """Whether the cost is known to be unchanged by swapping the first half of its axes with the second."""
        return False


class Structured(ABC):
    """A cost as users hold it, before it meets the marginals."""

    @abstractmethod
    def dense(self) -> Tensor:
        """The whole cost tensor. Refuses past `tot.limits.dense_entries`."""

    @abstractmethod
    def _source(self) -> tuple[torch.dtype | None, Tensor | None]:
        """The dtype that the cost insists on, and a tensor on the device that it insists on."""

    @abstractmethod
    def _shape(self, axes: int) -> tuple[Shape, Sequence[int | None]]:
        """The batch shape, and the size of each of `axes` axes where the cost knows it."""

    @abstractmethod
    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        """The cost on a flat batch."""

"""`Grid`: the cost between the cells of a regular grid, applied one axis at a time."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._base.checks import positive_number
from .._base.limits import check_limit, limits
from .._base.tensors import Shape, working_dtype
from .._contraction.tree import build_tree
from .._problem.cost import Cost, Structured
from .dense import Dense
from .network import Network

# Up to this many cells, one product with the whole matrix is faster than a tiny one for each axis.
_FEW_CELLS = 100


@dataclass(frozen=True, init=False)
class Grid(Structured):
    """The two-marginal cost `Σ_axis |Δ·spacing|**power` between the cells of a regular grid.

    Histograms on it are flattened in row-major order, and give it their dtype and device. A sweep takes
    `O(n·Σ shape)` time and `O(n + Σ shape²)` memory for `n` cells, where a matrix takes `O(n²)` of both.

    Args:
        shape: The number of cells along each axis.
        power: A positive exponent: 2 gives the squared Euclidean distance and 1 the Manhattan distance.
        spacing: The distance between neighbouring cells, one number or one per axis.

    Example:
        >>> import torch_tot as tot
        >>> tot.Grid((2, 2), power=1).dense()[0]
        tensor([0., 1., 1., 2.])
    """

    shape: tuple[int, ...]
    power: float
    spacing: float | tuple[float, ...]

    def __init__(self, shape: int | Sequence[int], power: float = 2, spacing: float | Sequence[float] = 1.0) -> None:
        shape = shape.tolist() if isinstance(shape, np.ndarray) else shape
        spacing = spacing.tolist() if isinstance(spacing, np.ndarray) else spacing
        try:
            cells = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        except TypeError:
            raise TypeError(f"shape must be a tuple of integers such as (8, 8), not {shape!r}.") from None
        if not cells or min(cells) < 1:
            raise ValueError(f"shape is {shape!r}; expected one or more positive sizes.")
        object.__setattr__(self, "shape", cells)
        object.__setattr__(self, "power", positive_number(power, "power"))
        if isinstance(spacing, list | tuple):
            if len(spacing) != len(cells):
                raise ValueError(f"spacing has {len(spacing)} entries, but shape has {len(cells)} axes.")
            object.__setattr__(self, "spacing", tuple(positive_number(step, "spacing") for step in spacing))
        else:
            object.__setattr__(self, "spacing", positive_number(spacing, "spacing"))

    def dense(self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        """The `(n, n)` matrix, by default in the default dtype on the CPU."""
        cells = math.prod(self.shape)
        check_limit("dense_entries", cells**2, "The grid's matrix would have {} entries", "Pass the Grid itself")
        return torch.from_numpy(self._matrix()).to(device or "cpu", dtype or torch.get_default_dtype())

    def _matrix(self) -> np.ndarray:
        matrix, *later = self._factors()
        for factor in later:
            matrix = (matrix[:, None, :, None] + factor[:, None]).reshape(len(matrix) * len(factor), -1)
        return matrix

    def _factors(self) -> list[np.ndarray]:
        """The cost along each axis."""
        return [
            profile[abs(cells[:, None] - cells)] for profile, cells in zip(self._profiles(), map(np.arange, self.shape))
        ]

    def _profiles(self) -> list[np.ndarray]:
        """For each axis, the cost of moving by 0, 1, 2... cells."""
        steps = self.spacing if isinstance(self.spacing, tuple) else (self.spacing,) * len(self.shape)
        with np.errstate(over="ignore"):
            return [(np.arange(size) * step) ** self.power for size, step in zip(self.shape, steps)]

    def _source(self) -> tuple[None, None]:
        return None, None

    def _shape(self, axes: int) -> tuple[Shape, Sequence[int]]:
        if axes != 2:
            raise ValueError(f"A Grid is a cost between 2 marginals, but marginals has {axes} entries.")
        return (), [math.prod(self.shape)] * 2

    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        if sizes[0] <= _FEW_CELLS and sizes[0] ** 2 <= limits.dense_entries:
            return Dense(torch.from_numpy(_small_matrix(self)).to(device, working_dtype(device)))
        rank = len(self.shape)
        sources, targets = tuple(range(rank)), tuple(range(rank, 2 * rank))
        tree = build_tree(self.shape * 2, (sources, targets), tuple(zip(sources, targets)), (sources, targets))
        Network.check_size(tree, math.prod(batch))
        factors = [torch.from_numpy(factor[None]).to(device, working_dtype(device)) for factor in self._factors()]
        network = Network(tree, factors, ["cost"] * rank)
        return Dense(network.dense()) if rank == 1 else network


@lru_cache(maxsize=32)
def _small_matrix(grid: Grid) -> np.ndarray:
    """Kept as an array, since a tensor would remember the grad mode or the transform that it was made under."""
    return grid._matrix()[None]

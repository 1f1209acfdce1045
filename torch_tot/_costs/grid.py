"""`Grid`: the cost between the cells of a regular grid, applied one axis at a time."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.checks import positive_number
from .._base.limits import check_limit, limits
from .._base.tensors import NUMPY_DTYPES, Shape, from_host, working_dtype
from .._problem.cost import Cost, CostOperands, Structured
from .separable_grid import SeparableGrid

# Up to this many cells, one product with the whole matrix is faster than a tiny one for each axis.
_FEW_CELLS = 200

_Value = TypeVar("_Value")


@dataclass(frozen=True, init=False, repr=False)
class Grid(Structured, kind="grid"):
    """The two-marginal cost `Σ_axis |Δ·spacing|**power` between the cells of a regular grid.

    Histograms on it are flattened in row-major order, and give it their dtype and device. A sweep takes at most
    `O(n·Σ shape)` time and `O(n)` memory for `n` cells, where a matrix takes `O(n²)` of both.

    Args:
        shape: The number of cells along each axis.
        power: A positive exponent: 2 gives the squared Euclidean distance and 1 the Manhattan distance.
        spacing: The distance between neighbouring cells, one number or one per axis.
        periodic: Whether the axes wrap around, one bool or one per axis. `Δ` is then the shorter way round.

    Example:
        >>> import torch_tot as tot
        >>> tot.Grid((2, 2), power=1).dense()[0]
        tensor([0., 1., 1., 2.])
        >>> tot.Grid(5, power=1, periodic=True).dense()[0]
        tensor([0., 1., 2., 2., 1.])
    """

    shape: tuple[int, ...]
    power: float
    spacing: float | tuple[float, ...]
    periodic: bool | tuple[bool, ...] = False

    def __init__(
        self,
        shape: int | Sequence[int],
        power: float = 2,
        spacing: float | Sequence[float] = 1.0,
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        shape = shape.tolist() if isinstance(shape, np.ndarray) else shape
        try:
            cells = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        except TypeError:
            raise TypeError(f"shape must be a tuple of integers such as (8, 8), not {shape!r}.") from None
        if not cells or min(cells) < 1:
            raise ValueError(f"shape is {shape!r}; expected one or more positive sizes.")
        object.__setattr__(self, "shape", cells)
        object.__setattr__(self, "power", positive_number(power, "power"))
        object.__setattr__(self, "spacing", _one_or_each(spacing, "spacing", len(cells), positive_number))
        object.__setattr__(self, "periodic", _one_or_each(periodic, "periodic", len(cells), _flag))

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic}" if self.periodic else ""
        return f"Grid(shape={self.shape}, power={self.power}, spacing={self.spacing}{periodic})"

    def dense(self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        """The `(n, n)` matrix, by default in the default dtype on the CPU."""
        cells = math.prod(self.shape)
        check_limit("dense_entries", cells**2, "The grid's matrix would have {} entries", "Pass the Grid itself")
        dtype = dtype or torch.get_default_dtype()
        return torch.from_numpy(self._matrix(np.float32 if dtype == torch.float32 else np.float64)).to(
            device or "cpu", dtype
        )

    def _matrix(self, precision: type) -> np.ndarray:
        matrix = np.zeros((1, 1))
        with np.errstate(over="ignore"):
            for profile in self._profiles(np.float64):
                cells = np.arange(len(profile))
                axis = profile[abs(cells[:, None] - cells)]
                matrix = (matrix[:, None, :, None] + axis[:, None]).reshape(len(matrix) * len(axis), -1)
            return matrix.astype(precision, copy=False)

    def _profiles(self, precision: type) -> list[np.ndarray]:
        """For each axis, the cost of moving by 0, 1, 2... cells."""
        profiles = []
        for size, step, wraps in zip(*np.broadcast_arrays(self.shape, self.spacing, self.periodic)):
            offsets = np.arange(size)
            moves = (np.minimum(offsets, size - offsets) if wraps else offsets) * step
            with np.errstate(over="ignore"):
                profiles.append((moves**self.power).astype(precision))
        return profiles

    def _operands(self) -> CostOperands:
        fields = {"shape": self.shape, "power": self.power, "spacing": self.spacing, "periodic": self.periodic}
        return CostOperands({"kind": "grid", **fields})

    @classmethod
    @lru_cache(maxsize=32)
    def _rebuilt(cls, tensors: tuple[Tensor, ...], /, **geometry: Any) -> "Grid":
        return cls(**geometry)

    def _source(self) -> tuple[None, None]:
        return None, None

    def _shape(self, axes: int) -> tuple[Shape, Sequence[int]]:
        if axes != 2:
            raise ValueError(f"A Grid is a cost between 2 marginals, but marginals has {axes} entries.")
        return (), [math.prod(self.shape)] * 2

    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        cells, precision = sizes[0], NUMPY_DTYPES[working_dtype(device)]
        entries = max(math.prod(batch), 1) * cells
        check_limit("work_entries", entries, "The batch has {} cells in all", "Use fewer cells or a smaller batch")
        is_small = cells <= _FEW_CELLS and cells**2 <= limits.dense_entries
        costs = torch.from_numpy(_offset_costs(self, precision)).to(device)
        matrix = from_host(_small_matrix(self, precision), costs) if is_small else None
        return SeparableGrid(self.shape, costs, matrix)


def _one_or_each(given: Any, name: str, axes: int, read: Callable[[Any, str], _Value]) -> _Value | tuple[_Value, ...]:
    """An argument that is one value, or one for each axis."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(given, (list, tuple)):
        return read(given, name)
    if len(given) != axes:
        raise ValueError(f"{name} has {len(given)} entries, but shape has {axes} axes.")
    return tuple(read(value, name) for value in given)


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, or one of those for each axis, not {value!r}.")
    return bool(value)


# Both are kept as arrays, since a tensor would remember the grad mode or the transform that it was made under.
@lru_cache(maxsize=32)
def _offset_costs(grid: Grid, precision: type) -> np.ndarray:
    profiles = grid._profiles(precision)
    largest = sum(float(profile[np.isfinite(profile)].max()) for profile in profiles)
    return np.concatenate([*profiles, [min(largest, float(np.finfo(precision).max))]], dtype=precision)[None]


@lru_cache(maxsize=32)
def _small_matrix(grid: Grid, precision: type) -> np.ndarray:
    return grid._matrix(precision)[None]

"""The gradient in two clouds of what a sparse plan pays between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.memory import Pointer, at


class _Cloud(NamedTuple):
    """`points` and their `grads`, both `(clouds, size, dim)`, and where each item's cloud `starts` in them."""

    points: Pointer
    grads: Pointer
    starts: Pointer
    is_wanted: bool


class _Plans(NamedTuple):
    """`cells` and `masses` are `(total, length)`, in a matrix of so many `columns`."""

    cells: Pointer
    masses: Pointer
    total: int
    length: int
    columns: int
    dim: int
    power: float


def points_vjp(
    ends: Sequence[np.ndarray],
    places: np.ndarray,
    needs: Sequence[bool],
    power: float,
    cells: np.ndarray,
    masses: np.ndarray,
) -> list[np.ndarray]:
    """The gradients of `Σ masses·‖x − y‖**power` over the `cells`, in the clouds that `places` names, where needed."""
    clouds = [
        _Cloud(own, np.zeros(own.shape if need else 0, own.dtype), own[0].size * rows, bool(need))
        for own, rows, need in zip(ends, places.T, needs)
    ]
    plans = _Plans(cells, masses, cells.shape[0], cells.shape[1], ends[1].shape[1], ends[1].shape[2], float(power))
    _add_gradients.for_arguments(ends[0].dtype, *clouds, plans)(*clouds, plans)
    return [cloud.grads for cloud in clouds]


@Entry
def _add_gradients(first: _Cloud, second: _Cloud, plans: _Plans) -> None:
    """The gradient of exact transport in the points."""
    for item in range(plans.total):
        for k in range(item * plans.length, (item + 1) * plans.length):
            if plans.masses[k] == 0:
                continue
            row = plans.cells[k] // plans.columns
            own = first.starts[item] + row * plans.dim
            other = second.starts[item] + (plans.cells[k] - row * plans.columns) * plans.dim
            x, y, scale = at(first.points, own), at(second.points, other), plans.power * plans.masses[k]
            if plans.power != 2:
                square = 0.0
                for axis in range(plans.dim):
                    square += (np.float64(x[axis]) - y[axis]) ** 2
                length = np.sqrt(square)
                scale *= 0.0 if square == 0 else 1 / length if plans.power == 1 else length ** (plans.power - 2)
            for axis in range(plans.dim if first.is_wanted else 0):
                first.grads[own + axis] += scale * (np.float64(x[axis]) - y[axis])
            for axis in range(plans.dim if second.is_wanted else 0):
                second.grads[other + axis] += scale * (np.float64(y[axis]) - x[axis])

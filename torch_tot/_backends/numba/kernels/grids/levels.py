"""Moving a problem between a grid and its coarser ones.

A cell gives its mass to the two coarser cells around it on each axis, which keeps the centre of mass. It takes its
potential from the same two, so only cells with mass need one.
"""

from typing import NamedTuple

from ...runtime.functions import FIRST, compiled
from ...runtime.memory import Pointer, at, padded, scratch
from ...runtime.vectors import copy, fill
from ...solver.side import Side, load_part
from .axes import GridAxes


class Levels(NamedTuple):
    """The weights of the `rows` and of the `columns` on all levels, and two grids of scratch."""

    rows: Pointer
    columns: Pointer
    values: Pointer
    spare: Pointer


def new_levels(axes: GridAxes) -> Levels:
    """Room for problems on these axes."""
    every, one = int(axes.places[-1]), padded(int(axes.cells[0]))
    return Levels(scratch(every), scratch(every), scratch(one), scratch(one))


@compiled
def spread_weights(axes: GridAxes, levels: Levels, side: Side, weights: Pointer) -> None:
    """Write the `weights` on all levels of a side that is on the grid itself."""
    given = side.given if side.sizes.is_soft else side.weights
    fill(weights, 0.0, axes.cells[0])
    for k in range(side.sizes.occupied):
        weights[side.bins[k]] = given[k]
    copy(weights, levels.values, axes.cells[0])
    for level in range(1, axes.levels):
        _resample(axes, levels, level - 1, level)
        copy(levels.values, at(weights, axes.places[level]), axes.cells[level])


@compiled
def load_level(axes: GridAxes, level: int, weights: Pointer, side: Side) -> None:
    """Put a side on a level."""
    load_part(side, FIRST, at(weights, axes.places[level]), axes.cells[level], side.rho[0])


@compiled
def refine(axes: GridAxes, levels: Levels, coarse: int, fine: int, potentials: Pointer) -> None:
    """Interpolate potentials of the columns' occupied bins from one level to another."""
    weights, k = at(levels.columns, axes.places[coarse]), 0
    for cell in range(axes.cells[coarse]):
        levels.values[cell] = potentials[k] if weights[cell] > 0 else 0.0
        k += weights[cell] > 0
    for level in range(coarse, fine, -1):
        _resample(axes, levels, level, level - 1)
    weights, k = at(levels.columns, axes.places[fine]), 0
    fill(potentials, 0.0, axes.cells[fine])
    for cell in range(axes.cells[fine]):
        if weights[cell] > 0:
            potentials[k], k = levels.values[cell], k + 1


@compiled
def _resample(axes: GridAxes, levels: Levels, source: int, target: int) -> None:
    """Take `levels.values` to a neighbouring level. Each turn resamples the leading axis and makes it the last."""
    cells, values, out = axes.cells[source], levels.values, levels.spare
    for axis in range(axes.rank):
        old, new = axes.lengths[source * axes.rank + axis], axes.lengths[target * axes.rank + axis]
        fine, coarse, lines = max(old, new), min(old, new), cells // old
        cells = lines * new
        step = coarse / fine if axes.wraps[axis] or coarse == fine else (coarse - 1) / (fine - 1)
        fill(out, 0.0, cells)
        for cell in range(fine):
            below = int(cell * step)
            above, share = below + 1 if below + 1 < coarse else 0 if axes.wraps[axis] else below, cell * step - below
            if new < old:
                for line in range(lines):
                    out[line * new + below] += (1 - share) * values[cell * lines + line]
                    out[line * new + above] += share * values[cell * lines + line]
            else:
                for line in range(lines):
                    low, high = values[below * lines + line], values[above * lines + line]
                    out[line * new + cell] = low + share * (high - low)
        copy(out, values, cells)

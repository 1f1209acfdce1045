"""A sparse plan: which of its entries only the rounding of the weights explains, and writing down the rest."""

import math
from typing import NamedTuple

import numpy as np

from ...constants import BIG_M
from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at
from .batch import Batch, Optima


class SparsePlan(NamedTuple):
    """`length[0]` entries, of which some may have no mass. `missing` is scratch, laid out like one item's weights."""

    rows: Pointer
    columns: Pointer
    masses: Pointer
    costs: Pointer
    length: Pointer
    missing: Pointer


class Floor(NamedTuple):
    """The `lowest` cost of a problem, the `step` from there to the next, and whether that one `may_be_big_m`."""

    lowest: float
    step: float
    may_be_big_m: bool


def new_plan(batch: Batch) -> SparsePlan:
    """Room for the plan of any one problem."""
    capacity = batch.rows + batch.columns
    rows, columns, masses, costs = (
        np.empty(capacity, np.int32),
        np.empty(capacity, np.int32),
        np.empty(capacity),
        np.empty(capacity),
    )
    return SparsePlan(rows, columns, masses, costs, length=np.zeros(1, np.int64), missing=np.empty(2 * batch.width()))


@compiled
def spread_of(weights: Pointer, potentials: Pointer, size: int) -> float:
    """The mean distance of one side's potentials from their mean. Those of empty bins are not read."""
    mean = spread = 0.0
    for k in range(size):
        mean += weights[k] * potentials[k] if weights[k] > 0 else 0.0
    for k in range(size):
        spread += weights[k] * abs(potentials[k] - mean) if weights[k] > 0 else 0.0
    return spread


@compiled
def sensitivity(batch: Batch, optima: Optima, item: int) -> float:
    """The most by which the value can fall, for each share of themselves by which the weights change."""
    weights, potentials, width = batch.own(batch.weights, item), batch.own(optima.potentials, item), batch.width()
    rows = spread_of(weights, potentials, batch.rows)
    return rows + spread_of(at(weights, width), at(potentials, width), batch.columns)


@compiled
def dearest_paid(plan: SparsePlan, least_mass: float, limit: float) -> float:
    """The highest cost under `limit` of an entry with more than `least_mass`; `-inf` if there is none."""
    dearest = -math.inf
    for k in range(plan.length[0]):
        if plan.masses[k] > least_mass and dearest < plan.costs[k] < limit:
            dearest = plan.costs[k]
    return dearest


@compiled
def mass_above(plan: SparsePlan, limit: float) -> float:
    """The mass on the entries that cost more than `limit`."""
    mass = 0.0
    for k in range(plan.length[0]):
        if plan.costs[k] > limit:
            mass += plan.masses[k]
    return mass


@compiled
def dearest_owed(plan: SparsePlan, floor: Floor, batch: Batch, optima: Optima, item: int) -> float:
    """The highest cost to pay. Big-M costs count as `+inf`, unless the weights need them beyond their rounding."""
    paid, real = dearest_paid(plan, 0.0, math.inf), dearest_paid(plan, batch.rounding, math.inf)
    if real == -math.inf or real == paid:
        return paid
    height = real - floor.lowest
    if height == 0 and (not floor.may_be_big_m or 2 * mass_above(plan, real) > batch.tol):
        # Missing `tol` is only worth it if some cheaper entry shows that these are big-M costs.
        height = floor.step
    limit = np.nextafter(max(floor.lowest + BIG_M * height, real), math.inf)
    charge = rest = 0.0
    for k in range(plan.length[0]):
        if plan.costs[k] < limit:
            rest += plan.masses[k] * (plan.costs[k] - floor.lowest)
        elif plan.costs[k] < math.inf:
            charge += plan.masses[k] * (plan.costs[k] - floor.lowest)
    # A big-M cost is felt in the value, or else in the potentials of heavy bins.
    slope = sensitivity(batch, optima, item)
    is_felt = charge > batch.rounding * rest or slope > BIG_M * height > 0
    if is_felt and charge <= batch.rounding * slope:
        return dearest_paid(plan, 0.0, limit)
    return paid


@compiled
def write_down(plan: SparsePlan, limit: float, batch: Batch, optima: Optima, item: int) -> None:
    """The entries that cost at most `limit`, their value, and their marginal error."""
    weights, width, slot = batch.own(batch.weights, item), batch.width(), item * (batch.rows + batch.columns)
    for k in range(2 * width):
        plan.missing[k] = weights[k]
    value = error = 0.0
    for k in range(plan.length[0]):
        row, column, mass = plan.rows[k], plan.columns[k], plan.masses[k]
        if mass > 0 and plan.costs[k] <= limit:
            optima.cells[slot + k], optima.masses[slot + k] = row * batch.columns + column, mass
            plan.missing[row] -= mass
            plan.missing[width + column] -= mass
            value += mass * plan.costs[k]
    for k in range(2 * width):
        error += abs(plan.missing[k])
    optima.value[item], optima.error[item] = value, error

"""The operator `match`, behind `distance`, `set_distance` and `match_sets`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import Shape, as_cost_tensor, in_dtype, to_index
from .._costs.dense import Dense
from .._costs.points import Points
from .._driver.sets import distance as driver
from .._driver.sets.checks import check_rho_for_debias, warn_of_unrelated_bins
from .._driver.sets.limits import check_limits, is_coupled
from .._driver.sets.members import UNMATCHED, Members, checked_members, take_rows, under_metric
from .._driver.sets.options import SetOptions
from .._driver.sets.pair_costs import OwnMatrices, OwnPoints, PairCosts, SameBins
from .._driver.sets.sets import Sets
from .._driver.solve import longest
from .._driver.solved import row_width
from .._driver.weights import normalized_vjp, slack
from .._problem.cost import Structured
from .inputs import Tracked, flat_cost, regularisation_of
from .operands import Operands, Signature, Slot, broadcast_rows
from .operator import Definition, Operator

_SETTINGS = "cost.0", "eps", "rho"
_STATES = "cross_state", "first_state", "second_state"


class _Shapes(NamedTuple):
    """The slots and the bins of each side's sets, and the batch of each family's table with its slots for a set."""

    definition: SetOptions
    slots: tuple[int, int]
    bins: tuple[int, int]
    settings_batch: Shape
    side_batches: list[Shape]
    tables: list[tuple[Shape, int]]
    width: int


def _shapes(signature: Signature) -> _Shapes:
    call, first, second = signature.call, signature.shapes["weights.0"], signature.shapes["weights.1"]
    definition, slots, bins = call.definition, (first[-2], second[-2]), (first[-1], second[-1])
    assert definition is not None
    # A side's sets must tell the items apart wherever their matrices do.
    matrices = [f"matrices.{1 + k if definition.debias else 0}" for k in (0, 1)]
    sides = [
        signature.batch_of(f"weights.{k}", f"mask.{k}", f"points.{k}", matrices[k], _STATES[1 + k], *_SETTINGS)
        for k in (0, 1)
    ]
    if is_coupled(definition, slots):
        tables, marginals = [(signature.batch, 1)] * 3, 2 * slots[0]
    else:
        tables, marginals = [(signature.batch, slots[0]), (sides[0], slots[0]), (sides[1], slots[1])], 2
    width = row_width(marginals * longest(bins), may_be_exact=call.may_be_exact)
    return _Shapes(
        definition,
        slots,
        bins,
        signature.batch_of(*_SETTINGS),
        sides,
        tables if definition.debias else [tables[0], ((), 0), ((), 0)],
        width,
    )


def _layout(signature: Signature) -> dict[str, Slot]:
    shapes, batch, precise = _shapes(signature), signature.batch, signature.precise
    own, other = shapes.slots
    return {
        "total": Slot(batch, (), precise),
        "converged": Slot(batch, (), torch.bool),
        "order": Slot(batch, (2 * own + other if is_coupled(shapes.definition, shapes.slots) else own,), torch.int64),
        **{
            name: Slot(signature.aligned(table), (size, shapes.width), precise)
            for name, (table, size) in zip(_STATES, shapes.tables)
        },
    }


class _Slots(NamedTuple):
    """Where each slot of one side's sets has its weights, setting and points, and the set of each item."""

    sources: np.ndarray
    settings: np.ndarray
    clouds: np.ndarray | None
    sets: np.ndarray


def _slots(signature: Signature) -> list[_Slots]:
    shapes, found = signature.derived(_shapes), []
    for number, (batch, size) in enumerate(zip(shapes.side_batches, shapes.slots)):
        points, table = signature.shapes.get(f"points.{number}"), (*batch, size)
        sources = broadcast_rows(signature.shapes[f"weights.{number}"][:-1], table)
        settings = broadcast_rows((*shapes.settings_batch, 1), table)
        clouds = None if points is None else broadcast_rows(points[:-2], table)
        found.append(_Slots(sources, settings, clouds, broadcast_rows(batch, signature.batch)))
    return found


class _Side(NamedTuple):
    """The `members` before they are checked, and the rows of the user's weights that they came from, unless all."""

    members: Members
    sources: np.ndarray | None


def _side(operands: Operands, shapes: _Shapes, cost: Tensor | Structured, number: int, start: int) -> _Side:
    """Gather the members that the side's mask leaves. Nothing else of its tensors is read."""
    call, size, batch = operands.call, shapes.slots[number], shapes.side_batches[number]
    sources, settings, cloud_index, sets = operands.signature.derived(_slots)[number]
    has_mask, points, weights = f"mask.{number}" in call.ranks, None, operands[f"weights.{number}"].flatten(0, -2)
    rows = slots = np.arange(len(sources), dtype=np.int64)
    if has_mask:
        slots = rows[operands.flat(f"mask.{number}", batch).numpy(force=True).ravel()]
        rows = np.full(len(rows), UNMATCHED, np.int64)
        rows[slots] = np.arange(len(slots))
        sources, settings = sources[slots], settings[slots]
    is_whole = not has_mask and len(sources) == weights.shape[0]
    if cloud_index is not None and isinstance(cost, Points):
        used, cloud_index = np.unique(cloud_index[slots], return_inverse=True)
        points = take_rows(operands[f"points.{number}"].flatten(0, -3), used)
        points = points.to(operands.device, cost._precision(operands.device))
    members = Members(
        name=("pq" if call.are_single else "PQ")[number],
        has_mask=has_mask,
        batch=operands.in_words(batch),
        is_single=call.are_single,
        weights=in_dtype(weights if is_whole else take_rows(weights, sources), operands.signature.precise),
        slots=slots,
        sets=sets,
        rows=rows.reshape(math.prod(batch), size)[sets],
        size=size,
        setting_index=settings,
        extends=np.array([call.learned[number]]).repeat(len(slots)),
        start=start,
        prices=_prices(operands, number, size) if "price" in call.groups else None,
        cloud_index=cloud_index,
        points=points,
    )
    return _Side(members, None if is_whole else sources)


def _prices(operands: Operands, number: int, size: int) -> Tensor:
    return operands.flat(f"price.{number}", operands.batch).to(operands.device).expand(-1, size)


def _pair_cost(operands: Operands, shapes: _Shapes) -> Tensor | None:
    if "pair_cost" not in operands:
        return None
    table = operands["pair_cost"].expand(*operands.batch, *shapes.slots)
    if shapes.definition.ordered:
        return table.diagonal(dim1=-2, dim2=-1).reshape(math.prod(operands.batch), shapes.slots[0])
    return table.reshape(math.prod(operands.batch), *shapes.slots)


class _Posed(NamedTuple):
    """The checked `sets`, and the `sides` that they were made of."""

    sets: Sets
    sides: tuple[_Side, _Side]
    shapes: _Shapes
    keeps_mass: bool


def _posed(operands: Operands) -> _Posed:
    call, shapes = operands.call, operands.signature.derived(_shapes)
    batch = shapes.settings_batch
    eps, rho, settings = regularisation_of(operands, batch, 2)
    is_points, definition = call.geometry["kind"] == "points", shapes.definition
    cost = operands.structure([operands[name] for name in call.cost_names]) if is_points else flat_cost(operands, batch)
    if not call.needs:
        check_limits(definition, math.prod(operands.batch), shapes.slots, shapes.bins, exact=settings.exact)
    if rho is not None and definition.debias:
        check_rho_for_debias(rho)
    own = _side(operands, shapes, cost, 0, start=0)
    sides, keeps_mass = (
        (own, _side(operands, shapes, cost, 1, start=len(own.members.slots))),
        rho is not None and not call.options.normalize,
    )
    first, second = [
        checked_members(side.members, points, None if call.options.normalize else slack(dtype), keeps_mass=keeps_mass)
        for side, points, dtype in zip(sides, "xy", call.weights_dtypes)
    ]
    costs: PairCosts
    if "matrices.0" in operands:
        costs = OwnMatrices(first, second, eps, rho, *_matrices(operands, shapes))
    elif isinstance(cost, Points):
        first, second = under_metric(first, "x", cost.metric), under_metric(second, "y", cost.metric)
        costs = OwnPoints(first, second, eps, rho, cost)
    else:
        given = Dense(cost) if isinstance(cost, Tensor) else cost._bind((), shapes.bins, operands.device)
        costs = SameBins(first, second, eps, rho, given, math.prod(batch), operands.in_words(batch), definition.debias)
    words = operands.in_words(operands.batch)
    return _Posed(
        Sets(first, second, costs, _pair_cost(operands, shapes), definition, settings, words), sides, shapes, keeps_mass
    )


def _matrices(operands: Operands, shapes: _Shapes) -> tuple[list[Tensor], list[np.ndarray]]:
    """What a metric function gave, with one batch axis, and the entry of that for each item or each side's sets."""
    names = operands.call.groups["matrices"]
    rows = [
        broadcast_rows(operands.batches[n], batch) for n, batch in zip(names, (operands.batch, *shapes.side_batches))
    ]
    return [as_cost_tensor(operands.flat(n, operands.batches[n]), operands.call.dtype) for n in names], rows


def _match(operands: Operands) -> dict[str, Tensor]:
    sets, _, shapes, _ = _posed(operands)
    if operands.call.checks_bins:
        warn_of_unrelated_bins(operands["cost.0"])
    found = driver.compare(sets, shapes.width, [math.prod(batch) * size for batch, size in shapes.tables])
    states = {
        name: found.states[k] if k < len(found.states) else found.total.new_empty(0) for k, name in enumerate(_STATES)
    }
    return {"total": found.total, "converged": found.converged, "order": to_index(found.order, found.total), **states}


def _restored(operands: Operands) -> tuple[_Posed, driver.RestoredSets]:
    posed = _posed(operands)
    tables = posed.shapes.tables if posed.shapes.definition.debias else posed.shapes.tables[:1]
    states = [_rows_of(operands[name], batch) for name, (batch, _) in zip(_STATES, tables)]
    return posed, driver.restore(posed.sets, operands.flat("order", operands.batch).numpy(force=True), states)


def _rows_of(state: Tensor, batch: Shape) -> Tensor:
    """A row for each slot of a family's table."""
    whole = state if state.shape[:-2] == batch else state.expand(*batch, -1, -1)
    return whole.flatten(0, -2)


def _total_vjp(operands: Operands) -> dict[str, Tensor] | None:
    call = operands.call
    if call.options.grad == "unroll":
        return None
    tracked, needs = Tracked(operands), [f"weights.{k}" in call.needs[0] for k in (0, 1)]
    posed, restored = tracked.run(_restored)
    is_extended = all(learned or not need for learned, need in zip(call.learned, needs))
    in_members, seeds = restored.vjp(
        operands.flat("grad0.0", operands.batch).type(operands.signature.precise),
        needs_weights=needs,
        is_extended=is_extended,
    )
    found = tracked.gradients(seeds)
    for number, (side, members) in enumerate(zip(posed.sides, (posed.sets.first, posed.sets.second))):
        if needs[number] and in_members is not None:
            gradient = in_members[members.start : members.start + len(members.slots), : members.weights.shape[1]]
            if not posed.keeps_mass:
                gradient = normalized_vjp(side.members.weights, members.weights, gradient)
            found[f"weights.{number}"] = _at_sources(gradient, side.sources, operands[f"weights.{number}"])
    return found


def _at_sources(gradient: Tensor, sources: np.ndarray | None, weights: Tensor) -> Tensor:
    """The members' gradients, added up at the rows of the user's weights that they came from."""
    if sources is None:
        return gradient
    return gradient.new_zeros(math.prod(weights.shape[:-1]), gradient.shape[1]).index_add_(
        0, to_index(sources, gradient), gradient
    )


MATCH = Operator(
    "match",
    Definition(
        _layout,
        _match,
        state=("order", *_STATES),
        formula=lambda operands: _restored(operands)[1].total(),
        vjp=_total_vjp,
    ),
)

"""The operator `match`, behind `distance`, `set_distance` and `match_sets`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import array_if_small
from .._base.tensors import Shape, as_cost_tensor, to_host
from .._costs.dense import Dense
from .._costs.points import Points
from .._driver.sets import distance as driver
from .._driver.sets.checks import check_rho_for_debias, warn_of_unrelated_bins
from .._driver.sets.limits import check_limits, is_coupled
from .._driver.sets.options import SetOptions
from .._driver.sets.pair_costs import OwnMatrices, OwnPoints, PairCosts, SameBins
from .._driver.sets.sets import Sets
from .._driver.solve import longest
from .._driver.solved import row_width
from .._driver.weights import normalized_vjp
from .inputs import Tracked, flat_cost, regularisation_of
from .items import Results
from .members import STATES, MemberIndex, gathered, index_of, scattered, settings_batch, side_batches
from .operands import Operands, Signature, Slot, broadcast_rows
from .operator import Definition, Operator


class _Table(NamedTuple):
    """A family of terms has a state for each of `size` slots in each entry of a `batch`."""

    batch: Shape
    size: int


class _Shapes(NamedTuple):
    """The slots and the bins of each side's sets, and the `width` of a row in the families' `tables`."""

    definition: SetOptions
    slots: tuple[int, int]
    bins: tuple[int, int]
    settings_batch: Shape
    tables: list[_Table]
    width: int


def _shapes(signature: Signature) -> _Shapes:
    call, first, second = signature.call, signature.shapes["weights.0"], signature.shapes["weights.1"]
    definition, slots, bins = call.definition, (first[-2], second[-2]), (first[-1], second[-1])
    assert definition is not None
    if is_coupled(definition, slots):
        tables, marginals = [_Table(signature.batch, 1)] * 3, 2 * slots[0]
    else:
        tables, marginals = [_Table(signature.batch, slots[0]), *map(_Table, side_batches(signature), slots)], 2
    tables = tables if definition.debias else [tables[0], _Table((), 0), _Table((), 0)]
    width = row_width(marginals * longest(bins), may_be_exact=call.may_be_exact)
    return _Shapes(definition, slots, bins, settings_batch(signature), tables, width)


def _layout(signature: Signature) -> dict[str, Slot]:
    shapes, batch, precise = _shapes(signature), signature.batch, signature.precise
    own, other = shapes.slots
    return {
        "total": Slot(batch, (), precise),
        "converged": Slot(batch, (), torch.bool),
        "order": Slot(batch, (2 * own + other if is_coupled(shapes.definition, shapes.slots) else own,), torch.int64),
        **{
            name: Slot(signature.aligned(table), (size, shapes.width), precise)
            for name, (table, size) in zip(STATES, shapes.tables)
        },
    }


def _pair_cost(operands: Operands, shapes: _Shapes) -> Tensor:
    table = operands["pair_cost"].expand(*operands.batch, *shapes.slots)
    if shapes.definition.ordered:
        return table.diagonal(dim1=-2, dim2=-1).reshape(math.prod(operands.batch), shapes.slots[0])
    return table.reshape(math.prod(operands.batch), *shapes.slots)


class _Posed(NamedTuple):
    """The checked `sets`, whose members were gathered by `member_index` and had the `raw` weights."""

    sets: Sets
    member_index: MemberIndex
    raw: Tensor


def _posed(operands: Operands) -> _Posed:
    call, shapes = operands.call, operands.signature.derived(_shapes)
    batch, definition = shapes.settings_batch, shapes.definition
    eps, rho, settings = regularisation_of(operands, batch, 2)
    if not call.needs:
        check_limits(definition, math.prod(operands.batch), shapes.slots, shapes.bins, exact=settings.exact)
        if rho is not None and definition.debias:
            check_rho_for_debias(rho)
    is_points = call.geometry["kind"] == "points"
    cost = operands.structure([operands[name] for name in call.cost_names]) if is_points else flat_cost(operands, batch)
    index = index_of(operands)
    members = gathered(operands, index, cost if isinstance(cost, Points) else None)
    raw, normalize = members.weights, call.options.normalize
    members.check(None if normalize else call.slacks, keeps_mass=rho is not None and not normalize)
    costs: PairCosts
    if "matrices" in call.groups:
        costs = OwnMatrices(members, eps, rho, *_matrices(operands))
    elif isinstance(cost, Points):
        members.embed(cost.metric)
        costs = OwnPoints(members, eps, rho, cost.power)
    else:
        given = Dense(cost) if isinstance(cost, Tensor) else cost._bind((), shapes.bins, operands.device)
        costs = SameBins(members, eps, rho, given, math.prod(batch), operands.in_words(batch), definition.debias)
    named = zip(call.groups.get("price", ()), shapes.slots)
    prices = [operands.flat(name, operands.batch).to(operands.device).expand(-1, size) for name, size in named]
    pair_cost = _pair_cost(operands, shapes) if "pair_cost" in call.ranks else None
    return _Posed(
        Sets(members, costs, prices, pair_cost, definition, settings, operands.in_words(operands.batch)), index, raw
    )


def _matrices(operands: Operands) -> tuple[list[Tensor], list[np.ndarray]]:
    """What a metric function gave, with one batch axis, and the entry of that for each item or each side's sets."""
    names = operands.call.groups["matrices"]
    rows = [
        broadcast_rows(operands.batches[n], batch)
        for n, batch in zip(names, (operands.batch, *side_batches(operands.signature)))
    ]
    return [as_cost_tensor(operands.flat(n, operands.batches[n]), operands.call.dtype) for n in names], rows


def _match(operands: Operands) -> Results:
    sets, shapes = _posed(operands).sets, operands.signature.derived(_shapes)
    if operands.call.checks_bins:
        warn_of_unrelated_bins(operands["cost.0"])
    found = driver.compare(sets, shapes.width, [math.prod(batch) * size for batch, size in shapes.tables])
    states = {name: found.states[k] if k < len(found.states) else np.empty(0) for k, name in enumerate(STATES)}
    return {"total": found.total, "converged": found.converged, "order": found.order, **states}


def _restored(operands: Operands) -> tuple[_Posed, driver.RestoredSets]:
    posed, shapes, states = _posed(operands), operands.signature.derived(_shapes), []
    for name, table in zip(STATES if shapes.definition.debias else STATES[:1], shapes.tables):
        state = operands.tensors[name]
        whole = state if state.shape[:-2] == table.batch else state.expand(*table.batch, -1, -1)
        states.append(array_if_small(whole).reshape(-1, whole.shape[-1]))
    return posed, driver.restore(posed.sets, operands.flat("order", operands.batch).numpy(force=True), states)


def _total_vjp(operands: Operands) -> Results | None:
    call = operands.call
    if call.options.grad == "unroll":
        return None
    tracked, needs = Tracked(operands), ["weights.0" in call.needs[0], "weights.1" in call.needs[0]]
    (sets, index, raw), restored = tracked.run(_restored)
    is_extended = all(learned or not need for learned, need in zip(call.learned, needs))
    grad_output = to_host(operands.flat("grad0.0", operands.batch))
    in_members, seeds = restored.vjp(grad_output, needs_weights=needs, is_extended=is_extended)
    if in_members is None:
        return tracked.gradients(seeds)
    if sets.members.weights is not raw:
        in_members = normalized_vjp(raw, sets.members.weights, in_members)
    return {**tracked.gradients(seeds), **scattered(operands, index, in_members)}


MATCH = Operator(
    "match",
    Definition(
        _layout,
        _match,
        state=("order", *STATES),
        formula=lambda operands: _restored(operands)[1].total(),
        vjp=_total_vjp,
    ),
)

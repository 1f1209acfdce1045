"""From the operands of `match` to the table of members, and from the table's gradient back to the operands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.constants import UNMATCHED
from .._base.arrays import array_if_small, tensor_of
from .._base.tensors import Shape, in_dtype, padded, to_index
from .._costs.points import Points
from .._driver.sets.members import Members, Side, is_everything, take_rows
from .items import Results
from .operands import Operands, Signature, broadcast_rows

STATES = "cross_state", "first_state", "second_state"
_SETTINGS = "cost.0", "eps", "rho"
_WEIGHTS = "weights.0", "weights.1"
# The index of a larger batch takes little time beside its solves, and too much memory to keep.
_REMEMBERED_ITEMS = 2**10


def settings_batch(signature: Signature) -> Shape:
    """The batch of the cost, `eps` and `rho`."""
    return signature.batch_of(*_SETTINGS)


def side_batches(signature: Signature) -> list[Shape]:
    """The batch of each side's sets, which must tell the items apart wherever their matrices do."""
    assert signature.call.definition is not None
    matrices = [f"matrices.{1 + k if signature.call.definition.debias else 0}" for k in (0, 1)]
    return [
        signature.batch_of(f"weights.{k}", f"mask.{k}", f"points.{k}", matrices[k], STATES[1 + k], *_SETTINGS)
        for k in (0, 1)
    ]


class _Source(NamedTuple):
    """The rows of a side's operands that it reads: of the weights, unless that is each once, and of any points."""

    weights: np.ndarray | None
    clouds: np.ndarray | None


class MemberIndex(NamedTuple):
    """The fields of `Members` that are no tensors, and where each side finds those."""

    sides: list[Side]
    sources: list[_Source]
    setting_index: np.ndarray
    extends: np.ndarray
    cloud_index: np.ndarray


def index_of(operands: Operands) -> MemberIndex:
    """That of the members that the masks leave. Without masks, it follows from the shapes."""
    if "mask" not in operands.call.groups and math.prod(operands.batch) <= _REMEMBERED_ITEMS:
        return operands.signature.derived(_index)
    named = zip(("mask.0", "mask.1"), operands.signature.derived(side_batches))
    masks = [
        operands.flat(name, batch).numpy(force=True).ravel() if name in operands else None for name, batch in named
    ]
    return _index(operands.signature, masks)


def _index(signature: Signature, masks: Sequence[np.ndarray | None] = (None, None)) -> MemberIndex:
    sides, sources, settings, clouds, start = [], [], [], [], 0
    for number, (batch, mask) in enumerate(zip(signature.derived(side_batches), masks)):
        *own, size, bins = signature.shapes[_WEIGHTS[number]]
        table, points = (*batch, size), signature.shapes.get(f"points.{number}")
        slots = np.arange(math.prod(table)) if mask is None else np.flatnonzero(mask)
        rows, sets = np.full(math.prod(table), UNMATCHED, np.int64), broadcast_rows(batch, signature.batch)
        rows[slots], span = np.arange(start, start + len(slots)), slice(start, start + len(slots))
        by_item = rows.reshape(math.prod(batch), size)[sets]
        sides.append(Side(number, size, bins, span, slots, sets, by_item, has_mask=mask is not None))
        settings.append(broadcast_rows((*signature.derived(settings_batch), 1), table)[slots])
        weights, used, start = broadcast_rows((*own, size), table)[slots], None, span.stop
        if points is not None:
            used, cloud_index = np.unique(broadcast_rows(points[:-2], table)[slots], return_inverse=True)
            clouds.append(cloud_index)
        sources.append(_Source(None if is_everything(weights, math.prod(own) * size) else weights, used))
    extends = np.repeat(signature.call.learned, [len(side.slots) for side in sides])
    return MemberIndex(
        sides, sources, np.concatenate(settings), extends, np.concatenate(clouds or [np.empty(0, np.int64)])
    )


def gathered(operands: Operands, index: MemberIndex, points: Points | None) -> Members:
    """The members, before they are checked. Nothing else of their operands is read."""
    (first, second), tables, clouds = index.sides, [], []
    longest = max(first.bins, second.bins)
    for name, side, source in zip(_WEIGHTS, index.sides, index.sources):
        table = operands.tensors[name].flatten(0, -2)
        table = table if source.weights is None else take_rows(table, source.weights)
        tables.append(table if side.bins == longest else padded(table, -1, longest, 0))
        if points is not None and source.clouds is not None:
            own = take_rows(points._ends()[side.number].flatten(0, -3), source.clouds)
            clouds.append(own.to(operands.device, points._precision(operands.device)))
    precise = operands.signature.precise
    # Promotion might round one side to the other's dtype.
    weights = torch.cat(tables if tables[0].dtype == tables[1].dtype else [in_dtype(t, precise) for t in tables])
    return Members(
        first,
        second,
        in_dtype(weights, precise),
        index.setting_index,
        index.extends,
        index.cloud_index,
        clouds,
        batches=list(map(operands.in_words, operands.signature.derived(side_batches))),
        are_single=operands.call.are_single,
    )


def scattered(operands: Operands, index: MemberIndex, gradient: Tensor) -> Results:
    """The transpose of `gathered`, for the weights that need a gradient."""
    found, table = {}, array_if_small(gradient)
    for name, side, source in zip(_WEIGHTS, index.sides, index.sources):
        if name in operands.call.needs[0]:
            found[name] = table[side.span, : side.bins]
            if source.weights is not None:
                own = tensor_of(found[name])
                total = own.new_zeros(math.prod(operands.signature.shapes[name][:-1]), side.bins)
                found[name] = total.index_add_(0, to_index(source.weights, own), own)
    return found

"""The operator `assign`. Its cost plays the part of a set distance's `pair_cost`, and has that name here."""

import math

import numpy as np
import torch
from torch import Tensor

from .._backends.preference import preferred_backend
from .._base.limits import check_limit
from .._base.tensors import as_cost_tensor, to_index, working_dtype
from .._driver.sets import tables
from .items import Results
from .operands import Operands, Signature, Slot
from .operator import Definition, Operator


def _layout(signature: Signature) -> dict[str, Slot]:
    return {
        "total": Slot(signature.batch, (), signature.call.dtype),
        "converged": Slot(signature.batch, (), torch.bool),
        "order": Slot(signature.batch, (signature.shapes["pair_cost"][-2],), torch.int64),
    }


def _masks(operands: Operands) -> list[Tensor]:
    """`(items, size)` for each side."""
    return [
        operands.flat(name, operands.batch)
        if name in operands
        else torch.ones(math.prod(operands.batch), size, dtype=torch.bool, device=operands.device)
        for name, size in zip(("mask.0", "mask.1"), operands["pair_cost"].shape[-2:])
    ]


def _prices(operands: Operands) -> list[Tensor]:
    """`(items, size)` for each side, if there are any."""
    named = zip(operands.call.groups.get("price", ()), operands["pair_cost"].shape[-2:])
    return [operands.flat(name, operands.batch).expand(-1, size) for name, size in named]


def _total(operands: Operands, order: Tensor) -> Tensor:
    costs, prices = operands.flat("pair_cost", operands.batch), _prices(operands)
    return tables.paid(order, costs, prices, _masks(operands) if prices else [], working_dtype(operands.device))


def _assign(operands: Operands) -> Results:
    cost, batch = operands["pair_cost"], operands.batch
    if (entries := math.prod((*batch, *cost.shape[-2:]))) > cost.untyped_storage().nbytes() // cost.element_size():
        check_limit("work_entries", entries, "Broadcast to the batch, cost has {} entries", "Use a smaller batch")
    are_members: list[np.ndarray] = [mask.numpy(force=True) for mask in _masks(operands)]
    costs, words = (
        as_cost_tensor(operands.flat("pair_cost", batch, share=True), operands.call.dtype),
        operands.in_words(batch),
    )
    order = to_index(tables.assign(costs, are_members, _prices(operands), words, preferred_backend()), cost)
    return {"total": _total(operands, order), "converged": np.ones(order.shape[0], np.bool_), "order": order}


def _formula(operands: Operands) -> Tensor:
    return _total(operands, operands.flat("order", operands.batch))


def _vjp(operands: Operands) -> dict[str, Tensor] | None:
    """The gradient in the cost alone, which marks the matched pairs. One in the prices is left to the formula."""
    cost, batch = operands["pair_cost"], operands.batch
    if operands.call.needs[0] != ("pair_cost",) or not cost.shape[-1]:
        return None
    order, scale = operands.flat("order", batch)[..., None], operands.flat("grad0.0", batch).reshape(-1, 1, 1)
    marks = torch.where(order >= 0, scale, 0).to(cost.dtype)
    gradient = cost.new_zeros(len(order), *cost.shape[-2:]).scatter_(2, order.clamp(min=0), marks)
    return {"pair_cost": operands.unflattened("pair_cost", gradient, batch)}


ASSIGN = Operator("assign", Definition(_layout, _assign, state=("order",), formula=_formula, vjp=_vjp))

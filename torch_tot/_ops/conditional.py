"""The operator `conditional`: a solution's `apply`, `argmax` and `sample`.

Its output is ``"apply"`` or ``"average"`` of the values that it is `given`, ``"argmax"``, or ``"sample"``, for which
it is given uniform numbers. So it has no random state of its own.
"""

import math

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._driver.conditionals import read_conditional
from .operands import Operands, Signature, Slot
from .operator import Definition, Operator
from .solve import refuse_changed_cost, restored


def _layout(signature: Signature) -> dict[str, Slot]:
    call, batch, shapes = signature.call, signature.batch, signature.shapes
    if call.output == "sample":
        return {"bins": Slot(batch, shapes["given"][-2:], torch.int64)}
    rows = shapes[f"weights.{call.axes[0]}"][-1]
    if call.output == "argmax":
        return {"bins": Slot(batch, (rows,), torch.int64)}
    return {"output": Slot(batch, (rows, shapes["given"][-1]), call.dtype)}


def _read(operands: Operands) -> Tensor:
    call, batch = operands.call, operands.batch
    given = operands.flat("given", batch) if "given" in operands else None
    return read_conditional(restored(operands).readout(), call.output, call.axes, given, operands.in_words(batch))


def _values_vjp(operands: Operands) -> dict[str, Tensor] | None:
    """The gradient of a product in its values alone is the transposed product, which needs no graph."""
    call, batch = operands.call, operands.batch
    if call.output != "apply" or call.needs[0] != ("given",):
        return None
    found = read_conditional(
        restored(operands).readout(), "apply", call.axes[::-1], operands.flat("grad0.0", batch), ()
    )
    return {"given": operands.unflattened("given", found, batch)}


def _guard(operands: Operands) -> dict[str, Tensor]:
    if (product := operands.signature.derived(_layout).get("output")) is not None:
        entries = math.prod((*product.batch, *product.shape))
        # Values that the user holds in full have shown that as many entries fit.
        if entries > operands["given"].numel() or 0 in operands["given"].stride():
            check_limit("dense_entries", entries, "This product would have {} entries", "Apply fewer columns at a time")
    refuse_changed_cost(operands)
    return {}


CONDITIONAL = Operator(
    "conditional",
    Definition(
        _layout,
        lambda operands: dict.fromkeys(operands.signature.derived(_layout), _read(operands)),
        state=(),
        formula=_read,
        vjp=_values_vjp,
        guard=_guard,
    ),
)

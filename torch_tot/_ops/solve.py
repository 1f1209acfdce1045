"""The operators `solve`, which gives a problem's value and state, and `readout`, which gives its other outputs."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import to_host
from .._driver import solve as driver
from .._driver.readout import check_readout_size
from .._driver.solved import BACKENDS, Pullback
from .._gradients.first_order import OUTPUTS
from .call import Call
from .fingerprint import fingerprint
from .inputs import Tracked, inputs_of, packed, regularisation_of, sizes_of
from .items import Results
from .operands import Operands, Signature, Slot
from .operator import Definition, Operator


def _state_width(signature: Signature) -> int:
    # Under `rho`, no cost splits.
    call, scopes = signature.call, None if "rho" in signature.shapes else signature.call.geometry.get("scopes")
    return driver.state_width(sizes_of(signature), scopes, may_be_exact=call.may_be_exact)


def _solve_layout(signature: Signature) -> dict[str, Slot]:
    call, batch, common = signature.call, signature.batch, signature.aligned(())
    return {
        "value": Slot(batch, (), call.dtype),
        "converged": Slot(batch, (), torch.bool),
        "error": Slot(batch, (), call.dtype),
        "iterations": Slot(batch, (), torch.int64),
        "backend": Slot(common, (), torch.int64),
        "fingerprint": Slot(common, (), torch.int64),
        "state": Slot(batch, (_state_width(signature),), signature.precise),
    }


def _task(operands: Operands) -> driver.Task:
    call, inputs = operands.call, inputs_of(operands)
    eps, rho, settings = regularisation_of(operands, operands.batch, len(inputs.sizes))
    if not isinstance(inputs.cost, Tensor):
        inputs.cost._prepare(
            inputs.own_weights(), inputs.batch, eps if call.options.allows_single(call.dtype) else None
        )
    init = packed(operands, call.groups["init"]) if "init" in call.groups else None
    return driver.Task(inputs, eps, rho, settings, init)


def _solve(operands: Operands) -> Results:
    task, call = _task(operands), operands.call
    found = driver.solve(task, operands.signature.derived(_state_width), extends=any(call.learned))
    return found._asdict() | {"backend": np.array(BACKENDS.index(found.backend))}


def backend_name(code: Tensor) -> str:
    """The name behind the result `backend`."""
    return BACKENDS[int(code.max())]


def restored(operands: Operands) -> driver.Restored:
    """The solved problems behind operands that include their `state`."""
    return driver.restore(_task(operands), operands.flat("state", operands.batch))


def _value_vjp(operands: Operands) -> dict[str, Tensor] | None:
    call, batch = operands.call, operands.batch
    if call.options.grad == "unroll":
        return None
    scale = to_host(operands.flat("grad0.0", batch))
    return _pulled_back(
        operands, lambda found, needs: found.vjp(scale, needs_weights=needs, is_extended=any(call.learned))
    )


def _pulled_back(
    operands: Operands, vjp: Callable[[driver.Restored, bool], Pullback | None]
) -> dict[str, Tensor] | None:
    """The operands' gradients, from a `vjp` that is told whether the weights need theirs."""
    tracked, names = Tracked(operands), operands.call.groups["weights"]
    wanted = [axis for axis, name in enumerate(names) if name in operands.call.needs[0]]
    if (pulled := vjp(tracked.run(restored), bool(wanted))) is None:
        return None
    found = tracked.gradients(pulled.seeds)
    for axis in wanted:
        assert pulled.weights is not None
        name = names[axis]
        found[name] = operands.unflattened(name, pulled.weights[:, axis, : operands[name].shape[-1]], operands.batch)
    return found


def _take_fingerprint(operands: Operands) -> dict[str, Tensor]:
    return {"fingerprint": fingerprint([operands[name] for name in operands.call.exposed], operands.device)}


SOLVE = Operator(
    "solve",
    Definition(
        _solve_layout,
        _solve,
        state=("state",),
        formula=lambda operands: restored(operands).readout().value(),
        vjp=_value_vjp,
        guard=_take_fingerprint,
    ),
)


def _readout_layout(signature: Signature) -> dict[str, Slot]:
    call, sizes = signature.call, sizes_of(signature)
    if call.output == "potentials":
        shape: tuple[int, ...] = (len(sizes), driver.longest(sizes))
    else:
        shape = tuple([_held(call, sizes)[axis] for axis in call.axes])
    return {"output": Slot(signature.batch, shape, call.dtype)}


def _held(call: Call, sizes: Sequence[int]) -> Sequence[int]:
    """Over a process group, a marginal on several axes has only this rank's rows of axis 0."""
    return sizes if call.part is None or len(call.axes) == 1 else [call.part.rows, *sizes[1:]]


def _read(operands: Operands) -> Tensor:
    call = operands.call
    return restored(operands).readout().read(call.output, call.axes, call.dtype)


def _readout(operands: Operands) -> dict[str, Tensor]:
    if _needs_no_cost(operands):
        return {"output": driver.entropic_value(_task(operands), operands.flat("state", operands.batch))}
    call = operands.call
    return {"output": restored(operands).read(call.output, call.axes)}


def _readout_vjp(operands: Operands) -> dict[str, Tensor] | None:
    call, grad_output = operands.call, operands.flat("grad0.0", operands.batch)
    if call.output not in OUTPUTS or call.options.grad == "unroll":
        return None
    return _pulled_back(
        operands, lambda found, needs: found.read_vjp(call.output, call.axes, grad_output, needs_weights=needs)
    )


def _needs_no_cost(operands: Operands) -> bool:
    return operands.call.output == "entropic_value" and "rho" not in operands


def _guard_readout(operands: Operands) -> dict[str, Tensor]:
    call = operands.call
    if call.axes:
        sizes = _held(call, operands.signature.derived(sizes_of))
        check_readout_size(sizes, call.axes, operands.batch, is_whole=call.part is None)
    if not _needs_no_cost(operands):
        refuse_changed_cost(operands)
    return {}


def refuse_changed_cost(operands: Operands) -> None:
    """Refuse a cost that no longer has the `fingerprint` of its solve."""
    if operands.call.exposed and (_take_fingerprint(operands)["fingerprint"] != operands["fingerprint"]).any():
        raise RuntimeError(
            "The cost was modified in place after it was solved, and this output is computed on request. "
            "Read it before changing the cost, pass cost.clone(), or solve again."
        )


READOUT = Operator(
    "readout", Definition(_readout_layout, _readout, state=(), formula=_read, vjp=_readout_vjp, guard=_guard_readout)
)

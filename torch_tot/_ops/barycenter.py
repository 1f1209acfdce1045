"""The operator `barycenter`."""

from dataclasses import replace
from typing import NoReturn

from torch import Tensor

from .._base.limits import check_limit
from .._base.tensors import working_dtype
from .._driver.barycenter import barycenter as driver
from .._driver.weights import slack
from .inputs import Tracked, flat_cost, regularisation_of
from .operands import Operands, Signature, Slot
from .operator import Definition, Operator


def _layout(signature: Signature) -> dict[str, Slot]:
    (members, bins), precise = signature.shapes["weights.0"][-2:], signature.precise
    return {
        "barycenter": Slot(signature.batch, (bins,), signature.call.dtype),
        "state": Slot(signature.batch, (members + 2, bins), precise),
    }


def _task(operands: Operands) -> driver.BarycenterTask:
    call, batch, precise = operands.call, operands.batch, working_dtype(operands.device)
    eps, _, settings = regularisation_of(operands, batch, 2)
    if settings.exact:
        raise ValueError("eps is 0, but barycenter needs eps > 0. Try about the cost between neighbouring bins.")
    entries = operands["weights.0"].expand(*batch, -1, -1).numel()
    check_limit("work_entries", entries, "This batch's histograms hold {} weights", "Use a smaller batch")
    histograms, weights = (operands.flat(name, batch).to(precise) for name in call.groups["weights"])
    assert call.definition is not None
    return driver.BarycenterTask(
        histograms,
        weights,
        cost=flat_cost(operands, batch),
        eps=eps,
        slack=None if call.options.normalize else slack(call.weights_dtypes[0]),
        debias=call.definition.debias,
        counts_all=call.learned[1],
        settings=settings,
        batch=operands.in_words(batch),
    )


def _barycenter(operands: Operands) -> dict[str, Tensor]:
    found = driver.solve(_task(operands))
    return {"barycenter": found.barycenter, "state": found.state}


def _with_logits(operands: Operands) -> tuple[driver.BarycenterTask, list[Tensor]]:
    task = _task(operands)
    return task, task.logits()


def _vjp(operands: Operands) -> dict[str, Tensor]:
    tracked, batch, needs = Tracked(operands), operands.batch, operands.call.needs[0]
    task, logits = tracked.run(_with_logits)
    state = operands.flat("state", batch)
    if "weights.1" in needs and not task.counts_all and not task.weights.all():
        # An exported program may be differentiated in weights that needed no gradient when it was exported.
        state = driver.solve(task := replace(task, counts_all=True)).state
    pulled = driver.vjp(task, logits, state, operands.flat("grad0.0", batch).to(state.dtype))
    own = {"weights.0": pulled.histograms, "weights.1": pulled.weights}
    return tracked.gradients(pulled.seeds) | {n: operands.unflattened(n, own[n], batch) for n in own if n in needs}


def _no_formula(operands: Operands) -> NoReturn:
    raise RuntimeError("A barycentre has first derivatives only.")


BARYCENTER = Operator("barycenter", Definition(_layout, _barycenter, state=("state",), formula=_no_formula, vjp=_vjp))

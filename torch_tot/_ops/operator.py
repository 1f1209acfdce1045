"""Registering an operator and its backward operator, with their shapes, derivatives and rule for `vmap`.

A first derivative comes from the operator's own `vjp`. Any higher one differentiates its `formula`, which gives the
first result in differentiable PyTorch operations from the state that the kernel saved. Forward mode raises.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .._backends.numba.loading import with_fallback
from .._backends.preference import backend, preferred_backend
from .._base.recompute import pull_back, recording
from .._base.transforms import (
    NO_FORWARD_MODE,
    is_followed,
    is_transformed,
    refuse_old_backward_modes,
    uncompiled,
    without_autocast,
)
from .._base.watching import this_thread
from .call import parse, written
from .host import run_where_best, stored_shape
from .items import Results, gradients_of_items, results_of_items
from .operands import Operands, Signature, Slot, leading, named

_LIBRARY = torch.library.Library("torch_tot", "DEF")

Layout = Callable[[Signature], dict[str, Slot]]
"""The results, by name, from shapes alone."""


@dataclass(frozen=True)
class Definition:
    """What makes an operator. Its functions get plain tensors, and at least one item.

    Attributes:
        layout: The results. Only the first is differentiable.
        kernel: The results with flat batches.
        state: The results that the backward pass needs. It gets them as further operands.
        formula: The first result, with a flat batch, differentiable in the operands.
        vjp: The gradients in the operands that `call.needs` names, given the operand `grad0.0` for the first result.
            Where there is none, or it gives `None`, they are those of the `formula`.
        guard: Sees all operands before the kernel does, to refuse them or to return results that no item owns.
    """

    layout: Layout
    kernel: Callable[[Operands], Results]
    state: tuple[str, ...]
    formula: Callable[[Operands], Tensor]
    vjp: Callable[[Operands], Results | None] | None = None
    guard: Callable[[Operands], dict[str, Tensor]] | None = None


class Operator:
    """`torch.ops.torch_tot.<name>`. Without a `forward` operator it computes results, and with one, its gradients."""

    def __init__(self, name: str, definition: Definition, forward: "Operator | None" = None) -> None:
        self.definition, self.is_backward = definition, forward is not None
        self._title = name if forward is None else "backward"
        _LIBRARY.define(f"{name}(Tensor[] operands, str call) -> Tensor[]", tags=(torch.Tag.pt2_compliant_tag,))
        self.overload = getattr(torch.ops.torch_tot, name).default
        _LIBRARY.impl(name, uncompiled(self._kernel), "CompositeExplicitAutograd")
        _LIBRARY.impl(name, uncompiled(self._autograd_kernel), "Autograd", with_keyset=True)
        torch.library.register_fake(self.overload, self._fake_kernel, lib=_LIBRARY)
        self.backward: Operator = self if self.is_backward else Operator(f"{name}_vjp", definition, self)

    def __call__(self, tensors: list[Tensor], call: str) -> Sequence[Tensor]:
        # `torch.func` takes an autograd.Function, but not from within the dispatcher.
        return _transform(self, call, tensors) if is_transformed() else self.overload(tensors, call)

    def _autograd_kernel(self, keys: Any, tensors: list[Tensor], call: str) -> list[Tensor]:
        below = keys - type(keys)(keys.highestPriorityTypeId())
        if is_followed(tensors):
            return list(_Recorded.apply(_Application(self, call, below), *tensors))
        return self.overload.redispatch(below, tensors, call)

    def _fake_kernel(self, tensors: list[Tensor], call: str) -> list[Tensor]:
        parsed = parse(call)
        given = dict(zip(parsed.ranks, tensors))
        if self.is_backward:
            return [given[name].new_empty(given[name].shape) for name in parsed.needs[-1]]
        like = leading(given)
        slots = self.definition.layout(Signature(parsed, [tensor.shape for tensor in tensors], like.device))
        return [like.new_empty(stored_shape(name, slot, like.device), dtype=slot.dtype) for name, slot in slots.items()]

    def _kernel(self, tensors: list[Tensor], call: str) -> list[Tensor]:
        operands = named([tensor.detach() if tensor.requires_grad else tensor for tensor in tensors], call)
        run = self._run if operands.device.type == "cpu" and operands.call.part is None else self._run_elsewhere
        if this_thread.watcher is not None:
            title = self._title if self.is_backward else operands.call.output or self._title
            with this_thread.watcher.call(title), torch.no_grad():
                return without_autocast(operands.device, run, operands)
        if not torch.is_grad_enabled():
            return without_autocast(operands.device, run, operands)
        with torch.no_grad():
            return without_autocast(operands.device, run, operands)

    def _run_elsewhere(self, operands: Operands) -> list[Tensor]:
        """On an accelerator, which may hand the call to the host, or on all the ranks of a group."""
        call, layout = operands.call, self.definition.layout
        results = call.needs[-1] if self.is_backward else list(operands.signature.derived(layout))
        with contextlib.nullcontext() if call.part is None else call.part.ranks.together():
            return run_where_best(self._run, operands, results)

    @with_fallback
    def _run(self, operands: Operands) -> list[Tensor]:
        definition = self.definition
        # Arithmetic on the host overflows as quietly as PyTorch's does. Infinities are reported where they matter.
        with np.errstate(all="ignore"):
            if self.is_backward:
                return gradients_of_items(self._gradients, operands)
            common = {} if definition.guard is None else definition.guard(operands)
            return results_of_items(definition.kernel, operands.signature.derived(definition.layout), operands, common)

    def _gradients(self, operands: Operands) -> Results:
        order, vjp = len(operands.call.needs), self.definition.vjp
        if order == 1 and vjp is not None and (found := vjp(operands)) is not None:
            return found
        return dict(zip(operands.call.needs[-1], _differentiate(self.definition.formula, operands, order)))


def _differentiate(formula: Callable[[Operands], Tensor], operands: Operands, order: int) -> list[Tensor]:
    """The derivative of this `order`. Grad mode is on while a higher one is asking."""
    if order == 0:
        flat = formula(operands)
        return [flat.reshape((*operands.batch, *flat.shape[1:]))]
    is_nested, names = torch.is_grad_enabled(), operands.call.needs[order - 1]
    with recording():
        # Views, so that a gradient is not also credited with what a higher derivative has attached to its operand.
        own = {name: _variable(operands[name]) for name in names}
        results = _differentiate(formula, operands.replaced(own), order - 1)
        seeds = [operands[name] for name in operands.call.groups[f"grad{order - 1}"]]
        pairs = [torch.broadcast_tensors(result, seed.to(result.dtype)) for result, seed in zip(results, seeds)]
        roots, gradients = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        return pull_back(roots, gradients, list(own.values()), create_graph=is_nested)


def _variable(tensor: Tensor) -> Tensor:
    if tensor.requires_grad:
        return tensor.view_as(tensor)
    return (tensor.clone() if tensor.is_inference() else tensor.detach()).requires_grad_()


@dataclass(slots=True)
class _Application:
    """One use of an operator. `keys` are those of the dispatcher below autograd, if it is the caller."""

    operator: Operator
    call: str
    keys: Any = None


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, use: _Application, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = tuple(use.operator.overload.redispatch(use.keys, list(tensors), use.call))
        _save(ctx, use, tensors, results)
        return results

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        operator, needs = ctx.use.operator, ctx.needs_input_grad[1:]
        grad_outputs = grad_outputs if operator.is_backward else grad_outputs[:1]
        if grad_outputs[0] is None:
            return (None,) * (1 + len(needs))
        refuse_old_backward_modes(grad_outputs)
        tensors = [*ctx.saved_tensors, *grad_outputs]
        call = _backward_call(operator, ctx.use.call, needs, tuple([tensor.ndim for tensor in tensors]))
        with contextlib.nullcontext() if ctx.backend is None else backend(ctx.backend):
            found = iter(operator.backward(tensors, call))
        return None, *[next(found) if need else None for need in needs]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise RuntimeError(NO_FORWARD_MODE)


def _save(ctx: Any, use: _Application, tensors: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    ctx.use, state = use, 0 if use.operator.is_backward else len(use.operator.definition.state)
    # Autograd runs a device's backward pass on a thread of its own, which does not see this one's choice.
    ctx.backend = None if results[0].is_cpu else preferred_backend()
    # The state comes last among the results.
    ctx.save_for_backward(*tensors, *results[len(results) - state :])
    if not use.operator.is_backward:
        ctx.mark_non_differentiable(*results[1:])
        ctx.set_materialize_grads(False)


@functools.lru_cache(maxsize=1024)
def _backward_call(operator: Operator, text: str, needs: tuple[bool, ...], dimensions: tuple[int, ...]) -> str:
    """The call for the operands, then the state, then the gradients of the results, which have these dimensions."""
    call = parse(text)
    added = dimensions[len(call.ranks) :]
    if operator.is_backward:
        ranks = {f"grad{len(call.needs)}.{k}": call.ranks[name] for k, name in enumerate(call.needs[-1])}
    else:
        batch_rank = max(count - rank for count, rank in zip(dimensions, call.ranks.values()))
        ranks = {name: count - batch_rank for name, count in zip([*operator.definition.state, "grad0.0"], added)}
    names = tuple(name for name, need in zip(call.ranks, needs) if need)
    return f"{text}; {written({'ranks': ranks, 'needs': names})}"


@uncompiled
def _transform(operator: Operator, call: str, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    return _Transformed.apply(_Application(operator, call), *tensors)


class _Transformed(_Recorded):
    """The same in the form that `torch.func` needs, which takes twice as long to call."""

    @staticmethod
    def forward(use: _Application, *tensors: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return tuple(use.operator.overload(list(tensors), use.call))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        _save(ctx, inputs[0], inputs[1:], output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, use: _Application, *tensors: Tensor) -> tuple[tuple, tuple]:
        """The mapped axis becomes the first batch axis."""
        if info.batch_size == 0:
            raise ValueError("torch_tot cannot vmap over an axis of size 0. Pass it as a batch axis instead.")
        call = parse(use.call)
        # Each item has a gradient of its own, also in an operand that all share.
        wanted = call.needs[-1] if call.needs else ()
        stacked = {}
        for name, tensor, dim in zip(call.ranks, tensors, in_dims[1:]):
            if dim is not None or name in wanted:
                stacked[name] = tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        given = dict(zip(call.ranks, tensors))
        dimensions = {name: stacked[name].ndim - 1 if name in stacked else t.ndim for name, t in given.items()}
        batch_rank = max(dimensions[name] - rank for name, rank in call.ranks.items())
        for name, tensor in stacked.items():
            missing = batch_rank + call.ranks[name] - dimensions[name]
            given[name] = tensor.reshape(len(tensor), *[1] * missing, *tensor.shape[1:])
        results = _Transformed.apply(use, *given.values())
        if wanted:
            return tuple(t.reshape(stacked[name].shape) for t, name in zip(results, wanted)), (0,) * len(wanted)
        dims = tuple(0 if len(result) == info.batch_size else None for result in results)
        return tuple(result[0] if dim is None else result for result, dim in zip(results, dims)), dims

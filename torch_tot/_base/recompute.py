"""An `autograd.Function` for a step that keeps only its inputs, and is recomputed or has a rule for its derivative.

The formulas inside the operators use it to save memory. The toolbox uses it to read values below `torch.func`.
Every tensor that goes in or out has a leading batch axis, so `vmap` only has to fold its axis into that one.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from .transforms import (
    NO_FORWARD_MODE,
    is_followed,
    is_transformed,
    refuse_old_backward_modes,
    uncompiled,
    without_autocast,
)

Function = Callable[..., Sequence[Tensor]]
Gradients = Sequence[Tensor | None]
# (inputs, gradients of the outputs, which inputs need a gradient) -> gradients of the inputs
Rule = Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[bool]], Gradients]


def recompute(function: Function, *tensors: Tensor, shared: int = 0, rule: Rule | None = None) -> tuple[Tensor, ...]:
    """Call `function` on plain tensors, without recording it.

    Args:
        function: Maps tensors to a sequence of tensors, treating batch items independently.
        tensors: Its arguments, all that the backward pass keeps.
        shared: How many of the last arguments may have a batch of 1 beside a larger one.
        rule: The backward pass. By default it runs `function` again under autograd, to any order.
    """
    if is_transformed():
        return _Transformable.apply(_Call(function, shared, rule), *tensors)
    if is_followed(tensors):
        return _Recomputed.apply(_Call(function, shared, rule), *tensors)
    if not torch.is_grad_enabled():
        return _call_plainly(function, tensors)
    with torch.no_grad():
        return _call_plainly(function, tensors)


def recompute_gradients(
    function: Function,
    inputs: Sequence[Tensor],
    extra: Sequence[Tensor],
    needs: Sequence[bool],
    rule: Rule | None = None,
) -> Gradients:
    """For use in a rule: `function(*inputs, *extra)` returns the gradients of the inputs that need one."""
    found = iter(recompute(function, *inputs, *extra, rule=rule))
    # Under vmap a shared input gets one gradient per batch item.
    return [next(found).sum_to_size(tensor.shape) if need else None for tensor, need in zip(inputs, needs)]


def refuse(message: str) -> Rule:
    """The rule of a derivative that is not offered."""

    def rule(*_: object) -> NoReturn:
        raise RuntimeError(message)

    return rule


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """`enable_grad`, which alone records nothing below a `torch.func` transform that was called in inference mode."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def pull_back(
    outputs: Sequence[Tensor], grad_output: Sequence[Tensor], inputs: Sequence[Tensor], **options: bool
) -> list:
    """`torch.autograd.grad`, with zeros where an input or an output is not in the graph."""
    if set(map(id, outputs)) == set(map(id, inputs)):
        # The outputs are the inputs themselves, and autograd would take longer to start than these sums take.
        own = [[gradient for output, gradient in zip(outputs, grad_output) if output is tensor] for tensor in inputs]
        return [functools.reduce(operator.add, gradients) for gradients in own]
    live = [(output, gradient) for output, gradient in zip(outputs, grad_output) if output.requires_grad]
    if not live:
        return [torch.zeros_like(tensor) for tensor in inputs]
    roots, seeds = zip(*live)
    return list(torch.autograd.grad(roots, inputs, seeds, materialize_grads=True, **options))


@dataclass(slots=True)
class _Call:
    function: Function
    shared: int
    rule: Rule | None


def _call_plainly(function: Function, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(without_autocast(tensors[0].device, function, *tensors))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.save_for_backward(*tensors)
        return _call_plainly(call.function, tensors)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grad_output: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        refuse_old_backward_modes(grad_output)
        if ctx.call.rule is not None:
            return None, *ctx.call.rule(inputs, grad_output, needs)
        return None, *recompute_gradients(
            functools.partial(_recomputed_vjp, ctx.call.function, needs), inputs, grad_output, needs
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise RuntimeError(NO_FORWARD_MODE)


class _Transformable(_Recomputed):
    """The same in the form that `torch.func` needs, which takes twice as long to call."""

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return _call_plainly(call.function, tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def vmap(info: Any, in_dims: tuple, call: _Call, *tensors: Tensor) -> tuple[tuple, tuple]:
        if info.batch_size == 0:
            raise ValueError("torch_tot cannot vmap over an axis of size 0. Pass it as a batch axis instead.")
        stacked = [t[None] if dim is None else t.movedim(dim, 0) for t, dim in zip(tensors, in_dims[1:])]
        both = info.batch_size, next((t.shape[1] for t in stacked if t.shape[1] != 1), 1)
        folded = [
            t[0]
            if i >= len(stacked) - call.shared and t.shape[:2] == (1, 1)
            else t.expand(*both, *t.shape[2:]).flatten(0, 1)
            for i, t in enumerate(stacked)
        ]
        outputs = _Transformable.apply(call, *folded)
        dims = tuple(0 if len(output) == both[0] * both[1] else None for output in outputs)
        return tuple(t if dim is None else t.unflatten(0, both) for t, dim in zip(outputs, dims)), dims


def _recomputed_vjp(function: Function, needs: Sequence[bool], *tensors: Tensor) -> list[Tensor]:
    """The vector-Jacobian product of `function`. Grad mode is on when a higher derivative is recomputing this one."""
    nested = torch.is_grad_enabled()
    with recording():
        inputs = [
            t.view_as(t) if nested and t.requires_grad else t.detach().requires_grad_(need)
            for t, need in zip(tensors, needs)
        ]
        wanted = [t for t, need in zip(inputs, needs) if need]
        return pull_back(function(*inputs), tensors[len(needs) :], wanted, create_graph=nested)

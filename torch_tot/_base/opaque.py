"""An `autograd.Function` that hides code that branches on values from `torch.func` and `torch.compile`.

Every tensor that goes in or out has a leading batch axis, so `vmap` only has to fold its axis into that one.
"""

import contextlib
import functools
import inspect
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = Callable[..., Sequence[Tensor]]
Gradients = Sequence[Tensor | None]
# (inputs, gradients of the outputs, which inputs need a gradient) -> gradients of the inputs
Rule = Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[bool]], Gradients]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_NO_GRAPH = "torch_tot iterates until it converges"


def _private(path: str, otherwise: Callable[..., bool]) -> Callable[..., bool]:
    """A test that PyTorch keeps to itself. Losing one costs time or the wording of an error, and nothing else."""
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        return otherwise


def _is_wrapped() -> bool:
    """Below a `torch.func` transform, a function that has no rule for it is refused."""
    try:
        _WithoutRules.apply()
    except RuntimeError:
        return True
    return False


class _WithoutRules(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any) -> None:
        pass


is_transformed = _private("_C._are_functorch_transforms_active", _is_wrapped)
"""Whether a `torch.func` transform is running, so that tensors may have no values to read."""
_is_legacy_batched = _private("_C._functorch.is_legacy_batchedtensor", lambda tensor: False)


def opaque(function: Function, *tensors: Tensor, shared: int = 0, rule: Rule | None = None) -> tuple[Tensor, ...]:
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
        return _Opaque.apply(_Call(function, shared, rule), *tensors)
    if not torch.is_grad_enabled():
        return _call_plainly(function, tensors)
    with torch.no_grad():
        return _call_plainly(function, tensors)


def is_followed(tensors: Sequence[Tensor]) -> bool:
    """Whether autograd or a transform follows one of these tensors, so that NumPy must not stand in for PyTorch."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return is_transformed() or _have_tangents(tensors)


def _have_tangents(tensors: Sequence[Tensor]) -> bool:
    may_have = getattr(forward_ad, "_current_level", 0) >= 0
    return may_have and any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def opaque_gradients(
    function: Function,
    inputs: Sequence[Tensor],
    extra: Sequence[Tensor],
    needs: Sequence[bool],
    rule: Rule | None = None,
) -> Gradients:
    """For use in a rule: `function(*inputs, *extra)` returns the gradients of the inputs that need one."""
    found = iter(opaque(function, *inputs, *extra, rule=rule))
    # Under vmap a shared input gets one gradient per batch item.
    return [next(found).sum_to_size(tensor.shape) if need else None for tensor, need in zip(inputs, needs)]


def recomputed_gradients(
    function: Function, inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]
) -> Gradients:
    """For use in a rule: the gradients of `function(*inputs)`, by running it under autograd."""
    keeps_graph = torch.is_grad_enabled()
    with recording():
        # Views, so that an input is not also credited with what flows through another that was made from it.
        own = [tensor.view_as(tensor) if need else tensor for tensor, need in zip(inputs, needs)]
        wanted = [tensor for tensor, need in zip(own, needs) if need]
        found = iter(pull_back(function(*own), grad_output, wanted, create_graph=keeps_graph))
    return [next(found) if need else None for need in needs]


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
    live = [(output, gradient) for output, gradient in zip(outputs, grad_output) if output.requires_grad]
    if not live:
        return [torch.zeros_like(tensor) for tensor in inputs]
    roots, seeds = zip(*live)
    return list(torch.autograd.grad(roots, inputs, seeds, materialize_grads=True, **options))


def uncompiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, without the second that it takes to import the compiler when nobody uses it."""
    disabled: list[Callable[_Arguments, _Result]] = []

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            raise RuntimeError(f"{_NO_GRAPH}, so it cannot be exported or traced. torch.compile works around it.")
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            takes_reason = "reason" in inspect.signature(torch.compiler.disable).parameters  # From torch 2.8.
            reason = {"reason": _NO_GRAPH} if takes_reason else {}
            disabled.append(torch.compiler.disable(function, **reason))
        return disabled[0](*args, **kwargs)

    # The compiler counts recompilations per code object, and complains if all wrappers share one.
    call.__code__ = call.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return call


@dataclass(slots=True)
class _Call:
    function: Function
    shared: int
    rule: Rule | None


def _call_plainly(function: Function, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    device = "cpu" if tensors[0].is_cpu else tensors[0].device.type
    if (device == "cpu" or torch.amp.is_autocast_available(device)) and torch.is_autocast_enabled(device):
        with torch.autocast(device, enabled=False):
            return tuple(function(*tensors))
    return tuple(function(*tensors))


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.save_for_backward(*tensors)
        return _call_plainly(call.function, tensors)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grad_output: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        # The old vmap behind these options never calls this class's `vmap`.
        if any(map(_is_legacy_batched, grad_output)):
            raise RuntimeError(
                "torch_tot does not support is_grads_batched=True or vectorize=True. Use torch.func.jacrev."
            )
        if torch.is_inference_mode_enabled():
            raise RuntimeError("torch_tot's backward pass uses autograd itself. Run it outside torch.inference_mode().")
        if ctx.call.rule is not None:
            return None, *ctx.call.rule(inputs, grad_output, needs)
        return None, *opaque_gradients(
            functools.partial(_recompute, ctx.call.function, needs), inputs, grad_output, needs
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise RuntimeError(
            "torch_tot has no forward-mode derivatives (jvp, jacfwd, torch.func.hessian). "
            "Use reverse mode: grad, jacrev, or jacrev(jacrev(f)) for a Hessian."
        )


class _Transformable(_Opaque):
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


def _recompute(function: Function, needs: Sequence[bool], *tensors: Tensor) -> list[Tensor]:
    """The vector-Jacobian product of `function`. Grad mode is on when a higher derivative is recomputing this one."""
    nested = torch.is_grad_enabled()
    with recording():
        inputs = [
            t.view_as(t) if nested and t.requires_grad else t.detach().requires_grad_(need)
            for t, need in zip(tensors, needs)
        ]
        wanted = [t for t, need in zip(inputs, needs) if need]
        return pull_back(function(*inputs), tensors[len(needs) :], wanted, create_graph=nested)

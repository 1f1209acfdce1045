"""What the library needs to know of `torch.func`, forward mode, autocast and the compiler."""

import functools
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .watching import this_thread

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

NO_FORWARD_MODE = (
    "torch_tot has no forward-mode derivatives (jvp, jacfwd, torch.func.hessian). "
    "Use reverse mode: grad, jacrev, or jacrev(jacrev(f)) for a Hessian."
)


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
_requires_grad = operator.attrgetter("requires_grad")


def is_followed(tensors: Sequence[Tensor]) -> bool:
    """Whether autograd or a transform follows one of these tensors, so that NumPy must not stand in for PyTorch."""
    if torch.is_grad_enabled() and any(map(_requires_grad, tensors)):
        return True
    return is_transformed() or has_tangents(tensors)


def has_tangents(tensors: Sequence[Tensor]) -> bool:
    """Whether forward mode follows one of these tensors."""
    may_have = getattr(forward_ad, "_current_level", 0) >= 0
    return may_have and any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def refuse_old_backward_modes(grad_outputs: Sequence[Tensor]) -> None:
    """Refuse the two ways of running a backward pass that would give wrong gradients or obscure errors."""
    # The old vmap behind these options never calls a function's own rule for vmap.
    if any(map(_is_legacy_batched, grad_outputs)):
        raise RuntimeError("torch_tot does not support is_grads_batched=True or vectorize=True. Use torch.func.jacrev.")
    if torch.is_inference_mode_enabled():
        raise RuntimeError("torch_tot's backward pass uses autograd itself. Run it outside torch.inference_mode().")


def without_autocast(device: torch.device, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call `function` with autocast turned off for this device."""
    kind = device.type
    if (kind == "cpu" or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(kind):
        with torch.autocast(kind, enabled=False):
            return function(*arguments)
    return function(*arguments)


def uncompiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, without the second that it takes to import the compiler when nobody uses it."""
    disabled: list[Callable[_Arguments, _Result]] = []

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    # The compiler counts recompilations per code object, and complains if all wrappers share one.
    call.__code__ = call.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return call


def eager_only(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A function that branches on values and is no operator. `torch.compile` steps around it; exporting is refused."""

    @uncompiled
    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            raise RuntimeError(
                f"{function.__name__} branches on its input's values, so it cannot be exported or traced. "
                "torch.compile works around it."
            )
        if this_thread.watcher is None:
            return function(*args, **kwargs)
        with this_thread.watcher.call(function.__name__):
            return function(*args, **kwargs)

    return call

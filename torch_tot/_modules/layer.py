"""What the modules share."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor, nn

from .._api.arguments import read_rho, read_scalar
from .._backends.options import Options
from .._base.checks import positive_number
from .._base.tensors import as_tensor
from .._driver.prices import check_price
from .._problem.cost import Structured
from .held import Entries, HeldPoints, Holder

SOLVER_OPTIONS = [field.name for field in fields(Options) if field.name != "callback"]
_HELD = "eps", "cost", "rho", "unmatched"


class Layer(Holder):
    """Holds `eps`, `rho` and the options as plain attributes, so that a schedule may change them between calls."""

    eps: float | Tensor
    nan_policy = "raise"
    """Also that of a module pickled by a release that had no other."""
    _ADDED: tuple[str, ...] = ("rho",)
    """The attributes that a module pickled by an earlier release lacks. They are `None` there."""

    def __init__(self, eps: float | Tensor, rho: Any, options: dict[str, Any]) -> None:
        super().__init__()
        _check_numbers(eps, rho)
        self._hold("eps", eps if isinstance(eps, Tensor) else float(eps))
        self._hold("rho", rho)
        for name, value in options.items():
            if name != "callback":
                setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self._ADDED:
            if not hasattr(self, name):
                self._hold(name, None)

    def __setattr__(self, name: str, value: Any) -> None:
        """A number or an array may take the place of a tensor, which stays in the `state_dict`."""
        if name not in _HELD or not hasattr(self, name):
            return super().__setattr__(name, value)
        held, is_priced = getattr(self, name), name in ("rho", "unmatched")
        is_other_kind = isinstance(value, Structured) or (
            is_priced and (value is None or isinstance(value, (list, tuple)))
        )
        if is_other_kind or isinstance(held, nn.Module):
            delattr(self, name)
            return self._hold(name, value)
        if isinstance(held, Tensor) and value is not None and not isinstance(value, Tensor):
            value = _in_place_of(held, value, name)
        return super().__setattr__(name, value)

    def _values(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: self._value(name) for name in names}

    def _value(self, name: str) -> Any:
        held = getattr(self, name)
        return held.unpacked() if isinstance(held, (Entries, HeldPoints)) else held

    def _options(self) -> Options:
        return Options(*[getattr(self, name) for name in SOLVER_OPTIONS])

    def _describe(self, names: Sequence[str]) -> str:
        eps = self.eps.detach().item() if isinstance(self.eps, Tensor) and not self.eps.is_meta else self.eps
        shown = [f"eps={eps:g}" if isinstance(eps, (int, float)) else "eps=?"]
        shown[0] += " (learned)" if isinstance(self.eps, nn.Parameter) else ""
        shown += [f"{name}={_brief(value)}" for name, value in self._values(self._ADDED).items() if value is not None]
        changed = [name for name in SOLVER_OPTIONS if getattr(self, name) != getattr(Options, name)]
        return ", ".join(shown + [f"{name}={value!r}" for name, value in self._values([*names, *changed]).items()])


def _check_numbers(eps: Any, rho: Any) -> None:
    """A bad number is refused when the module is built, and not at its first call."""
    for name, value in {"eps": read_scalar(eps, "eps"), **({} if rho is None else read_rho(rho))}.items():
        if not (isinstance(value, Tensor) and value.is_meta):
            number = value.detach().item() if isinstance(value, Tensor) else value
            if name == "eps":
                positive_number(number, name, or_zero=True)
            else:
                check_price(number, name)


def _brief(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(_brief, value))}]"
    if not isinstance(value, Tensor):
        return repr(value)
    shown = f"{value.item():g}" if value.numel() == 1 and not value.is_meta else f"tensor{tuple(value.shape)}"
    return shown + (" (learned)" if isinstance(value, nn.Parameter) else "")


def _in_place_of(held: Tensor, value: Any, name: str) -> Tensor:
    """`value` as a tensor like `held`. A parameter is overwritten, so that its optimiser keeps it."""
    if name == "eps":
        _check_numbers(value, None)
    tensor = as_tensor(value, name, held.device).to(
        held.dtype if held.is_floating_point() else torch.get_default_dtype()
    )
    tensor = tensor.reshape(()).expand(held.shape).clone() if name != "cost" and tensor.numel() == 1 else tensor
    if not isinstance(held, nn.Parameter):
        return tensor
    if tensor.shape != held.shape:
        raise ValueError(
            f"{name} is learned and has shape {tuple(held.shape)}, but the new one has {tuple(tensor.shape)}."
        )
    with torch.no_grad():
        return held.copy_(tensor)

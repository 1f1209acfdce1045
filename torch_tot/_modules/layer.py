"""What the modules share."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor, nn

from .._base.tensors import as_tensor
from .._problem.cost import Structured
from .._solve.inputs import check_eps
from .._solve.options import Options

SOLVER_OPTIONS = [field.name for field in fields(Options) if field.name != "callback"]


class Layer(nn.Module):
    """Holds `eps` and the options as plain attributes, so that a schedule may change them between calls."""

    eps: float | Tensor

    def __init__(self, eps: float | Tensor, options: dict[str, Any]) -> None:
        super().__init__()
        check_eps(eps)
        self._hold("eps", eps if isinstance(eps, Tensor) else float(eps))
        for name, value in options.items():
            if name != "callback":
                setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        """A number or an array may take the place of a tensor, which stays in the `state_dict`."""
        held = getattr(self, name, None) if name in ("eps", "cost") else None
        if isinstance(held, Tensor) and isinstance(value, Structured):
            delattr(self, name)
        elif isinstance(held, Tensor) and value is not None and not isinstance(value, Tensor):
            value = _in_place_of(held, value, name)
        super().__setattr__(name, value)

    def _hold(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            # A copy, or `load_state_dict` would write into the caller's tensor.
            self.register_buffer(name, value if value.requires_grad else value.clone())
        else:
            setattr(self, name, value)

    def _values(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _describe(self, names: Sequence[str]) -> str:
        eps = self.eps.detach().item() if isinstance(self.eps, Tensor) and not self.eps.is_meta else self.eps
        shown = [f"eps={eps:g}" if isinstance(eps, int | float) else "eps=?"]
        shown[0] += " (learned)" if isinstance(self.eps, nn.Parameter) else ""
        changed = [name for name in SOLVER_OPTIONS if getattr(self, name) != getattr(Options, name)]
        return ", ".join(shown + [f"{name}={value!r}" for name, value in self._values([*names, *changed]).items()])


def _in_place_of(held: Tensor, value: Any, name: str) -> Tensor:
    """`value` as a tensor like `held`. A parameter is overwritten, so that its optimiser keeps it."""
    if name == "eps":
        check_eps(value)
    tensor = as_tensor(value, name, held.device).to(
        held.dtype if held.is_floating_point() else torch.get_default_dtype()
    )
    tensor = tensor.reshape(held.shape) if name == "eps" else tensor
    if not isinstance(held, nn.Parameter):
        return tensor
    if tensor.shape != held.shape:
        raise ValueError(
            f"{name} is learned and has shape {tuple(held.shape)}, but the new one has {tuple(tensor.shape)}."
        )
    with torch.no_grad():
        return held.copy_(tensor)

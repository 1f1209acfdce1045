"""What the modules share."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from torch import Tensor, nn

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

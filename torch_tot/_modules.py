"""`TensorOT` and `SetWassersteinLoss`: modules that hold options and call the functions."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor, nn

from ._base.checks import one_of
from ._base.tensors import floating_dtype, result_dtype
from ._costs.grid import Grid
from ._sets.comparison import SetOptions
from ._sets.couplings import read_cost
from ._sets.distance import set_distance
from ._solve.inputs import check_eps
from ._solve.options import Options
from ._solve.solve import solve

_SOLVER_OPTIONS = [field.name for field in fields(Options) if field.name != "callback"]
_SET_OPTIONS = [field.name for field in fields(SetOptions)]


class _Layer(nn.Module):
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
        changed = [name for name in _SOLVER_OPTIONS if getattr(self, name) != getattr(Options, name)]
        return ", ".join(shown + [f"{name}={value!r}" for name, value in self._values([*names, *changed]).items()])


class TensorOT(_Layer):
    """`solve` as a layer: ``layer(cost, marginals)`` returns one output of the solution.

    Args:
        eps: The regularisation. An `nn.Parameter` is learned, and must stay positive.
        output: ``"value"``, ``"entropic_value"``, ``"transport_cost"`` or ``"plan"``.
        method: As in `solve`, like the arguments that follow.

    Example:
        >>> import torch, torch_tot as tot
        >>> layer = tot.TensorOT(0.5, output="plan")
        >>> layer(torch.zeros(8, 2, 3, 4), [None, None, None]).shape
        torch.Size([8, 2, 3, 4])
    """

    def __init__(
        self,
        eps: float | Tensor,
        *,
        output: str = "value",
        method: str = "auto",
        grad: str = "implicit",
        tol: float | None = None,
        max_iter: int | None = None,
        normalize: bool = False,
        on_failure: str = "warn",
    ) -> None:
        super().__init__(eps, asdict(Options(method, grad, tol, max_iter, normalize, on_failure)))
        one_of(output, "output", ["value", "entropic_value", "transport_cost", "plan"])
        self.output = output

    def forward(self, cost: Any, marginals: Sequence[Any]) -> Tensor:
        """The chosen output, for a cost and marginals as in `solve`."""
        solution = solve(cost, marginals, eps=self.eps, **self._values(_SOLVER_OPTIONS))
        return solution.plan() if self.output == "plan" else getattr(solution, self.output)

    def extra_repr(self) -> str:
        return self._describe(["output"])


class SetWassersteinLoss(_Layer):
    """`set_distance` as a loss: ``loss(P, Q)`` for sets `(*batch, l, n)`.

    Args:
        cost: As in `set_distance`. A tensor is kept as a buffer, and an `nn.Parameter` is learned.
        eps: The regularisation. An `nn.Parameter` is learned, and must stay positive.
        ordered: As in `set_distance`, like the arguments that follow.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch. The mean of an empty batch is 0.

    Example:
        >>> import torch, torch_tot as tot
        >>> loss = tot.SetWassersteinLoss(tot.Grid((8, 8)), eps=1.0)
        >>> logits = torch.zeros(4, 2, 64, requires_grad=True)
        >>> loss(logits.softmax(-1), torch.eye(64)[:8].view(4, 2, 64)).backward()
    """

    cost: Tensor | Grid

    def __init__(
        self,
        cost: Any,
        *,
        eps: float | Tensor,
        ordered: bool = False,
        combine: str = "sum",
        debias: bool = True,
        root: float = 1,
        method: str = "auto",
        grad: str = "implicit",
        tol: float | None = None,
        max_iter: int | None = None,
        normalize: bool = False,
        on_failure: str = "warn",
        reduction: str = "mean",
    ) -> None:
        options = Options(method, grad, tol, max_iter, normalize, on_failure)
        super().__init__(eps, asdict(options) | asdict(SetOptions(ordered, combine, debias, root)))
        one_of(reduction, "reduction", ["mean", "sum", "none"])
        self.reduction = reduction
        held = read_cost(cost, torch.device("cpu"))
        if isinstance(held, Tensor) and not isinstance(cost, Tensor):
            held = held.to(result_dtype([floating_dtype(cost)]))
        self._hold("cost", held)

    def forward(self, P: Any, Q: Any) -> Tensor:
        """The reduced distance between the sets."""
        distances = set_distance(P, Q, self.cost, eps=self.eps, **self._values(_SET_OPTIONS + _SOLVER_OPTIONS))
        if self.reduction == "none":
            return distances
        return distances.mean() if self.reduction == "mean" and distances.numel() else distances.sum()

    def extra_repr(self) -> str:
        cost = repr(self.cost) if isinstance(self.cost, Grid) else f"tensor{tuple(self.cost.shape)}"
        learned = " (learned)" if isinstance(self.cost, nn.Parameter) else ""
        return f"cost={cost}{learned}, {self._describe([*_SET_OPTIONS, 'reduction'])}"

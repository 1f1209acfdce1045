"""`SetWassersteinLoss`."""

from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor, nn

from .._base.checks import one_of
from .._base.tensors import floating_dtype, result_dtype
from .._costs.grid import Grid
from .._sets.comparison import SetOptions
from .._sets.couplings import read_cost
from .._sets.distance import set_distance
from .._solve.options import Options
from .layer import SOLVER_OPTIONS, Layer

_SET_OPTIONS = [field.name for field in fields(SetOptions)]


class SetWassersteinLoss(Layer):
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
        distances = set_distance(P, Q, self.cost, eps=self.eps, **self._values(_SET_OPTIONS + SOLVER_OPTIONS))
        if self.reduction == "none":
            return distances
        return distances.mean() if self.reduction == "mean" and distances.numel() else distances.sum()

    def extra_repr(self) -> str:
        cost = repr(self.cost) if isinstance(self.cost, Grid) else f"tensor{tuple(self.cost.shape)}"
        learned = " (learned)" if isinstance(self.cost, nn.Parameter) else ""
        return f"cost={cost}{learned}, {self._describe([*_SET_OPTIONS, 'reduction'])}"

"""What the two losses share."""

from typing import Any, get_args

import torch
from torch import Tensor, nn

from .._api.set_arguments import read_cost
from .._base.aliases import Reduction
from .._base.checks import one_of
from .._base.tensors import floating_dtype, result_dtype
from .layer import Layer


class Loss(Layer):
    """Holds a ground cost, unless each call brings its own, and reduces over the batch."""

    def __init__(self, cost: Any, eps: float | Tensor, rho: Any, options: dict[str, Any], reduction: str) -> None:
        super().__init__(eps, rho, options)
        one_of(reduction, "reduction", get_args(Reduction))
        self.reduction = reduction
        held = None if cost is None else read_cost(cost, torch.device("cpu"))
        if isinstance(held, Tensor) and not isinstance(cost, Tensor):
            held = held.to(result_dtype([floating_dtype(cost)]))
        self._hold("cost", held)

    def _given_or_held(self, name: str, given: Any) -> Any:
        return self._value(name) if given is None else given

    def _learns_cost(self, given: Any) -> bool:
        return given is None and "cost" not in self._buffers

    def _reduced(self, distances: Tensor) -> Tensor:
        if self.reduction == "none":
            return distances
        return distances.mean() if self.reduction == "mean" and distances.numel() > 0 else distances.sum()

    def _describe_loss(self, names: list[str]) -> str:
        cost = self._value("cost")
        shown = f"tensor{tuple(cost.shape)}" if isinstance(cost, Tensor) else repr(cost)
        learned = " (learned)" if isinstance(cost, nn.Parameter) else ""
        return f"cost={shown}{learned}, {self._describe([*names, 'reduction'])}"

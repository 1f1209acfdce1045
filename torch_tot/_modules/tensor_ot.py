"""`TensorOT`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor

from .._base.checks import one_of
from .._solve.options import Options
from .._solve.solve import solve
from .layer import SOLVER_OPTIONS, Layer


class TensorOT(Layer):
    """`solve` as a layer: ``layer(cost, marginals)`` returns one output of the solution.

    Args:
        eps: The regularisation. An `nn.Parameter` is learned, and must stay positive.
        output: ``"value"``, ``"entropic_value"``, ``"transport_cost"``, ``"plan"`` or ``"log_plan"``.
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
        one_of(output, "output", ["value", "entropic_value", "transport_cost", "plan", "log_plan"])
        self.output = output

    def forward(self, cost: Any, marginals: Sequence[Any]) -> Tensor:
        """The chosen output, for a cost and marginals as in `solve`."""
        solution = solve(cost, marginals, eps=self.eps, **self._values(SOLVER_OPTIONS))
        output = getattr(solution, self.output)
        return output() if callable(output) else output

    def extra_repr(self) -> str:
        return self._describe(["output"])

"""`TensorOT`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, get_args

from torch import Tensor

from .._api.solve import solve
from .._backends.options import Options
from .._base.aliases import ArrayLike, Grad, Method, NanPolicy, OnFailure, Output, Rho, Scalar
from .._base.checks import one_of
from .._problem.cost import Structured
from .layer import SOLVER_OPTIONS, Layer

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class TensorOT(Layer):
    """`solve` as a layer: ``layer(cost, marginals)`` returns one output of the solution.

    Args:
        eps: The regularisation. An `nn.Parameter` is learned, and must stay positive.
        rho: As in `solve`. A tensor is kept like `eps`.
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
        eps: Scalar,
        *,
        rho: Rho = None,
        output: Output = "value",
        method: Method = "auto",
        grad: Grad = "implicit",
        tol: float | None = None,
        max_iter: int | None = None,
        normalize: bool = False,
        on_failure: OnFailure = "warn",
        nan_policy: NanPolicy = "raise",
    ) -> None:
        super().__init__(eps, rho, asdict(Options(method, grad, tol, max_iter, normalize, on_failure, nan_policy)))
        one_of(output, "output", get_args(Output))
        self.output = output

    def forward(
        self,
        cost: ArrayLike | Structured,
        marginals: Sequence[ArrayLike | None],
        *,
        group: "ProcessGroup | None" = None,
    ) -> Tensor:
        """The chosen output, for a cost, marginals and a process group as in `solve`."""
        solution = solve(cost, marginals, eps=self.eps, group=group, **self._values(["rho", *SOLVER_OPTIONS]))
        output = getattr(solution, self.output)
        return output() if callable(output) else output

    def extra_repr(self) -> str:
        return self._describe(["output"])

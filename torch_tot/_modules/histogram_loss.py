"""`WassersteinLoss`."""

from dataclasses import asdict

from torch import Tensor

from .._backends.options import Options
from .._base.aliases import ArrayLike, Grad, Method, OnFailure, Reduction, Rho, Scalar
from .._driver.sets.costs import GroundCost
from .._driver.sets.distance import distance
from .._driver.sets.options import SetOptions
from .layer import SOLVER_OPTIONS
from .loss import Loss

_OWN_OPTIONS = ["debias", "root"]


class WassersteinLoss(Loss):
    """`distance` as a loss: ``loss(p, q)`` for histograms `(*batch, n)`. The arguments are as in `SetWassersteinLoss`.

    Example:
        >>> import torch, torch_tot as tot
        >>> loss = tot.WassersteinLoss(tot.Grid((8, 8)), eps=1.0)
        >>> logits = torch.zeros(4, 64, requires_grad=True)
        >>> loss(logits.softmax(-1), torch.eye(64)[:4]).backward()
    """

    def __init__(
        self,
        cost: GroundCost | None = None,
        *,
        eps: Scalar,
        rho: Rho = None,
        debias: bool = True,
        root: float = 1,
        method: Method = "auto",
        grad: Grad = "implicit",
        tol: float | None = None,
        max_iter: int | None = None,
        normalize: bool = False,
        on_failure: OnFailure = "warn",
        reduction: Reduction = "mean",
    ) -> None:
        options = asdict(Options(method, grad, tol, max_iter, normalize, on_failure))
        definition = asdict(SetOptions(True, "sum", debias, root))
        super().__init__(cost, eps, rho, options | {name: definition[name] for name in _OWN_OPTIONS}, reduction)

    def forward(self, p: ArrayLike | None, q: ArrayLike | None, *, cost: GroundCost | None = None) -> Tensor:
        """The reduced distance between the histograms. A `cost` given here is used for this call."""
        held = self._values(["eps", "rho", *_OWN_OPTIONS, *SOLVER_OPTIONS])
        return self._reduced(distance(p, q, self._given_or_held("cost", cost), **held))

    def extra_repr(self) -> str:
        return self._describe_loss(_OWN_OPTIONS)

"""`WassersteinLoss`."""

from dataclasses import asdict

from torch import Tensor

from .._api.set_arguments import Given, GroundCost
from .._api.sets import compare
from .._backends.options import Options
from .._base.aliases import ArrayLike, Grad, Method, NanPolicy, OnFailure, Reduction, Rho, Scalar
from .._driver.sets.options import SetOptions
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

    debias: bool
    root: float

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
        nan_policy: NanPolicy = "raise",
        reduction: Reduction = "mean",
    ) -> None:
        options = asdict(Options(method, grad, tol, max_iter, normalize, on_failure, nan_policy))
        definition = asdict(SetOptions(True, "sum", debias, root))
        super().__init__(cost, eps, rho, options | {name: definition[name] for name in _OWN_OPTIONS}, reduction)

    def forward(self, p: ArrayLike | None, q: ArrayLike | None, *, cost: GroundCost | None = None) -> Tensor:
        """The reduced distance between the histograms. A `cost` given here is used for this call."""
        held = self._values(["eps", "rho"])
        given = Given(
            p, q, self._given_or_held("cost", cost), **held, are_single=True, is_learned=self._learns_cost(cost)
        )
        return self._reduced(compare(given, SetOptions(True, "sum", self.debias, self.root), self._options()).distance)

    def extra_repr(self) -> str:
        return self._describe_loss(_OWN_OPTIONS)

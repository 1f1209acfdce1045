"""`SetWassersteinLoss`."""

from dataclasses import asdict, fields

from torch import Tensor

from .._api.set_arguments import Given, GroundCost
from .._api.sets import compare
from .._backends.options import Options
from .._base.aliases import ArrayLike, Combine, Grad, Method, NanPolicy, OnFailure, Prices, Reduction, Rho, Scalar
from .._driver.sets.options import SetOptions
from .loss import Loss

_SET_OPTIONS = [field.name for field in fields(SetOptions)]


class SetWassersteinLoss(Loss):
    """`set_distance` as a loss: ``loss(P, Q)`` for sets `(*batch, l, n)`.

    Args:
        cost: As in `set_distance`, or `None` if each call brings one. Here and in `rho` and `unmatched`, a tensor is
            kept as a buffer, and an `nn.Parameter` is learned.
        eps: The regularisation. An `nn.Parameter` is learned, and must stay positive.
        rho: As in `set_distance`, like the arguments that follow.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch. The mean of an empty batch is 0.

    Example:
        >>> import torch, torch_tot as tot
        >>> loss = tot.SetWassersteinLoss(tot.Grid((8, 8)), eps=1.0)
        >>> logits = torch.zeros(4, 2, 64, requires_grad=True)
        >>> loss(logits.softmax(-1), torch.eye(64)[:8].view(4, 2, 64)).backward()
    """

    _ADDED = ("rho", "unmatched")

    def __init__(
        self,
        cost: GroundCost | None = None,
        *,
        eps: Scalar,
        rho: Rho = None,
        unmatched: Prices = None,
        ordered: bool = False,
        combine: Combine = "sum",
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
        options = Options(method, grad, tol, max_iter, normalize, on_failure, nan_policy)
        definition = SetOptions(ordered, combine, debias, root)
        definition.refuse_unserved(rho=rho, unmatched=unmatched)
        super().__init__(cost, eps, rho, asdict(options) | asdict(definition), reduction)
        self._hold("unmatched", unmatched)

    def forward(
        self,
        P: ArrayLike | None,
        Q: ArrayLike | None,
        *,
        p_mask: ArrayLike | None = None,
        q_mask: ArrayLike | None = None,
        cost: GroundCost | None = None,
        unmatched: Prices = None,
        pair_cost: ArrayLike | None = None,
    ) -> Tensor:
        """The reduced distance between the sets. A `cost` or `unmatched` given here is used for this call."""
        given = Given(
            P,
            Q,
            self._given_or_held("cost", cost),
            self._value("eps"),
            self._value("rho"),
            p_mask=p_mask,
            q_mask=q_mask,
            unmatched=self._given_or_held("unmatched", unmatched),
            pair_cost=pair_cost,
            is_learned=self._learns_cost(cost),
        )
        definition = SetOptions(*[getattr(self, name) for name in _SET_OPTIONS])
        return self._reduced(compare(given, definition, self._options()).distance)

    def extra_repr(self) -> str:
        return self._describe_loss(_SET_OPTIONS)

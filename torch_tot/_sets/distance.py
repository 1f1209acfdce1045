"""`set_distance` and `match_sets`."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._base.opaque import uncompiled
from .._solve.options import Options
from .comparison import Comparison, SetOptions


@dataclass(frozen=True, eq=False)
class Matching:
    """The result of `match_sets`.

    Attributes:
        distance: The set distance, `batch`.
        order: `(*batch, l)`: `P[..., k, :]` goes with `Q[..., order[k], :]`.
        converged: Whether every solve that the distance rests on met `tol`, `batch`.
    """

    distance: Tensor
    order: Tensor
    converged: Tensor


@uncompiled
def match_sets(
    P: Any,
    Q: Any,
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
) -> Matching:
    """`set_distance`, with the matching that attains it and the convergence status. The arguments are the same.

    Example:
        >>> import torch, torch_tot as tot
        >>> P = torch.eye(3)
        >>> tot.match_sets(P, P[[2, 0, 1]], tot.Grid((3,)), eps=0.1).order
        tensor([1, 2, 0])
    """
    options = Options(method, grad, tol, max_iter, normalize, on_failure)
    comparison = Comparison(P, Q, cost, eps, SetOptions(ordered, combine, debias, root), options)
    distance, order, converged = comparison.run() if math.prod(comparison.batch) else comparison.run_on_nothing()
    if root != 1:
        zero = distance == 0
        distance = distance.sign() * distance.abs().masked_fill(zero, 1).pow(1 / root)
    batch = comparison.batch
    return Matching(
        distance.to(comparison.dtype).reshape(batch), order.reshape(*batch, order.shape[1]), converged.reshape(batch)
    )


def set_distance(
    P: Any,
    Q: Any,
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
) -> Tensor:
    """The Wasserstein distance between sets of histograms: the `value` `V(P, Q)` of transport between all `2l`.

    With ``combine="sum"`` it takes `l²` two-marginal solves on one shared kernel, or `l` if `ordered`. The other two
    are one coupled solve, or `l!` if not `ordered`.

    Args:
        P: Sets of `l` histograms on `n` bins, `(*batch, l, n)`.
        Q: The same; the batch axes broadcast against those of `P`.
        cost: A ground cost `δ`, an `(n, n)` matrix or a `Grid`; with ``combine="none"``, the whole `2l`-way tensor.
        eps: The regularisation, in the cost's units. 0 is exact transport.
        ordered: Compare member `k` with member `k`. Otherwise take the least distance over the orders of `Q`.
        combine: The tensor is `Σ_k δ(i_k, j_k)` (``"sum"``), `max_k δ(i_k, j_k)` (``"max"``) or `cost` (``"none"``).
        debias: Subtract `V(P,P)/2 + V(Q,Q)/2`, so that equal sets give 0. The result can be negative.
        root: Return `sign(x)·|x|**(1/root)`, with gradient 0 at 0.
        method: As in `solve`.
        grad: As in `solve`.
        tol: As in `solve`; with ``combine="sum"``, for each pair of members.
        max_iter: As in `solve`.
        normalize: As in `solve`.
        on_failure: As in `solve`.

    Example:
        >>> import torch, torch_tot as tot
        >>> P, Q = torch.eye(4)[[0, 3]], torch.eye(4)[[2, 0]]
        >>> tot.set_distance(P, Q, tot.Grid((4,), power=1), eps=0)
        tensor(1.)
    """
    return match_sets(
        P,
        Q,
        cost,
        eps=eps,
        ordered=ordered,
        combine=combine,
        debias=debias,
        root=root,
        method=method,
        grad=grad,
        tol=tol,
        max_iter=max_iter,
        normalize=normalize,
        on_failure=on_failure,
    ).distance

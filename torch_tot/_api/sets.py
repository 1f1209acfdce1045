"""`set_distance`, `match_sets` and `distance`."""

from dataclasses import dataclass

from torch import Tensor

from .._backends.options import Options
from .._base.aliases import ArrayLike, Combine, Grad, Method, NanPolicy, OnFailure, Prices, Rho, Scalar
from .._base.summary import one_line
from .._base.tensors import in_dtype
from .._driver.sets.options import SetOptions
from .._ops.match import MATCH
from .arguments import finish
from .set_arguments import Given, GroundCost, read_sets


@dataclass(frozen=True, eq=False, repr=False)
class Matching:
    """The result of `match_sets` or `assign`.

    Attributes:
        distance: The set distance, or the total of an assignment, `batch`.
        order: `(*batch, l)`: `P[..., k, :]` goes with `Q[..., order[k], :]`. It is -1 without a partner.
        converged: Whether every solve that the distance rests on met `tol`, `batch`.
    """

    distance: Tensor
    order: Tensor
    converged: Tensor

    def __repr__(self) -> str:
        numbers = {"distance": self.distance, "matched": (self.order >= 0).sum(-1)}
        return one_line("Matching", f"{self.order.shape[-1]} members", numbers, self.converged)


def match_sets(
    P: ArrayLike | None,
    Q: ArrayLike | None,
    cost: GroundCost,
    *,
    eps: Scalar,
    rho: Rho = None,
    p_mask: ArrayLike | None = None,
    q_mask: ArrayLike | None = None,
    unmatched: Prices = None,
    pair_cost: ArrayLike | None = None,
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
) -> Matching:
    """`set_distance`, with the matching that attains it and the convergence status. The arguments are the same.

    Example:
        >>> import torch, torch_tot as tot
        >>> P = torch.eye(3)
        >>> tot.match_sets(P, P[[2, 0, 1]], tot.Grid((3,)), eps=0.1).order
        tensor([1, 2, 0])
    """
    given = Given(P, Q, cost, eps, rho, p_mask, q_mask, unmatched, pair_cost)
    options = Options(method, grad, tol, max_iter, normalize, on_failure, nan_policy)
    return compare(given, SetOptions(ordered, combine, debias, root), options)


def set_distance(
    P: ArrayLike | None,
    Q: ArrayLike | None,
    cost: GroundCost,
    *,
    eps: Scalar,
    rho: Rho = None,
    p_mask: ArrayLike | None = None,
    q_mask: ArrayLike | None = None,
    unmatched: Prices = None,
    pair_cost: ArrayLike | None = None,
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
) -> Tensor:
    """The Wasserstein distance between sets of histograms: the least total over the matchings of their members.

    A matched pair adds its `distance` and its `pair_cost`, and a member without a partner its price. That takes at most
    `l·m` two-marginal solves, most of them rough. ``combine="max"`` and ``"none"`` are one solve with all members as
    its marginals, or `l!` if not `ordered`.

    Args:
        P: Sets of `l` histograms on `n` bins, `(*batch, l, n)`. With `Points`, `None` is uniform.
        Q: The same, `(*batch, m, n')`. The batch axes of all arguments broadcast.
        cost: A ground cost `δ`: matrices `(*batch, n, n')`, a `Grid` or `Points`. With ``combine="none"``, the whole
            `2l`-way tensor.
        eps: The regularisation, in the cost's units. 0 is exact transport.
        rho: As in `solve`, for each pair of members.
        p_mask: Booleans `(*batch, l)`, `False` at padding, which is never read.
        q_mask: The same for `Q`.
        unmatched: The price of a member without a partner, or a pair `(for P, for Q)`: numbers, or tensors that
            broadcast to the masks. `inf` demands a partner, and `None` demands one for all.
        pair_cost: `(*batch, l, m)`, added to the distance of each pair. `inf` rules a pair out.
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
        nan_policy: As in `solve`. Padding is never read, so it spoils nothing.

    Example:
        >>> import torch, torch_tot as tot
        >>> P, Q = torch.eye(4)[[0, 3]], torch.eye(4)[[2, 0]]
        >>> tot.set_distance(P, Q, tot.Grid((4,), power=1), eps=0)
        tensor(1.)
    """
    given = Given(P, Q, cost, eps, rho, p_mask, q_mask, unmatched, pair_cost)
    options = Options(method, grad, tol, max_iter, normalize, on_failure, nan_policy)
    return compare(given, SetOptions(ordered, combine, debias, root), options).distance


def distance(
    p: ArrayLike | None,
    q: ArrayLike | None,
    cost: GroundCost,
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
) -> Tensor:
    """The Wasserstein distance between histograms `(*batch, n)` and `(*batch, n')`: `set_distance` on sets of one.

    Example:
        >>> import torch, torch_tot as tot
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 0.0]])
        >>> tot.distance(None, None, tot.Points(x, x + torch.tensor([0.0, 3.0])), eps=0.1, root=2)
        tensor(3.)
    """
    options = Options(method, grad, tol, max_iter, normalize, on_failure, nan_policy)
    return compare(
        Given(p, q, cost, eps, rho, are_single=True), SetOptions(True, "sum", debias, root), options
    ).distance


def compare(given: Given, definition: SetOptions, options: Options) -> Matching:
    """The one path behind the three functions and the two losses."""
    request, batch, slots, dtype = read_sets(given, definition)
    total, converged, order, *_ = MATCH(request.tensors, finish(request, options, dtype, batch))
    # The backward pass needs the order, so the user gets a copy.
    return Matching(in_dtype(_root(total, definition.root), dtype), order[..., :slots].clone(), converged)


def _root(distances: Tensor, root: float) -> Tensor:
    return distances if root == 1 else distances.sign() * distances.abs().masked_fill(distances == 0, 1).pow(1 / root)

"""`barycenter`."""

import torch
from torch import Tensor

from .._backends.options import Options
from .._base.aliases import ArrayLike, NanPolicy, OnFailure, Scalar
from .._base.checks import flag
from .._base.tensors import Shape, as_weights, broadcast_batch, floating_dtype, result_dtype, snapshot
from .._costs.grid import Grid
from .._costs.points import Points
from .._ops.barycenter import BARYCENTER
from .._ops.call import Request
from .arguments import add_cost, add_eps, add_weights, check_bins, device_of, finish, source_of, uniform
from .set_arguments import read_cost


def barycenter(
    histograms: ArrayLike,
    cost: Grid | Points | ArrayLike,
    *,
    eps: Scalar,
    weights: ArrayLike | None = None,
    debias: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    normalize: bool = False,
    on_failure: OnFailure = "warn",
    nan_policy: NanPolicy = "raise",
) -> Tensor:
    """The histogram `b`, `(*batch, n)`, that minimises `Σ_k weights_k·distance(b, histograms_k)`.

    It is differentiable once in the histograms, the weights, the cost and `eps`, in memory that does not grow with the
    iterations. An iteration takes `O(k·n²)` time, or `O(k·n·Σ shape)` on a `Grid`.

    Args:
        histograms: `k` histograms on the same `n` bins, `(*batch, k, n)`. The batch axes of all arguments broadcast.
        cost: Matrices `(*batch, n, n)` whose rows are the bins of `b`, a `Grid`, or `Points(x)`.
        eps: The regularisation, in the cost's units; positive. About the cost between neighbouring bins is quickest.
        weights: `(*batch, k)`, at least 0, and divided by their sum. `None` is uniform.
        debias: If false, minimise the weighted `entropic_value`, which blurs.
        tol: The mass by which each plan may miss its marginals, and `b` the conditions of a minimum. By default 1e-4
            in float32 and 1e-9 in float64. 0 runs `max_iter` iterations.
        max_iter: By default 5,000.
        normalize: Divide each histogram by its sum, whatever that is.
        on_failure: ``"warn"``, ``"raise"`` or ``"ignore"`` when `tol` is missed.
        nan_policy: As in `solve`.

    Example:
        >>> import torch, torch_tot as tot
        >>> tot.barycenter(torch.eye(5)[[0, 4]], tot.Grid(5), eps=0.5).round(decimals=2)
        tensor([0., 0., 1., 0., 0.])
    """
    flag(debias, "debias")
    options = Options(tol=tol, max_iter=max_iter, normalize=normalize, on_failure=on_failure, nan_policy=nan_policy)
    (cost_dtype, placed), request = source_of(cost), Request()
    device = device_of({"histograms": histograms, "cost": placed, "weights": weights})
    ground, members = read_cost(cost, device), as_weights(histograms, "histograms", device)
    if members.ndim < 2 or members.shape[-2] == 0 or members.shape[-1] == 0:
        raise ValueError(
            f"histograms has shape {tuple(members.shape)}; expected (*batch, k, n): k >= 1 histograms on n bins."
        )
    cost_batch, bins = _shape_of(ground)
    check_bins("histograms", members.shape, bins)
    shares = _read_weights(weights, members.shape[-2], device)
    batch = broadcast_batch({"histograms": members.shape[:-2], "cost": cost_batch, "weights": shares.shape[:-1]})
    add_cost(request, ground, 2)
    add_weights(request, [snapshot(members), shares], [2, 1], [histograms, weights])
    add_eps(request, eps)
    request.settings["definition"] = {"ordered": True, "combine": "sum", "debias": bool(debias)}
    dtype = result_dtype([floating_dtype(histograms), cost_dtype, floating_dtype(weights)])
    return BARYCENTER(request.tensors, finish(request, options, dtype, batch))[0]


def _shape_of(cost: Tensor | Grid | Points) -> tuple[Shape, int]:
    """The cost's batch shape and its number of bins."""
    if isinstance(cost, Points) and cost.y is not None and cost.y is not cost.x:
        raise ValueError("cost is Points(x, y), but a barycentre lies on its histograms' own bins. Pass Points(x).")
    if not isinstance(cost, Tensor):
        batch, sizes = cost._shape(2)
        return batch, sizes[0]
    if cost.ndim < 2 or cost.shape[-2] != cost.shape[-1]:
        raise ValueError(f"cost has shape {tuple(cost.shape)}; expected matrices (*batch, n, n), a Grid or Points.")
    return tuple(cost.shape[:-2]), cost.shape[-1]


def _read_weights(weights: ArrayLike | None, members: int, device: torch.device) -> Tensor:
    if weights is None:
        return uniform(members, device)
    tensor = as_weights(weights, "weights", device)
    if tensor.ndim == 0 or tensor.shape[-1] != members:
        raise ValueError(
            f"weights has shape {tuple(tensor.shape)}; expected (*batch, {members}), one for each histogram."
        )
    return snapshot(tensor)

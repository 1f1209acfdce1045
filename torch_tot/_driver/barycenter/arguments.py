"""From the arguments of `barycenter` to flat tensors, refusing what is malformed."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.limits import check_limit
from ..._base.opaque import opaque
from ..._base.tensors import (
    Shape,
    as_tensor,
    as_weights,
    batch_item,
    broadcast_batch,
    common_device,
    flatten_batch,
    floating_dtype,
    result_dtype,
    working_dtype,
)
from ..._costs.clouds import refuse_bad_points
from ..._costs.grid import Grid
from ..._costs.points import Points
from ..._problem.cost import Structured
from ..inputs import as_eps, check_bins, check_eps
from ..weights import Remedies, normalized, refuse_meta, slack

# In units of eps: what rounding may take off the cost of swapping two bins that coincide.
_ROUND_TRIP_SLACK = 0.1
# Up to this many cells, a grid's whole matrix is faster than a pass for each axis.
_FEW_CELLS = 100


class Arguments(NamedTuple):
    """Histograms `(batch, k, n)` and weights `(batch, k)` of sum 1, and for each axis a batch of square costs."""

    histograms: Tensor
    weights: Tensor
    costs: list[Tensor]
    eps: Tensor
    batch: Shape
    dtype: torch.dtype


def read_arguments(histograms: Any, cost: Any, eps: Any, weights: Any, normalize: bool) -> Arguments:
    """Check all but the numbers of the cost."""
    if check_eps(eps):
        raise ValueError("eps is 0, but barycenter needs eps > 0. Try about the cost between neighbouring bins.")
    if isinstance(cost, Structured) and not isinstance(cost, Grid | Points):
        raise TypeError(f"cost must be a tensor, a Grid or Points, not a {type(cost).__name__}. Pass cost.dense().")
    cost_dtype, placed = cost._source() if isinstance(cost, Structured) else (floating_dtype(cost), cost)
    device = common_device({"histograms": histograms, "cost": placed, "weights": weights})
    given_dtype, precise = floating_dtype(histograms), working_dtype(device)
    dtype = result_dtype([given_dtype, cost_dtype, floating_dtype(weights)])

    histograms = as_weights(histograms, "histograms", device)
    refuse_meta(histograms)
    if histograms.ndim < 2 or 0 in histograms.shape[-2:]:
        raise ValueError(
            f"histograms has shape {tuple(histograms.shape)}; expected (*batch, k, n): k >= 1 histograms on n bins."
        )
    members, bins = histograms.shape[-2:]
    cost = cost if isinstance(cost, Structured) else as_tensor(cost, "cost", device)
    cost_batch, cost_bins = _shape_of(cost)
    check_bins("histograms", histograms.shape, cost_bins)
    weights = None if weights is None else as_weights(weights, "weights", device)
    if weights is not None and weights.shape[-1:] != (members,):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}; expected (*batch, {members}), one for each histogram."
        )
    weights_batch = () if weights is None else weights.shape[:-1]
    batch = broadcast_batch({"histograms": histograms.shape[:-2], "cost": cost_batch, "weights": weights_batch})
    count = math.prod(batch)
    check_limit(
        "work_entries", count * members * bins, "This batch's histograms hold {} weights", "Use a smaller batch"
    )

    flat = flatten_batch(histograms.to(device, precise), batch, 2)
    flat = _read_histograms(flat, None if normalize else [slack(given_dtype)] * members, batch)
    if weights is None:
        weights = flat.new_full((count, members), 1 / members)
    else:
        weights = _read_weights(flatten_batch(weights.to(device, precise), batch, 1), batch)
    costs = _costs(cost, batch, bins, device, copies=1 if math.prod(cost_batch) == 1 else count)
    return Arguments(flat, weights, costs, as_eps(eps, device), batch, dtype)


def _shape_of(cost: Tensor | Structured) -> tuple[Shape, int]:
    """The cost's batch shape and its number of bins."""
    if isinstance(cost, Points) and cost.y is not None and cost.y is not cost.x:
        raise ValueError("cost is Points(x, y), but a barycentre lies on its histograms' own bins. Pass Points(x).")
    if isinstance(cost, Structured):
        batch, sizes = cost._shape(2)
        return batch, sizes[0] or 0
    if cost.ndim < 2 or cost.shape[-2] != cost.shape[-1]:
        raise ValueError(f"cost has shape {tuple(cost.shape)}; expected matrices (*batch, n, n), a Grid or Points.")
    return tuple(cost.shape[:-2]), cost.shape[-1]


def _read_histograms(raw: Tensor, slacks: list[float] | None, batch: Shape) -> Tensor:
    remedies = Remedies(if_unnormalized="Pass normalize=True to accept counts.")
    return normalized(raw, slacks, lambda item, member: f"histograms[{member}]{batch_item(item, batch)}", remedies)


def _read_weights(weights: Tensor, batch: Shape) -> Tensor:
    def check(plain: Tensor) -> list[Tensor]:
        peaks = plain.amax(-1, keepdim=True)
        for item in (~((plain.amin(-1) >= 0) & (peaks[:, 0] > 0) & (peaks[:, 0] < math.inf))).nonzero()[:1, 0].tolist():
            raise ValueError(f"weights{batch_item(item, batch)} {_fault(plain[item])}")
        return [peaks]

    scaled = weights / opaque(check, weights.detach())[0]
    return scaled / scaled.sum(-1, keepdim=True)


def _fault(weights: Tensor) -> str:
    for kind, is_bad in (("NaN", weights.isnan()), ("infinite", weights.isinf()), ("negative", weights < 0)):
        if is_bad.any():
            return (
                f"has an entry that is {kind}, for histogram {int(is_bad.nonzero()[0])}; expected finite numbers >= 0."
            )
    return "are all 0; expected at least one positive weight."


def _costs(cost: Tensor | Structured, batch: Shape, bins: int, device: torch.device, copies: int) -> list[Tensor]:
    def check_size(entries: int) -> None:
        remedy = "Use fewer bins, one cost for the whole batch, or a Grid with short axes"
        check_limit("work_entries", entries, "A barycentre writes out its cost, which here has {} entries", remedy)

    if not isinstance(cost, Grid):
        check_size(copies * bins**2)
    else:
        check_size(sum(size**2 for size in cost.shape))
    if isinstance(cost, Tensor):
        return [flatten_batch(cost.to(device), batch, 2, share=True)]
    bound = cost._bind(batch, (bins, bins), device)
    if isinstance(cost, Points):
        opaque(partial(_check_points, batch), bound.tensors[0].detach())
    if bins <= _FEW_CELLS or (profiles := bound.grid_profiles()) is None:
        return [bound.dense()]
    cells = [torch.arange(len(profile), device=device) for profile in profiles]
    return [profile[(own[:, None] - own).abs_()][None] for profile, own in zip(profiles, cells)]


def _check_points(batch: Shape, points: Tensor) -> list[Tensor]:
    refuse_bad_points(points, lambda item: f"x{batch_item(item, batch) if len(points) > 1 else ''}")
    return [points.new_zeros(len(points))]


def check_round_trips(logits: Tensor, batch: Shape) -> None:
    """Refuse levelled logits on which a debiased distance is negative between some two bins."""
    if float(logits.max()) > _ROUND_TRIP_SLACK / 2:
        for item, row, column in (logits + logits.mT > _ROUND_TRIP_SLACK).nonzero()[:1].tolist():
            raise ValueError(
                f"cost{batch_item(item, batch) if len(logits) > 1 else ''} makes swapping bins {row} and {column} "
                "cheaper than leaving them in place, so the debiased distance is not least between equal histograms "
                "and has many local minima. Use a cost that is least on its diagonal, or debias=False."
            )


def check_cost(cost: Tensor, batch: Shape, debias: bool) -> None:
    """Refuse plain matrices whose numbers define no barycentre."""
    if math.isfinite(cost.sum()):
        return
    is_diagonal = torch.eye(cost.shape[-1], dtype=torch.bool, device=cost.device)
    faults = [
        (cost.isnan(), "NaN", "expected a number or +inf"),
        (cost == -math.inf, "-inf", "expected a number or +inf"),
        (
            (cost == math.inf) & is_diagonal & debias,
            "+inf on its diagonal",
            "debias=True needs a histogram to be free to stay where it is. Use a finite diagonal, or debias=False",
        ),
    ]
    for is_bad, what, remedy in faults:
        for item, row, column in is_bad.nonzero()[:1].tolist():
            place = batch_item(item, batch) if len(cost) > 1 else ""
            raise ValueError(f"cost{place} has {what} at ({row}, {column}); {remedy}.")

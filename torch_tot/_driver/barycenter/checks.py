"""Checking the numbers of a barycentre, and writing out its cost."""

import math

import torch
from torch import Tensor

from ..._base.limits import check_limit
from ..._base.tensors import (
    Shape,
    batch_item,
)
from ..._costs.extents import refuse_bad_points
from ..._costs.grid import Grid
from ..._costs.points import Points
from ..._problem.cost import Structured
from ..weights import Remedies, normalized

# In units of eps: what rounding may take off the cost of swapping two bins that coincide.
_ROUND_TRIP_SLACK = 0.1
# Up to this many cells, a grid's whole matrix is faster than a pass for each axis.
_FEW_CELLS = 100


def checked_histograms(raw: Tensor, slack: float | None, batch: Shape) -> Tensor:
    """Histograms `(batch, k, n)`, divided by their sums."""
    slacks = None if slack is None else [slack] * raw.shape[1]
    remedies = Remedies(if_unnormalized="Pass normalize=True to accept counts.")
    return normalized(raw, slacks, lambda item, member: f"histograms[{member}]{batch_item(item, batch)}", remedies)


def checked_weights(weights: Tensor, batch: Shape) -> Tensor:
    """Weights `(batch, k)`, divided by their sums."""
    peaks = weights.amax(-1, keepdim=True)
    for item in (~((weights.amin(-1) >= 0) & (peaks[:, 0] > 0) & (peaks[:, 0] < math.inf))).nonzero()[:1, 0].tolist():
        raise ValueError(f"weights{batch_item(item, batch)} {_fault(weights[item])}")
    scaled = weights / peaks
    return scaled / scaled.sum(-1, keepdim=True)


def _fault(weights: Tensor) -> str:
    for kind, is_bad in (("NaN", weights.isnan()), ("infinite", weights.isinf()), ("negative", weights < 0)):
        if is_bad.any():
            return (
                f"has an entry that is {kind}, for histogram {int(is_bad.nonzero()[0])}; expected finite numbers >= 0."
            )
    return "are all 0; expected at least one positive weight."


def axis_costs(cost: Tensor | Structured, count: int, bins: int, device: torch.device, batch: Shape) -> list[Tensor]:
    """For each axis of a grid, or for the only one of any other cost, a batch of square matrices."""
    if isinstance(cost, Grid):
        entries = sum(size**2 for size in cost.shape)
    else:
        entries = cost.numel() if isinstance(cost, Tensor) else math.prod(cost._shape(2)[0]) * bins**2
    remedy = "Use fewer bins, one cost for the whole batch, or a Grid with short axes"
    check_limit("work_entries", entries, "A barycentre writes out its cost, which here has {} entries", remedy)
    if isinstance(cost, Tensor):
        return [cost]
    bound = cost._bind((count,), (bins, bins), device)
    if isinstance(cost, Points):
        points = bound.tensors[0]
        refuse_bad_points(points, lambda item: f"x{batch_item(item, batch) if len(points) > 1 else ''}")
        # The barycentre may put mass on any point.
        cost._prepare(points.new_ones(1, 2, bins), batch if len(points) > 1 else (), None)
    if bins <= _FEW_CELLS or (profiles := bound.grid_profiles()) is None:
        return [bound.dense()]
    cells = [torch.arange(len(profile), device=device) for profile in profiles]
    return [profile[(own[:, None] - own).abs_()][None] for profile, own in zip(profiles, cells)]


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

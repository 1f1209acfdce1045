"""The step before every solve: refuse bad numbers, measure the cost, and take out what would cost digits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import Index, Shape, along, batch_item, per_item, take, to_device, to_host, unpack
from .cost import Cost, Interval
from .problem import Problem

# A cost whose range is at most this many times eps needs no closer look, whatever its empty bins hold.
_NARROW = 1e4
# A cost within this many times eps of zero loses no digits of its plan by staying where it is.
_NEAR = 8.0
# Past the first multiple of eps in range, slices that lie wholly beyond the second are moved to zero one by one.
_WIDE, _FAR_SLICE = 1e5, 1e3
# NumPy reads up to so many entries sooner than PyTorch has launched its operation.
_FEW_ENTRIES = 2**14


class CostBounds(NamedTuple):
    """What the solvers know of each problem's cost, over the bins that have mass. All may share one row.

    Attributes:
        offset: The constant that was taken out of the cost.
        cost_min: A lower bound on what is left.
        cost_range: A bound on the finite range of each of its tensors.
        finite_max: An upper bound on what is left, if some tuple is forbidden; infinite if none is.
        shifts: What was taken out of the slice through each bin, packed; without entries if nothing can have been.
    """

    offset: Tensor
    cost_min: Tensor
    cost_range: Tensor
    finite_max: Tensor
    shifts: Tensor

    def take(self, index: Index) -> "CostBounds":
        """Some items of the batch."""
        return CostBounds(*(take(field, index) for field in self))

    def for_each(self, count: int) -> "CostBounds":
        """With a row for each of so many problems."""
        return self if len(self.offset) == count else CostBounds(*(t.expand(count, *t.shape[1:]) for t in self))

    def removed(self, weights: Tensor) -> Tensor:
        """What any plan with these marginals would have paid for all that was taken out."""
        return self.offset + paid_for(self.shifts, weights) if self.shifts.numel() else self.offset.expand(len(weights))

    def may_have_moved(self) -> bool:
        """False if nothing was taken out. This wait for a device saves the backward pass from centring again."""
        return bool(self.shifts.numel()) or any(self.offset.tolist())

    def may_forbid(self) -> bool:
        """False if no tuple is forbidden."""
        return min(self.finite_max.tolist()) < math.inf


class Centred(NamedTuple):
    """A problem whose cost has been checked and moved near zero, and the bounds of that cost."""

    problem: Problem
    bounds: CostBounds


def paid_for(shifts: Tensor, weights: Tensor) -> Tensor:
    """`⟨shifts, weights⟩`, taken around the means so that its slope in the weights does not overflow."""
    means = (shifts * weights.detach()).sum(-1, keepdim=True)
    return means.sum((1, 2)) + ((shifts - means) * (weights - weights.detach())).sum((1, 2))


def center_cost(problem: Problem, batch: Shape = (), *, levels_slices: bool = False) -> Centred:
    """Refuse NaN and `-inf`, measure the cost, and move it near zero inside the graph. `batch` is for messages."""
    if not problem.cost.is_additive:
        return Centred(problem, _bounded(batch, problem.detach()))
    if (ordinary := bounds_if_plain(problem)) is not None:
        return Centred(problem, ordinary)
    problem = replace(problem, cost=problem.cost.movable(problem.weights.detach(), problem.eps.detach()))
    count = len(problem.cost.tensors)
    # Only the cost goes in with its graph, so that the moved cost needs a gradient only if the cost does.
    # A constant on one slice does change the plan of a penalised marginal.
    outputs = Problem(problem.cost, problem.weights.detach(), problem.eps.detach()).apply(
        partial(_centre, batch, levels_slices and problem.rho is None and problem.cost.is_whole),
        rule=lambda inputs, grad_output, needs: (None, None, *grad_output[:count]),
    )
    moved = replace(problem, cost=problem.cost.with_tensors(outputs[:count]))
    return Centred(moved, CostBounds(*(field.detach() for field in outputs[count:])))


def within(bounds: Interval, count: int) -> CostBounds:
    """The bounds of `count` problems whose costs are finite, within these bounds, and left where they are."""
    low, cost_range = bounds.low.expand(count), (bounds.high - bounds.low).expand(count)
    return CostBounds(
        torch.zeros_like(low), low, cost_range, torch.full_like(low, math.inf), low.new_empty((count, 0, 0))
    )


def _bounded(batch: Shape, problem: Problem) -> CostBounds:
    return within(problem.cost.bounds(problem.weights, partial(batch_item, batch=batch)), len(problem))


def bounds_if_plain(problem: Problem) -> CostBounds | None:
    """The bounds of finite, narrow tensors that lie near zero, in a few operations. `None` for any other cost."""
    tensors = problem.cost.tensors
    if not problem.cost.is_whole:
        return None
    # A device would be waited for once for each tensor, and the padding of clouds may lie anywhere.
    if len(tensors) > 1 and (len(problem.cost.sizes) == 2 or not tensors[0].is_cpu or problem.has_empty_bins()):
        return None
    least_eps = min(problem.eps.tolist())
    # The exact solvers cope with any range.
    widest, near = _NARROW * least_eps if least_eps else 1e300, _NEAR * least_eps
    fields = np.zeros((4, len(problem)))
    fields[3] = math.inf
    for lows, highs in map(_extremes, tensors):
        if not math.isfinite(highs.max()) or not math.isfinite(lows.min()):
            return None
        # Halves, since the whole range of a cost may overflow.
        halves = highs / 2 - lows / 2
        if halves.max() > widest / 2 or (np.maximum(lows, -highs) > np.maximum(spreads := 2 * halves, near)).any():
            return None
        fields[1] += lows
        np.maximum(fields[2], spreads, out=fields[2])
    if problem.weights.is_cpu and problem.weights.dtype == torch.float64:
        return CostBounds._make(map(torch.from_numpy, [*fields, np.empty((len(fields[0]), 0, 0))]))
    measured = to_device(fields, problem.weights)
    return CostBounds._make([*measured.unbind(), measured.new_empty((len(problem), 0, 0))])


def _extremes(tensor: Tensor) -> np.ndarray:
    """The least and the greatest entry of each item."""
    if tensor.is_cpu and tensor.numel() <= _FEW_ENTRIES:
        rows = tensor.numpy(force=True).reshape(tensor.shape[0], -1)
        return np.array([rows.min(1), rows.max(1)], np.float64)
    entries = tensor.detach()
    extremes = entries.aminmax() if len(entries) == 1 else (entries.flatten(1).amin(1), entries.flatten(1).amax(1))
    return to_host(torch.stack(extremes).view(2, -1))


def _centre(batch: Shape, levels_slices: bool, problem: Problem) -> list[Tensor]:
    moved, found = _measure(problem, batch)
    if levels_slices and ((found.cost_range > _WIDE * problem.eps) & (problem.eps > 0)).any():
        levelled, shifts = _level_slices(moved)
        if shifts.any():
            moved, again = _measure(levelled, batch)
            found = again._replace(offset=found.offset + again.offset, shifts=shifts)
    return [*(tensor.detach() for tensor in moved.cost.tensors), *found]


def _measure(problem: Problem, batch: Shape) -> tuple[Problem, CostBounds]:
    cost, weights = problem.cost, problem.weights
    supports = _supports(problem)
    lows = torch.stack([t.flatten(1).amin(1).expand(len(weights)) for t in cost.tensors]).to(weights.dtype)
    highs = torch.stack([t.flatten(1).amax(1).expand(len(weights)) for t in cost.tensors]).to(weights.dtype)
    finite = math.isfinite((highs - lows).amax())
    if not finite:
        _refuse_bad_numbers(cost, lows, batch)
    if not cost.is_whole:
        lows, highs = -cost.greatest(-lows), cost.greatest(highs)
        finite = math.isfinite((highs - lows).amax())
    forbids = highs.isinf().any(0)
    if supports is not None or not finite:
        for k, tensor in enumerate(cost.tensors):
            lows[k], highs[k] = _live_range(cost, tensor, cost.scopes[k], supports, kept=())
    spreads = highs - lows
    # Between two numbers within a factor of 2, a difference is exact.
    offsets = lows.masked_fill(lows.maximum(-highs) <= spreads, 0)
    if offsets.any():
        moved = [t - per_item(o[: len(t)], t).to(t.dtype) if o.any() else t for t, o in zip(cost.tensors, offsets)]
        problem = replace(problem, cost=cost.with_tensors(moved))
    finite_max = (highs - offsets).sum(0).masked_fill_(~forbids, math.inf)
    shifts = weights.new_empty((len(weights), 0, 0))
    return problem, CostBounds(offsets.sum(0), (lows - offsets).sum(0), spreads.amax(0), finite_max, shifts)


def _level_slices(problem: Problem) -> tuple[Problem, Tensor]:
    """A constant on one slice changes no plan, but a potential that held it would have no digits left for the rest."""
    cost, supports = problem.cost, _supports(problem)
    shifts, tensors = torch.zeros_like(problem.weights), list(cost.tensors)
    # Twice over, since a far slice may show as one only after another that crosses it has been moved.
    for k, scope in [*enumerate(cost.scopes)] * 2:
        for position, axes in enumerate(scope):
            if len(axes) == 1:
                low, high = _live_range(cost, tensors[k], scope, supports, kept=(position,))
                nearest = (low.clamp(min=0) + high.clamp(max=0)).to(shifts.dtype)
                nearest.masked_fill_(nearest.abs() <= _FAR_SLICE * problem.eps.max(), 0)
                if nearest.any():
                    tensors[k] = tensors[k] - along(nearest, position, len(scope))
                    shifts[:, axes[0], : nearest.shape[1]] += nearest
    return replace(problem, cost=cost.with_tensors(tensors)), shifts


def _supports(problem: Problem) -> list[Tensor] | None:
    return problem.cost.own_bins(unpack(problem.weights > 0, problem.cost.sizes)) if problem.has_empty_bins() else None


def _refuse_bad_numbers(cost: Cost, lows: Tensor, batch: Shape) -> None:
    bad = (~(lows > -math.inf)).nonzero()
    if len(bad):
        tensor, item = bad[0].tolist()
        place = batch_item(item, batch) if len(cost.tensors[tensor]) == lows.shape[1] else ""
        raise ValueError(
            f"{cost.name(tensor)} has {'NaN' if lows[tensor, item].isnan() else '-inf'}{place}; "
            "expected finite numbers, or +inf to forbid a tuple."
        )


def _live_range(
    cost: Cost, tensor: Tensor, scope: Sequence[tuple[int, ...]], supports: list[Tensor] | None, kept: Shape
) -> tuple[Tensor, Tensor]:
    """The least and greatest finite entry between bins with mass, so that padding may cost anything; 0 if none is."""
    live = tensor.nan_to_num(posinf=-math.inf, neginf=-math.inf)
    for position, axes in enumerate(scope):
        if supports is not None and axes:
            support = reduce(torch.logical_or, [supports[axis] for axis in axes])
            support = support.any(0, keepdim=True) if len(tensor) == 1 else support
            live.masked_fill_(along(~support, position, len(scope)), -math.inf)
    others = [1 + position for position in range(len(scope)) if position not in kept]
    high = cost.greatest(live.amax(others) if others else live.clone())
    live.nan_to_num_(neginf=math.inf)
    low = -cost.greatest(-(live.amin(others) if others else live))
    return low.nan_to_num(posinf=0), high.nan_to_num(neginf=0)

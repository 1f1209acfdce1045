"""The step before every solve: refuse bad numbers, measure the cost, and take out what would cost digits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import array_if_small
from .._base.tensors import Shape, along, batch_item, per_item, take, to_host, unpack
from .cost import Cost, Interval
from .problem import Problem

# A cost whose range is at most this many times eps needs no closer look, whatever its empty bins hold.
_NARROW = 1e4
# A cost within this many times eps of zero loses no digits of its plan by staying where it is.
_NEAR = 8.0
# Past the first multiple of eps in range, slices that lie wholly beyond the second are moved to zero one by one.
WIDE, _FAR_SLICE = 1e5, 1e3


class CostBounds(NamedTuple):
    """What the solvers know of each problem's cost, over the bins that have mass. All may share one row.

    Attributes:
        offset: The constant that was taken out of the cost. It is on the host, like the next three.
        cost_min: A lower bound on what is left.
        cost_range: A bound on the finite range of each of its tensors.
        finite_max: An upper bound on what is left, if some tuple is forbidden; infinite if none is.
        shifts: What was taken out of the slice through each bin, packed, if anything was.
        may_forbid: False if no tuple is forbidden.
    """

    offset: np.ndarray
    cost_min: np.ndarray
    cost_range: np.ndarray
    finite_max: np.ndarray
    shifts: Tensor | None = None
    may_forbid: bool = False

    def take(self, index: np.ndarray | slice) -> "CostBounds":
        """Some items of the batch."""
        return self._with_rows(lambda field: take(field, index))

    def for_each(self, count: int) -> "CostBounds":
        """With a row for each of so many problems."""
        return self if len(self.offset) == count else self._with_rows(lambda field: field[np.zeros(count, np.int64)])

    def _with_rows(self, rows_of: Callable[[Any], Any]) -> "CostBounds":
        offset, cost_min, cost_range, finite_max = map(rows_of, self[:4])
        shifts = None if self.shifts is None else rows_of(self.shifts)
        return CostBounds(offset, cost_min, cost_range, finite_max, shifts, self.may_forbid)

    def removed(self, weights: Tensor) -> np.ndarray | None:
        """What any plan with these marginals would have paid for all that was taken out; `None` if nothing was."""
        if self.shifts is not None:
            return self.offset + to_host(paid_for(self.shifts, weights.detach()))
        return self.offset + np.zeros(weights.shape[0]) if np.count_nonzero(self.offset) else None


class _Measures(NamedTuple):
    """The fields of `CostBounds`, while they are still tensors. `shifts` may have no entries."""

    offset: Tensor
    cost_min: Tensor
    cost_range: Tensor
    finite_max: Tensor
    shifts: Tensor

    def as_bounds(self) -> CostBounds:
        offset, cost_min, cost_range, finite_max = to_host(torch.stack(self[:4]))
        shifts = self.shifts.detach() if self.shifts.numel() else None
        return CostBounds(offset, cost_min, cost_range, finite_max, shifts, bool(finite_max.min() < math.inf))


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
    return Centred(moved, _Measures(*outputs[count:]).as_bounds())


def within(bounds: Interval, count: int) -> CostBounds:
    """The bounds of `count` problems whose costs are finite, within these bounds, and left where they are."""
    low, high = to_host(torch.stack(bounds)) + np.zeros(count)
    return CostBounds(np.zeros(count), low, high - low, np.full(count, math.inf))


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
    offset, cost_min, cost_range = np.zeros((3, problem.weights.shape[0]))
    for lows, highs in map(_extremes, tensors):
        with np.errstate(all="ignore"):
            spreads = highs - lows
        if not ((spreads <= widest) & (np.maximum(lows, -highs) <= np.maximum(spreads, near))).all():
            return None
        cost_min, cost_range = cost_min + lows, np.maximum(cost_range, spreads)
    return CostBounds(offset, cost_min, cost_range, offset + math.inf)


def _extremes(tensor: Tensor) -> np.ndarray:
    """The least and the greatest entry of each item."""
    entries = array_if_small(tensor.detach() if tensor.requires_grad else tensor)
    if isinstance(entries, np.ndarray):
        rows = entries.reshape(len(entries), -1)
        return np.array([rows.min(1), rows.max(1)], np.float64)
    extremes = entries.aminmax() if len(entries) == 1 else (entries.flatten(1).amin(1), entries.flatten(1).amax(1))
    return to_host(torch.stack(extremes).view(2, -1))


def _centre(batch: Shape, levels_slices: bool, problem: Problem) -> list[Tensor]:
    moved, found = _measure(problem, batch)
    if levels_slices and ((found.cost_range > WIDE * problem.eps) & (problem.eps > 0)).any():
        levelled, shifts = _level_slices(moved)
        if shifts.any():
            moved, again = _measure(levelled, batch)
            found = again._replace(offset=found.offset + again.offset, shifts=shifts)
    return [*(tensor.detach() for tensor in moved.cost.tensors), *found]


def _measure(problem: Problem, batch: Shape) -> tuple[Problem, _Measures]:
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
    return problem, _Measures(offsets.sum(0), (lows - offsets).sum(0), spreads.amax(0), finite_max, shifts)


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

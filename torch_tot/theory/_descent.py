"""Minimising a convex function over a subspace by damped Newton steps, for a batch of points at once."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.recompute import pull_back
from .._base.tensors import Shape, batch_item

# Newton converges quadratically near the minimum, and crosses an exponential wall at one unit a step.
_NEWTON_STEPS = 200
# A step may be this many times longer than the point, and is halved at most until it is lost in the point's rounding.
_REACH, _HALVINGS = 1e3, 64
# The share of the first-order decrease that a step must achieve.
_ARMIJO = 1e-4
# A slope within this many roundings of the point times the curvature cannot be told from zero.
_NOISE = 4


@dataclass(frozen=True)
class Objective:
    """The user's function, on flat batches of points `(batch, m)`."""

    function: Callable[[Tensor], Tensor]
    batch: Shape

    def __call__(self, points: Tensor) -> Tensor:
        values = self.function(points.reshape(*self.batch, points.shape[1]))
        if not isinstance(values, Tensor):
            raise TypeError(f"function returned {type(values).__name__}; expected a tensor that autograd can follow.")
        if values.shape != self.batch:
            raise ValueError(
                f"function returned shape {tuple(values.shape)}; expected a value per point, {self.batch}."
            )
        return values.reshape(len(points))

    def slope(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the gradients."""
        with torch.enable_grad():
            values, gradients = self._differentiate(points.detach().requires_grad_(), again=False)
        return values.detach(), gradients

    def curvature(self, points: Tensor, bases: Tensor) -> Tensor:
        """The Hessians in the coordinates of `bases` `(batch, m, k)`."""
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            gradients = self._differentiate(points, again=True)[1]
            columns = [pull_back([gradients], [column], [points], retain_graph=True)[0] for column in bases.unbind(2)]
        return bases.mT @ torch.stack(columns, 2)

    def _differentiate(self, points: Tensor, *, again: bool) -> tuple[Tensor, Tensor]:
        values = self(points)
        found = (
            torch.autograd.grad(values.sum(), points, create_graph=again, allow_unused=True)
            if values.requires_grad
            else [None]
        )
        if found[0] is None:
            raise ValueError("function does not depend on its argument under autograd; write it with torch operations.")
        return values, found[0]


def minimize_over(objective: Objective, points: Tensor, bases: Tensor, active: Tensor, stop: float) -> Tensor:
    """Move the `active` points along their `bases` until the slope there is under `stop`, or lost in rounding."""
    spacing = torch.finfo(points.dtype).eps
    values, gradients = objective.slope(points)
    for _ in range(_NEWTON_STEPS):
        slopes = (gradients[:, None] @ bases)[:, 0]
        active = active & (slopes.norm(dim=1) > stop)
        if not active.any():
            break
        # A cusp in the second derivative, as of |x|**1.5 at 0, is left to the line search.
        hessians = objective.curvature(points, bases).nan_to_num(0, 0, 0)
        # On the CPU, since Apple's MPS lacks the decomposition.
        curvatures, axes = (part.to(points.device) for part in torch.linalg.eigh(hessians.cpu()))
        steepest, length = curvatures.abs().amax(1), points.norm(dim=1)
        concave = active & (curvatures[:, 0] < -(spacing**0.5) * steepest)
        if concave.any():
            item = int(concave.nonzero()[0])
            raise ValueError(
                f"function is not convex{batch_item(item, objective.batch)}: its Hessian has the eigenvalue "
                f"{curvatures[item, 0]:.3g} on a subspace. Expected a strictly convex function."
            )
        along_axes = (slopes[:, None] @ axes)[:, 0]
        least = (along_axes.abs() / (_REACH * (1 + length[:, None]))).maximum(spacing * steepest[:, None])
        step = -(bases @ axes @ (along_axes / curvatures.maximum(least)).nan_to_num(0)[..., None])[..., 0]
        moved, values, gradients = _line_search(objective, points, values, gradients, step, active)
        active = active & (moved != points).any(1) & (slopes.norm(dim=1) > _NOISE * spacing * steepest * length)
        points = moved
    return points


def _line_search(
    objective: Objective, points: Tensor, values: Tensor, gradients: Tensor, step: Tensor, pending: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The points after the longest of `step`, `step/2`, ... that descends, with their values and gradients."""
    for _ in range(_HALVINGS):
        trial = torch.where(pending[:, None], points + step, points)
        reached, slopes = objective.slope(trial)
        before, after = (gradients * step).sum(1), (slopes * step).sum(1)
        # Near the minimum the values drown in rounding, but the slopes at both ends still measure the decrease.
        level = reached <= values + _NOISE * torch.finfo(values.dtype).eps * values.abs()
        descends = (
            (reached <= values + _ARMIJO * before) & (reached < values) | (after <= 0) | level & (after < -before / 2)
        )
        taken = pending & descends & reached.isfinite() & slopes.isfinite().all(1)
        points, gradients = torch.where(taken[:, None], trial, points), torch.where(taken[:, None], slopes, gradients)
        values, pending, step = torch.where(taken, reached, values), pending & ~taken, step / 2
        if not pending.any():
            break
    return points, values, gradients

"""Unequal mass. The best plan is a multiple of the best plan of mass 1 between the normalised weights.

So the solvers see only that one, and the multiple and the value follow from its value in closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base.tensors import pack, per_item, to_host
from .centering import CostBounds, center_cost
from .problem import Problem
from .reweighting import expm1
from .unreachable import unreachable_bins

# A histogram's sum may miss 1 by this share, and constrained marginals may differ in mass by it.
SLACK = 1e-3
# Lighter shares of a histogram count as empty: products of a few such weights underflow, and no tolerance sees them.
LIGHTEST = {torch.float32: 1e-15, torch.float64: 1e-100}
# A plan of more mass counts as overflowing, since the slopes of its outputs in an empty bin's weight would.
HEAVIEST = 1e200


class Scaled(NamedTuple):
    """A problem's value, and its plan's mass outside the graph."""

    value: Tensor
    mass: Tensor


@dataclass(frozen=True)
class Masses:
    """Per problem and marginal, `(batch, d)`.

    Attributes:
        given: The mass of the weights.
        usable: The same without the bins that no tuple can reach; 1 in a problem without mass.
        has_zero_mass: `(batch,)`: whether some marginal has no usable mass, which makes the plan 0.
        eps: `(batch or 1,)`, and `rho` `(batch or 1, d)`.
        kept: Packed like the weights: 1 at the bins that count as usable, empty ones included; `None` if all do.
    """

    given: Tensor
    usable: Tensor
    has_zero_mass: Tensor
    eps: Tensor
    rho: Tensor
    kept: Tensor | None = None

    @property
    def is_ordinary(self) -> bool:
        """Whether it is known that all mass is usable, every plan has some and no marginal is a constraint."""
        return self.kept is None

    @cached_property
    def is_hard(self) -> Tensor:
        """Which marginals are constraints."""
        return self.rho == math.inf

    @property
    def prices(self) -> Tensor:
        """`rho`, with 0 for the constraints."""
        return self.rho if self.is_ordinary else self.rho.masked_fill(self.is_hard, 0)

    def log_mass(self, unit_value: Tensor) -> Tensor:
        """The logarithm of the plan's mass, given the value of the problem of mass 1. Only where there is mass."""
        return self._log_mass(unit_value, self.usable.log(), self.prices)

    def mass(self, unit_value: Tensor) -> Tensor:
        """The plan's mass."""
        return self._unless_void(self.log_mass(unit_value), -math.inf).exp()

    def value(self, unit_value: Tensor) -> Tensor:
        """The value. It rises with `unit_value`, so it turns a lower bound into a lower bound."""
        return self.scaled(unit_value).value

    def scaled(self, unit_value: Tensor) -> Scaled:
        """`value` and `mass` together. The mass of a problem without mass means nothing here."""
        logs, prices = self.usable.log(), self.prices
        log_mass = self._unless_void(self._log_mass(unit_value, logs, prices), 0)
        mass, excess = log_mass.exp(), log_mass[:, None] - logs
        divergences = self.divergences(excess)
        moved = mass * unit_value.addcmul(self.eps, log_mass - logs.sum(1) - 1)
        value = self._unless_void(moved, 0).addcmul(self.eps, self.given.prod(1)) + (prices * divergences).sum(1)
        return Scaled(value.masked_fill((mass > HEAVIEST) & ~value.isfinite(), -math.inf), mass.detach())

    def divergences(self, excess: Tensor) -> Tensor:
        """The part of each marginal's KL term that is due to its mass, which is `exp(excess)` times the usable one."""
        divergences = self.usable * (excess * excess.exp() - expm1(excess))
        if self.is_ordinary:
            return divergences
        return torch.where(self.has_zero_mass[:, None], self.given, divergences + (self.given - self.usable))

    def error(self, scaled: Scaled, unit_error: Tensor, largest: float) -> Tensor:
        """The marginal error as a share of the largest mass; infinite if the mass or the value is past `largest`."""
        errors = unit_error * (scaled.mass / self.given.detach().amax(1)).clamp(max=1)
        fits = (scaled.value.detach().abs() <= largest) & (scaled.mass <= min(largest, HEAVIEST))
        return self._unless_void(errors.nan_to_num(math.inf, math.inf), 0).where(fits, math.inf)

    def _log_mass(self, unit_value: Tensor, logs: Tensor, prices: Tensor) -> Tensor:
        # Around a mean, so that a huge rho multiplies only differences.
        mean = logs.detach().mean(1)
        free = ((prices * (logs - mean[:, None])).sum(1) - unit_value).addcmul(self.eps, logs.sum(1) - mean)
        found = mean.addcdiv(free, self.eps + prices.sum(1))
        if self.is_ordinary:
            return found
        hard = self.is_hard.sum(1)
        return torch.where(hard > 0, (logs * self.is_hard).sum(1) / hard.clamp(min=1), found)

    def _unless_void(self, values: Tensor, filler: float) -> Tensor:
        return values if self.is_ordinary else values.masked_fill(self.has_zero_mass, filler)


_Bounds = TypeVar("_Bounds", CostBounds, None)


class Split(NamedTuple, Generic[_Bounds]):
    """The problem of mass 1, the bounds of its cost, and the masses."""

    problem: Problem
    bounds: _Bounds
    masses: Masses


def split_masses(problem: Problem, bounds: _Bounds, name: Callable[[int, int], str]) -> Split[_Bounds]:
    """Of a centred problem whose weights have any mass.

    Without `bounds`, it forbids nothing. `name(item, axis)` is for messages.
    """
    assert problem.rho is not None
    given, may_forbid = problem.weights.sum(-1), bounds is not None and bounds.may_forbid()
    if not may_forbid and _is_ordinary(problem.weights.detach(), given.detach(), problem.rho.detach()):
        has_zero_mass = given.new_zeros(len(given), dtype=torch.bool)
        unit = replace(problem, weights=problem.weights / given[..., None], rho=problem.rho.expand_as(given))
        return Split(unit, bounds, Masses(given, given, has_zero_mass, problem.eps, problem.rho))
    kept, stand_in, has_zero_mass = _usable_bins(may_forbid, name, problem.detach())
    weights = problem.weights * kept + stand_in
    usable = weights.sum(-1)
    unit = replace(
        problem, weights=weights / usable[..., None], rho=torch.where(has_zero_mass[:, None], 0, problem.rho)
    )
    if bounds is not None and stand_in.shape[1] > 1:
        # A stand-in occupies bins that centring left out. The cost stays where centring moved it.
        _, again = center_cost(unit.detach())
        bounds = bounds.for_each(len(unit))._replace(
            cost_min=again.cost_min + again.offset,
            cost_range=again.cost_range,
            finite_max=again.finite_max + again.offset,
        )
    return Split(unit, bounds, Masses(given, usable, has_zero_mass, problem.eps, problem.rho, kept))


def _is_ordinary(weights: Tensor, totals: Tensor, rho: Tensor) -> bool:
    lightest = torch.threshold(weights, 0, math.inf).amin(-1)
    least, sums, prices = to_host(torch.stack([lightest, totals, rho.expand_as(totals)]))
    return bool(((least >= LIGHTEST[weights.dtype] * sums) & (sums > 0) & (prices < math.inf)).all())


def _usable_bins(may_forbid: bool, name: Callable[[int, int], str], problem: Problem) -> list[Tensor]:
    """1 at the bins to keep, the weights that stand in where there is no mass, and which problems have none."""
    assert problem.rho is not None
    weights, is_hard = problem.weights, (problem.rho == math.inf).expand(problem.weights.shape[:2])
    totals = weights.sum(-1, keepdim=True)
    kept = (weights == 0) | (weights >= LIGHTEST[weights.dtype] * totals)
    if may_forbid:
        kept &= is_hard[..., None] | ~unreachable_bins(problem)
    has_zero_mass = ((weights * kept).amax(-1) == 0).any(1)
    if is_hard.any():
        _check_constraints(totals[..., 0], is_hard, has_zero_mass, name)
    stand_in = weights.new_zeros(len(weights), 1, 1)
    if has_zero_mass.any():
        stand_in = pack([weights.new_ones(len(weights), size) for size in problem.cost.sizes])
        if may_forbid:
            dead = unreachable_bins(replace(problem, weights=stand_in))
            stand_in *= ~dead | (dead | (stand_in == 0)).all(-1, keepdim=True)
        stand_in *= per_item(has_zero_mass, stand_in) / stand_in.sum(-1, keepdim=True)
    return [(kept & ~per_item(has_zero_mass, kept)).to(weights.dtype), stand_in, has_zero_mass]


def _check_constraints(totals: Tensor, is_hard: Tensor, has_zero_mass: Tensor, name: Callable[[int, int], str]) -> None:
    (most, heaviest), (least, lightest) = (totals * is_hard).max(1), totals.masked_fill(~is_hard, math.inf).min(1)
    for (item,) in (least < (1 - SLACK) * most).nonzero()[:1].tolist():
        raise ValueError(
            f"{name(item, int(heaviest[item]))} has mass {most[item]:.6g} and {name(item, int(lightest[item]))} has "
            f"{least[item]:.6g}, but rho=inf makes both constraints. Give one a finite rho, or pass normalize=True."
        )
    for (item,) in (has_zero_mass & (most > 0)).nonzero()[:1].tolist():
        empty = (totals[item] == 0).nonzero()[:1, 0].tolist()
        cause = f"{name(item, empty[0])} is all zeros" if empty else "the cost forbids (+inf) every tuple"
        raise ValueError(
            f"{name(item, int(heaviest[item]))} has mass, and rho=inf demands that all of it moves, but {cause}. "
            "Give it a finite rho."
        )

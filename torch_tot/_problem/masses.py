"""Unequal mass. The best plan is a multiple of the best plan of mass 1 between the normalised weights.

So the solvers see only that one, and the multiple and the value follow from its value in closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.arrays import ArrayOrTensor, Same, array_if_small, library_of, tensor_of
from .._base.tensors import from_host, pack, per_item, to_host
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


_Bounds = TypeVar("_Bounds", CostBounds, None)


@dataclass
class Masses(Generic[Same]):
    """Per problem and marginal, `(batch, d)`: arrays on the host, or tensors for the formulas that autograd follows.

    Attributes:
        given: The mass of the weights.
        usable: The same without the bins that no tuple can reach; 1 in a problem without mass.
        has_zero_mass: `(batch,)`: whether some marginal has no usable mass, which makes the plan 0.
        eps: `(batch or 1,)`, and `rho` `(batch or 1, d)`.
        kept: Packed like the weights: 1 at the bins that count as usable, empty ones included; `None` if all do.
    """

    given: Same
    usable: Same
    has_zero_mass: Same
    eps: Same
    rho: Same
    kept: Tensor | None = None

    @property
    def is_ordinary(self) -> bool:
        """Whether it is known that all mass is usable, every plan has some and no marginal is a constraint."""
        return self.kept is None

    @property
    def is_hard(self) -> Same:
        """Which marginals are constraints."""
        return self.rho == math.inf

    @property
    def finite_rho(self) -> Same:
        """`rho`, with 0 for the constraints."""
        return self.rho if self.is_ordinary else library_of(self.given).where(self.is_hard, 0, self.rho)

    def attached(self: "Masses[np.ndarray]", given: Problem) -> "Masses[Tensor]":
        """The same as differentiable functions of the problem that they were split off."""
        assert given.rho is not None
        totals = given.weights.sum(-1)
        has_zero_mass = from_host(self.has_zero_mass, totals)
        usable = totals if self.kept is None else (given.weights * self.kept).sum(-1) + has_zero_mass[:, None]
        return Masses(totals, usable, has_zero_mass, given.eps, given.rho, self.kept)

    def log_mass(self, unit_value: Same) -> Same:
        """The logarithm of the plan's mass, given the value of the problem of mass 1; 0 in a problem without mass."""
        library, finite_rho = library_of(self.given), self.finite_rho
        logs = library.log(self.usable)
        # Around a constant, so that a huge rho multiplies only differences.
        mean = (logs.detach() if isinstance(logs, Tensor) else logs).sum(1) / logs.shape[1]
        free = (finite_rho * (logs - mean[:, None])).sum(1) - unit_value + self.eps * (logs.sum(1) - mean)
        found = mean + free / (self.eps + finite_rho.sum(1))
        if self.is_ordinary:
            return found
        hard = self.is_hard.sum(1)
        found = library.where(hard > 0, (logs * self.is_hard).sum(1) / hard.clip(min=1), found)
        return library.where(self.has_zero_mass, 0, found)

    def mass(self, log_mass: Same) -> Same:
        """The plan's mass."""
        mass = library_of(self.given).exp(log_mass)
        return mass if self.is_ordinary else library_of(self.given).where(self.has_zero_mass, 0, mass)

    def value(self, unit_value: Same, log_mass: Same) -> Same:
        """The value. It rises with `unit_value`, so it turns a lower bound into a lower bound."""
        library, mass = library_of(self.given), self.mass(log_mass)
        logs = library.log(self.usable)
        moved = mass * (unit_value + self.eps * (log_mass - logs.sum(1) - 1))
        penalties = (self.finite_rho * self.divergences(log_mass[:, None] - logs)).sum(1)
        value = moved + self.eps * self.given.prod(1) + penalties
        return library.where((mass > HEAVIEST) & ~library.isfinite(value), -math.inf, value)

    def divergences(self, excess: Same) -> Same:
        """The part of each marginal's KL term that is due to its mass, which is `exp(excess)` times the usable one."""
        library = library_of(self.given)
        rest = expm1(excess) if isinstance(excess, Tensor) else np.expm1(excess)
        divergences = self.usable * (excess * library.exp(excess) - rest)
        if self.is_ordinary:
            return divergences
        return library.where(self.has_zero_mass[:, None], self.given, divergences + (self.given - self.usable))

    def error(
        self: "Masses[np.ndarray]", unit_error: np.ndarray, value: np.ndarray, log_mass: np.ndarray, largest: float
    ) -> np.ndarray:
        """The marginal error as a share of the largest mass; infinite if the mass or the `value` is past `largest`."""
        mass = self.mass(log_mass)
        errors = np.where(self.has_zero_mass, 0, unit_error * np.minimum(mass / self.given.max(1), 1))
        return np.where((errors >= 0) & (abs(value) <= largest) & (mass <= min(largest, HEAVIEST)), errors, math.inf)


class Split(NamedTuple, Generic[_Bounds]):
    """The problem of mass 1, the bounds of its cost, and the masses."""

    problem: Problem
    bounds: _Bounds
    masses: Masses[np.ndarray]


def split_masses(problem: Problem, bounds: _Bounds, name: Callable[[int, int], str]) -> Split[_Bounds]:
    """Of a centred problem whose weights have any mass.

    Without `bounds`, it forbids nothing. `name(item, axis)` is for messages.
    """
    assert problem.rho is not None
    raw, may_forbid = array_if_small(problem.weights), bounds is not None and bounds.may_forbid
    totals = raw.sum(-1)[..., None]
    given, eps, rho = to_host(totals)[..., 0], to_host(problem.eps), to_host(problem.rho)
    if not may_forbid and rho.max() < math.inf and given.min() > 0:
        weights = raw / totals
        if not has_negligible_weights(weights, problem.weights.dtype):
            unit = Problem(problem.cost, tensor_of(weights), problem.eps, problem.rho.expand(given.shape))
            return Split(unit, bounds, Masses(given, given, np.zeros(len(given), np.bool_), eps, rho))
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
            may_forbid=again.may_forbid,
        )
    return Split(unit, bounds, Masses(given, to_host(usable), has_zero_mass.numpy(force=True), eps, rho, kept))


def has_negligible_weights(weights: ArrayOrTensor, dtype: torch.dtype) -> bool:
    """Whether histograms of mass 1 have an entry other than 0 under `LIGHTEST`, be it negative or NaN."""
    count = library_of(weights).count_nonzero
    return bool(count(weights >= LIGHTEST[dtype]) != count(weights))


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
            unreachable = unreachable_bins(replace(problem, weights=stand_in))
            stand_in *= ~unreachable | (unreachable | (stand_in == 0)).all(-1, keepdim=True)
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

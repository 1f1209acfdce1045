"""The outputs of a problem of unequal mass, from those of its plan of mass 1."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import from_host, per_item
from .._costs.markov.plan import MarkovPlan
from .._problem.masses import HEAVIEST, Masses
from .outputs import Outputs


class UnbalancedOutputs(Outputs):
    """`unit` has the plan of mass 1, in either gradient mode. `offset` was taken out of its cost."""

    def __init__(self, unit: Outputs, offset: Tensor, masses: Masses[Tensor]) -> None:
        super().__init__(unit.problem)
        self._unit, self._offset, self._masses = unit, offset, masses

    def _unit_value(self) -> Tensor:
        return self._unit.value() + self._offset

    def _mass(self) -> Tensor:
        return self._masses.mass(self._masses.log_mass(self._unit_value()))

    def value(self) -> Tensor:
        unit_value = self._unit_value()
        return self._masses.value(unit_value, self._masses.log_mass(unit_value))

    def entropic_excess(self) -> Tensor:
        masses, weights = self._masses, self.problem.weights
        logs = (weights * masses.usable[..., None]).masked_fill(weights == 0, 1).log()
        targets = self.problem.targets(self._unit.potentials() / self.problem.eps[:, None, None])
        return masses.eps * (self._mass() * ((targets * logs).sum((1, 2)) + 1) - masses.given.prod(1))

    def transport_cost(self) -> Tensor:
        return self._mass() * (self._unit.transport_cost() + self._offset)

    def markov_plan(self) -> MarkovPlan:
        return self._unit.markov_plan().scaled(self._mass(), self._masses.has_zero_mass)

    def potentials(self) -> Tensor:
        problem, masses, unit_value = self.problem, self._masses, self._unit_value()
        eps, logs, log_mass = problem.eps[:, None, None], masses.usable.log(), masses.log_mass(unit_value)
        fitted = self._unit.potentials()
        shapes = (1 - problem.relaxation()) * (fitted - eps * problem.reweight(fitted / eps).levels)
        # A penalised marginal's constant sets its mass. The constraints share what is left of the plan's.
        levels = masses.finite_rho * (logs - log_mass[:, None])
        rest = unit_value + masses.eps * (log_mass - logs.sum(1)) - levels.sum(1)
        levels = levels + masses.is_hard * (rest / masses.is_hard.sum(1).clamp(min=1))[:, None]
        return (shapes + levels[..., None]).masked_fill(per_item(masses.has_zero_mass, shapes), 0)

    def gauged(self, potentials: Tensor, offset: Tensor) -> Tensor:
        return potentials

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        unit = self._unit.marginal(axes)
        return unit * per_item(self._beside(axes, self._mass()), unit)

    def log_marginal(self, axes: tuple[int, ...]) -> Tensor:
        unit = self._unit.log_marginal(axes)
        logs = unit + per_item(self._beside(axes, self._masses.log_mass(self._unit_value())), unit)
        return torch.where(per_item(self._masses.has_zero_mass, unit) | unit.isneginf(), -math.inf, logs)

    def _beside(self, axes: tuple[int, ...], common: Tensor) -> Tensor:
        """Over a process group, a marginal on axis 0 and others is this rank's own."""
        return self.problem.cost.for_own_use(common) if 0 in axes and len(axes) > 1 else common


def unbalanced_vjp(
    unit: Outputs,
    masses: Masses[np.ndarray],
    unit_value: np.ndarray,
    grad_output: np.ndarray,
    needs: Sequence[bool],
    *,
    is_extended: bool,
) -> list[Tensor | None]:
    """`value_vjp` in the problem that `masses` were split off, whose last tensor is `rho`.

    The plan's mass is optimal unless a constraint fixes it, so the value's slope in `unit_value` is that mass.
    """
    weights, eps, log_mass = unit.problem.weights, masses.eps, masses.log_mass(unit_value)
    mass, logs = masses.mass(log_mass), np.log(masses.usable)
    if (is_lost := mass > HEAVIEST).any():
        grad_output, mass, log_mass = (np.where(is_lost, 0.0, own) for own in (grad_output, mass, log_mass))
    excess, scales = log_mass[:, None] - logs, grad_output[:, None]
    found = unit.value_vjp(from_host(grad_output * mass, weights), needs, is_extended=is_extended)
    if (in_unit_weights := found[0]) is not None:
        in_usable = -masses.finite_rho * np.expm1(excess) - (eps * mass)[:, None] / masses.usable
        if not masses.is_ordinary:
            in_log_mass = unit_value + eps * (log_mass - logs.sum(1)) + (masses.finite_rho * excess).sum(1)
            share = mass * in_log_mass / masses.is_hard.sum(1).clip(min=1)
            in_usable = in_usable + np.where(masses.is_hard, share[:, None] / masses.usable, 0)
        in_product = eps[:, None] * _products_of_others(masses.given)
        numbers = np.array([masses.usable, in_usable * scales, masses.finite_rho * scales, in_product * scales])
        usable, of_kept, of_others, of_all = from_host(numbers[..., None], weights)
        in_weights = (in_unit_weights - (in_unit_weights * weights).sum(-1, keepdim=True)) / usable + of_kept
        found[0] = (in_weights if masses.kept is None else torch.where(masses.kept > 0, in_weights, of_others)) + of_all
    if (in_eps := found[1]) is not None:
        divergence = mass * (log_mass - logs.sum(1) - 1) + masses.given.prod(1)
        found[1] = in_eps + from_host(grad_output * divergence, weights).sum_to_size(eps.shape)
    if (in_rho := found[-1]) is not None:
        divergences = np.where(masses.is_hard | is_lost[:, None], 0.0, masses.divergences(excess))
        found[-1] = (in_rho + from_host(divergences * scales, weights)).sum_to_size(masses.rho.shape)
    return found


def _products_of_others(factors: np.ndarray) -> np.ndarray:
    """For each column, the product of all other columns, which may hold zeros."""
    ones = np.ones((len(factors), 1))
    return np.hstack([ones, factors[:, :-1]]).cumprod(1) * np.hstack([ones, factors[:, :0:-1]]).cumprod(1)[:, ::-1]

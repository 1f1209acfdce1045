"""The outputs of a problem of unequal mass, from those of its plan of mass 1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.tensors import per_item
from .._costs.markov.plan import MarkovPlan
from .._problem.masses import HEAVIEST, Masses
from .outputs import Outputs


class UnbalancedOutputs(Outputs):
    """`unit` has the plan of mass 1, in either gradient mode. `offset` was taken out of its cost."""

    def __init__(self, unit: Outputs, offset: Tensor, masses: Masses) -> None:
        super().__init__(unit.problem)
        self._unit, self._offset, self._masses = unit, offset, masses

    def _unit_value(self) -> Tensor:
        return self._unit.value() + self._offset

    def value(self) -> Tensor:
        return self._masses.value(self._unit_value())

    def entropic_excess(self) -> Tensor:
        masses, weights = self._masses, self.problem.weights
        logs = (weights * masses.usable[..., None]).masked_fill(weights == 0, 1).log()
        targets = self.problem.targets(self._unit.potentials() / self.problem.eps[:, None, None])
        return masses.eps * (
            masses.mass(self._unit_value()) * ((targets * logs).sum((1, 2)) + 1) - masses.given.prod(1)
        )

    def transport_cost(self) -> Tensor:
        return self._masses.mass(self._unit_value()) * (self._unit.transport_cost() + self._offset)

    def markov_plan(self) -> MarkovPlan:
        return self._unit.markov_plan().scaled(self._masses.mass(self._unit_value()), self._masses.has_zero_mass)

    def potentials(self) -> Tensor:
        problem, masses, unit_value = self.problem, self._masses, self._unit_value()
        eps, logs, log_mass = problem.eps[:, None, None], masses.usable.log(), masses.log_mass(unit_value)
        fitted = self._unit.potentials()
        shapes = (1 - problem.relaxation()) * (fitted - eps * problem.reweight(fitted / eps).levels)
        # A penalised marginal's constant sets its mass. The constraints share what is left of the plan's.
        levels = masses.prices * (logs - log_mass[:, None])
        rest = unit_value + masses.eps * (log_mass - logs.sum(1)) - levels.sum(1)
        levels = levels + masses.is_hard * (rest / masses.is_hard.sum(1).clamp(min=1))[:, None]
        return (shapes + levels[..., None]).masked_fill(per_item(masses.has_zero_mass, shapes), 0)

    def gauged(self, potentials: Tensor, offset: Tensor) -> Tensor:
        return potentials

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        unit = self._unit.marginal(axes)
        return unit * per_item(self._beside(axes, self._masses.mass(self._unit_value())), unit)

    def log_marginal(self, axes: tuple[int, ...]) -> Tensor:
        unit = self._unit.log_marginal(axes)
        logs = unit + per_item(self._beside(axes, self._masses.log_mass(self._unit_value())), unit)
        return torch.where(per_item(self._masses.has_zero_mass, unit) | unit.isneginf(), -math.inf, logs)

    def _beside(self, axes: tuple[int, ...], common: Tensor) -> Tensor:
        """Over a process group, a marginal on axis 0 and others is this rank's own."""
        return self.problem.cost.for_own_use(common) if 0 in axes and len(axes) > 1 else common


def unbalanced_vjp(
    unit: Outputs, masses: Masses, unit_value: Tensor, grad_output: Tensor, needs: Sequence[bool], *, is_extended: bool
) -> list[Tensor | None]:
    """`value_vjp` in the problem that `masses` were split off, whose last tensor is `rho`.

    The plan's mass is optimal unless a constraint fixes it, so the value's slope in `unit_value` is that mass.
    """
    logs, eps, is_empty = masses.usable.log(), masses.eps, masses.has_zero_mass
    log_mass = masses.log_mass(unit_value).masked_fill(is_empty, 0)
    mass, excess = log_mass.exp().masked_fill(is_empty, 0), log_mass[:, None] - logs
    is_lost = mass > HEAVIEST
    grad_output, mass = grad_output.masked_fill(is_lost, 0), mass.masked_fill(is_lost, 0)
    found = unit.value_vjp(grad_output * mass, needs, is_extended=is_extended)
    if (in_unit_weights := found[0]) is not None:
        excess_of_kept = excess.masked_fill(is_lost[:, None], 0)
        slopes = -masses.prices * excess_of_kept.expm1() - eps[:, None] * mass[:, None] / masses.usable
        if not masses.is_ordinary:
            in_log_mass = unit_value + eps * (log_mass - logs.sum(1)) + (masses.prices * excess).sum(1)
            share = mass * in_log_mass / masses.is_hard.sum(1).clamp(min=1)
            slopes = slopes + torch.where(masses.is_hard, share[:, None] / masses.usable, 0)
        centred = in_unit_weights - (in_unit_weights * unit.problem.weights).sum(-1, keepdim=True)
        in_weights = centred / masses.usable[..., None] + (slopes * grad_output[:, None])[..., None]
        if masses.kept is not None:
            in_weights = torch.where(masses.kept > 0, in_weights, (masses.prices * grad_output[:, None])[..., None])
        found[0] = in_weights + ((eps * grad_output)[:, None] * _products_of_others(masses.given))[..., None]
    if (in_eps := found[1]) is not None:
        divergence = mass * (log_mass - logs.sum(1) - 1) + masses.given.prod(1)
        found[1] = in_eps + (grad_output * divergence).sum_to_size(eps.shape)
    if (in_rho := found[-1]) is not None:
        divergences = masses.divergences(excess).masked_fill(masses.is_hard | is_lost[:, None], 0)
        found[-1] = (in_rho + divergences * grad_output[:, None]).sum_to_size(masses.rho.shape)
    return found


def _products_of_others(factors: Tensor) -> Tensor:
    """For each column, the product of all other columns, which may hold zeros."""
    padded = torch.nn.functional.pad(factors, (1, 1), value=1)
    return padded[:, :-2].cumprod(1) * padded[:, 2:].flip(1).cumprod(1).flip(1)

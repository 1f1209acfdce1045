"""The outputs of a problem of unequal mass, from those of its plan of mass 1."""

import math

import torch
from torch import Tensor

from .._base.tensors import per_item
from .._problem.masses import Masses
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

    def potentials(self) -> Tensor:
        problem, masses, unit_value = self.problem, self._masses, self._unit_value()
        eps, logs, log_mass = problem.eps[:, None, None], masses.usable.log(), masses.log_mass(unit_value)
        fitted = self._unit.potentials()
        shapes = (1 - problem.softness()) * (fitted - eps * problem.reweight(fitted / eps).levels)
        # A penalised marginal's constant sets its mass. The constraints share what is left of the plan's.
        levels = masses.prices * (logs - log_mass[:, None])
        rest = unit_value + masses.eps * (log_mass - logs.sum(1)) - levels.sum(1)
        levels = levels + masses.is_hard * (rest / masses.is_hard.sum(1).clamp(min=1))[:, None]
        return (shapes + levels[..., None]).masked_fill(per_item(masses.has_zero_mass, shapes), 0)

    def gauged(self, potentials: Tensor, offset: Tensor) -> Tensor:
        return potentials

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        unit = self._unit.marginal(axes)
        return unit * per_item(self._masses.mass(self._unit_value()), unit)

    def log_marginal(self, axes: tuple[int, ...]) -> Tensor:
        unit = self._unit.log_marginal(axes)
        logs = unit + per_item(self._masses.log_mass(self._unit_value()), unit)
        return torch.where(per_item(self._masses.has_zero_mass, unit) | unit.isneginf(), -math.inf, logs)

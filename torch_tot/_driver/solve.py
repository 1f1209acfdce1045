"""One batch of transport problems, from its inputs to its results and back to its gradients."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.scipy.backend import check_exact_size
from .._base.arrays import ArrayOrTensor, array_if_small
from .._contraction.forest import Forest, find_blocks
from .._contraction.tree import Scope
from .._costs.factored import FactoredCost
from .._gradients.outputs import entropic_excess
from .._problem.centering import center_cost
from .._problem.problem import Problem
from . import first_order, solved, split
from .inputs import Inputs
from .readout import Readout
from .report import report
from .selection import Settings
from .solved import Pullback, Solved, Start, row_width, totals_of
from .warm_start import check_init, warm_start
from .weights import checked, normalized_vjp


@dataclass(slots=True)
class Task:
    """All that `solve` was given. `eps` and `rho` are checked, and `init` is packed."""

    inputs: Inputs
    eps: Tensor
    rho: Tensor | None
    settings: Settings
    init: Tensor | None

    @property
    def keeps_mass(self) -> bool:
        """Whether the marginals are taken with the mass that they have."""
        return self.rho is not None and not self.settings.options.normalize

    def weights(self) -> Tensor:
        """The packed marginals, checked."""
        inputs = self.inputs
        if self.keeps_mass:
            return checked(inputs.raw_weights, inputs.describe)
        return inputs.weights(self.settings.options.normalize)

    def problem(self, weights: Tensor) -> Problem:
        """The whole problem, with the cost as it came."""
        return Problem(self.inputs.bound_cost(), weights, self.eps, self.rho)

    def forest(self) -> Forest | None:
        """The blocks of a factored cost, if it is to be solved by them. Only constraints make a plan Markov."""
        cost, settings = self.inputs.cost, self.settings
        if not isinstance(cost, FactoredCost) or self.rho is not None or self.inputs.shard is not None:
            return None
        is_watched = settings.options.algorithm != "auto" or settings.options.callback is not None
        return None if is_watched and not settings.exact else cost._forest(len(self.inputs.sizes))

    def start(self) -> Start | None:
        """The warm start, if there is one. Under `nan_policy="propagate"`, it may come from a spoiled item."""
        if self.init is None or self.settings.exact:
            return None
        if self.settings.options.nan_policy == "propagate":
            return functools.partial(warm_start, self.init.nan_to_num(0, 0, 0))
        check_init(self.init, self.inputs.batch)
        return functools.partial(warm_start, self.init)


def longest(sizes: Sequence[int]) -> int:
    """The largest of some sizes, which stays a symbol if the compiler has made them symbols."""
    return functools.reduce(torch.sym_max, sizes)


def state_width(sizes: Sequence[int], scopes: tuple[Scope, ...] | None, *, may_be_exact: bool) -> int:
    """Room for the state of a whole problem, or for its value and the state of each block of these factors."""
    whole = row_width(len(sizes) * longest(sizes), may_be_exact=may_be_exact)
    if scopes is None or not (blocks := find_blocks(len(sizes), scopes).blocks):
        return whole
    arity = max([len(block.axes) for block in blocks])
    return longest([whole, 1 + len(blocks) * row_width(arity * longest(sizes), may_be_exact=may_be_exact)])


class Results(NamedTuple):
    """What `solve` finds for each item, and the name of the slowest back end that took part."""

    value: np.ndarray
    converged: np.ndarray
    error: np.ndarray
    iterations: np.ndarray
    backend: str
    state: ArrayOrTensor


def solve(task: Task, width: int, *, extends: bool) -> Results:
    """Check, centre, split, run and report. It `extends` potentials to empty bins if the weights are learned."""
    inputs, settings, forest = task.inputs, task.settings, task.forest()
    if settings.exact:
        _check_exact_sizes(inputs, forest)
    weights = task.weights()
    found: Solved | split.SolvedBlocks
    if forest is None:
        centred = center_cost(task.problem(weights), inputs.batch, levels_slices=True)
        settings = replace(settings, is_whole=True) if settings.exact else settings
        found = solved.solve(settings, centred, inputs.describe, extends=extends, start=task.start())
        backend = found.backend.name
    else:
        found = split.solve(settings, split.Splitting(inputs, forest, weights, task.eps), task.start(), extends)
        backend = found.slowest_backend()
    values = found.values()
    value, status = values.total(), values.status
    state = found.state(width, value)
    return Results(value, report(settings, status, inputs.batch), status.error, status.iterations, backend, state)


def _check_exact_sizes(inputs: Inputs, forest: Forest | None) -> None:
    if forest is None:
        check_exact_size(inputs.sizes, len(inputs))
    for sizes in {tuple(inputs.sizes[axis] for axis in block.axes) for block in forest.blocks} if forest else ():
        check_exact_size(sizes, len(inputs))


class Restored(NamedTuple):
    """A task that has been solved, with its checked `weights`."""

    task: Task
    weights: Tensor
    found: Solved | split.SolvedBlocks

    def readout(self) -> Readout:
        """Its differentiable outputs."""
        return self.found.readout()

    def vjp(self, grad_output: np.ndarray, *, needs_weights: bool, is_extended: bool) -> Pullback:
        """The gradient of `Σ grad_output·value`, in the weights as they came."""
        return self._as_they_came(self.found.vjp(grad_output, needs_weights=needs_weights, is_extended=is_extended))

    def read(self, output: str, axes: tuple[int, ...]) -> Tensor:
        """An output, from the back end where that is accurate. It is not differentiable."""
        found = first_order.read(self.found, output, axes) if isinstance(self.found, Solved) else None
        return self.readout().read(output, axes, self.task.inputs.dtype) if found is None else found

    def read_vjp(
        self, output: str, axes: tuple[int, ...], grad_output: Tensor, *, needs_weights: bool
    ) -> Pullback | None:
        """The gradient of `Σ grad_output·output`; `None` leaves it to the formulas of `readout`."""
        if not isinstance(self.found, Solved):
            return None
        pulled = first_order.vjp(self.found, output, axes, grad_output, needs_weights)
        return None if pulled is None else self._as_they_came(pulled)

    def _as_they_came(self, pulled: Pullback) -> Pullback:
        if pulled.weights is None or self.task.keeps_mass:
            return pulled
        return pulled._replace(weights=normalized_vjp(self.task.inputs.raw_weights, self.weights, pulled.weights))


def restore(task: Task, state: Tensor) -> Restored:
    """What `solve` found, from its state."""
    inputs, settings, weights, forest = task.inputs, task.settings, task.weights(), task.forest()
    if forest is not None:
        splitting = split.Splitting(inputs, forest, weights, task.eps)
        return Restored(task, weights, split.restore(settings, splitting, state))
    found = solved.restore(
        settings,
        array_if_small(state),
        inputs.describe,
        as_given=lambda: task.problem(weights),
        centred=lambda: center_cost(task.problem(weights), inputs.batch, levels_slices=True),
        start=task.start() if settings.unrolls else None,
    )
    return Restored(task, weights, found)


def entropic_value(task: Task, state: Tensor) -> Tensor:
    """That of a balanced task. It does not read the cost, which may have changed since."""
    return totals_of(state) + entropic_excess(task.weights(), task.eps)

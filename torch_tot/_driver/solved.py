"""A flat batch of solved problems: its values, the state that an operator saves of it, and its first derivative.

Every value that the library returns is a sum of such problems' values, so every first derivative comes from here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.interface import Backend
from .._backends.torch.methods import PLAIN
from .._base.arrays import ArrayOrTensor, array_if_small, converted_like, library_of, tensor_of
from .._base.tensors import NUMPY_DTYPES, from_host, per_item, to_host
from .._costs.clouds import PointCloud
from .._gradients.clouds import IndexedCloudOutputs
from .._gradients.implicit import ImplicitOutputs
from .._gradients.outputs import Outputs
from .._gradients.subgradients import ExactOutputs
from .._gradients.unbalanced import UnbalancedOutputs, unbalanced_vjp
from .._gradients.unrolled import UnrolledOutputs
from .._problem.centering import Centred, CostBounds
from .._problem.duals import Duals
from .._problem.masses import Masses, split_masses
from .._problem.problem import Problem
from .._problem.unreachable import flag_divergent_duals, refuse_unreachable_bins
from .readout import Readout
from .report import Status
from .selection import Settings, select
from .weights import Namer

BACKENDS = "compiled", "torch", "scipy"

# A row of state has these numbers, then the potentials, and at eps=0 the plan's masses and two halves of its cells.
# The `total` is the value of the problem as it was given, and `value` that of the centred problem of mass 1.
_HEAD = "total", "value", "error", "iterations", "infeasible", "removed", "flags"
# Cells are split after so many bits, so that float32 holds both halves exactly.
_LOW_BITS = 24


# What a state's flags say of its solve. They are stored, so they keep their numbers.
_READS_COST = 1  # The cost was centred or forbids a tuple, so the potentials mean nothing without its bounds.
_IN_TORCH = 2
_IN_DOUBLE = 4  # It was solved again past the results' precision, and its gradient needs those digits.


def row_width(bins: int, *, may_be_exact: bool) -> int:
    """Room in a state for a problem whose packed weights have so many entries."""
    return len(_HEAD) + bins * (4 if may_be_exact else 1)


class Values(NamedTuple):
    """Each problem's value is `centred`, plus anything that was `removed` from its cost."""

    centred: np.ndarray
    removed: np.ndarray | None
    status: Status

    def total(self) -> np.ndarray:
        """The values."""
        return self.centred if self.removed is None else self.centred + self.removed


class Seed(NamedTuple):
    """A `tensor` that autograd follows, and the `gradient` in it."""

    tensor: Tensor
    gradient: Tensor


Seeds = list[Seed]


class Pullback(NamedTuple):
    """The gradient in the packed weights, if it was asked for, and in all else that autograd follows."""

    weights: Tensor | None
    seeds: Seeds


@dataclass(slots=True)
class Solved:
    """A batch and its duals.

    Attributes:
        given: The problems with their centred cost, and the mass that they came with.
        problem: The same with mass 1, which `duals` solve. The `masses` lead back, if there is a `rho`.
        bounds: Those of the cost; `None` if it was used as it came and forbids nothing.
        removed: What the plans would have paid for all that centring took out, unless it took nothing.
        start: Where the iterations began, if not from cold.
    """

    settings: Settings
    backend: Backend
    given: Problem
    problem: Problem
    bounds: CostBounds | None
    masses: Masses[np.ndarray] | None
    duals: Duals
    removed: np.ndarray | None = None
    start: Tensor | None = None
    is_refined: bool = False

    def __len__(self) -> int:
        return len(self.duals.value)

    @property
    def unit_value(self) -> np.ndarray:
        """The values of the problems of mass 1, on the cost as it was given."""
        return self.duals.value if self.removed is None else self.duals.value + self.removed

    def values(self) -> Values:
        """The values, and how each solve ended."""
        duals, masses, value, removed, error = self.duals, self.masses, self.duals.value, self.removed, self.duals.error
        if masses is not None:
            log_mass = masses.log_mass(self.unit_value)
            value, removed = masses.value(self.unit_value, log_mass), None
            error = masses.error(error, value, log_mass, torch.finfo(self.settings.dtype).max)
        status = Status(error, duals.iterations, duals.infeasible)
        if self.bounds is not None and self.bounds.may_forbid:
            value, status = np.where(duals.infeasible, math.inf, value), status.judged(self.settings.tol)
        return Values(value, removed, status)

    def refined(self, items: np.ndarray, tol: float) -> "Solved":
        """The same with some items solved in float64 to a tighter `tol`, as far as that lowers their errors."""
        assert self.bounds is not None
        settings = replace(self.settings.with_options(tol=tol), dtype=torch.float64)
        problem, before = self.problem.take(items), self.duals.take(items)
        # Going on would take more iterations than `max_iter` allows, or than unrolling would repeat.
        is_warm = settings.options.max_iter is None and not settings.unrolls
        backend = select(settings, problem.cost, problem.weights.device)
        after = backend.solve(problem, self.bounds.take(items), before.potentials if is_warm else None, True)
        duals, better = (
            self.duals.take(np.arange(len(self))),
            np.flatnonzero(after.error <= np.maximum(before.error, tol)),
        )
        duals.put(items[better], after.take(better))
        return replace(self, duals=duals, is_refined=True)

    def state(self, width: int, totals: np.ndarray) -> ArrayOrTensor:
        """`(batch, width)`: all that `restore` needs besides the problems themselves."""
        duals, bounds, head = self.duals, self.bounds, np.empty((len(_HEAD), len(totals)))
        reads_cost = self.removed is not None or (bounds is not None and bounds.may_forbid)
        head[:-2] = totals, duals.value, duals.error, duals.iterations, duals.infeasible
        head[-2] = 0 if self.removed is None else self.removed
        head[-1] = reads_cost * _READS_COST + (self.backend.name == "torch") * _IN_TORCH + self.is_refined * _IN_DOUBLE
        potentials = array_if_small(duals.potentials) if duals.cells is None else duals.potentials
        parts = [converted_like(head.T, potentials), potentials.reshape(len(totals), -1)]
        if duals.cells is not None and duals.masses is not None:
            parts += [duals.masses, duals.cells >> _LOW_BITS, duals.cells & (2**_LOW_BITS - 1)]
        if rest := width - sum([part.shape[1] for part in parts]):
            parts.append(converted_like(np.zeros((len(totals), rest)), potentials))
        return library_of(potentials).concatenate(parts, 1)

    def unit_outputs(self) -> Outputs:
        """The differentiable outputs of the centred problems of mass 1."""
        problem, duals = self.problem, self.duals
        if self.settings.exact:
            return ExactOutputs(problem, duals, self.backend)
        if self.settings.unrolls and torch.is_grad_enabled():
            iterations = from_host(duals.iterations, problem.weights)
            return UnrolledOutputs(problem, PLAIN[self.settings.options.algorithm], self.start, iterations)
        is_indexed = isinstance(problem.cost, PointCloud) and problem.cost.index is not None
        return (IndexedCloudOutputs if is_indexed else ImplicitOutputs)(problem, duals, self.backend)

    def readout(self) -> Readout:
        """The differentiable outputs of the problems as they were given."""
        outputs, bounds, like = (
            replace(self, problem=self.problem.gathered()).unit_outputs(),
            self.bounds,
            self.given.eps,
        )
        offset = from_host(np.zeros(len(self)) + (0 if bounds is None else bounds.offset), like)
        if self.masses is not None:
            outputs, offset = (
                UnbalancedOutputs(outputs, offset, self.masses.attached(self.given)),
                torch.zeros_like(offset),
            )
        return Readout(
            outputs, offset, None if bounds is None else bounds.shifts, from_host(self.duals.infeasible, like)
        )

    def vjp(self, grad_output: np.ndarray, *, needs_weights: bool, is_extended: bool) -> Pullback:
        """The gradient of `Σ grad_output·value` in the `given` problems, by the envelope theorem.

        `is_extended` says that the solve was asked for the potentials of all empty bins that need a gradient.
        """
        weights, *others = self.given.tensors
        needs = [needs_weights, *[tensor.requires_grad for tensor in others]]
        if not any(needs):
            return Pullback(None, [])
        outputs, scales = self.unit_outputs(), np.where(self.duals.infeasible, 0.0, grad_output)
        is_extended = is_extended and self.backend.extends
        if self.masses is None:
            in_weights, *found = outputs.value_vjp(from_host(scales, weights), needs, is_extended=is_extended)
        else:
            in_weights, *found = unbalanced_vjp(
                outputs, self.masses, self.unit_value, scales, needs, is_extended=is_extended
            )
        if in_weights is not None and self.bounds is not None and self.bounds.shifts is not None:
            in_weights = in_weights + shifts_vjp(self.bounds.shifts, self.problem.weights, from_host(scales, weights))
        seeds = [Seed(tensor, gradient) for tensor, gradient in zip(others, found) if gradient is not None]
        return Pullback(in_weights, seeds)


def totals_of(state: Tensor) -> Tensor:
    """The values that some rows of a state belong to."""
    return state[:, _HEAD.index("total")]


def mark_infeasible(state: ArrayOrTensor, items: np.ndarray) -> None:
    """Let no gradient pass through the rows of a state where `items` is true."""
    state[converted_like(np.flatnonzero(items), state), _HEAD.index("infeasible")] = 1


def shifts_vjp(shifts: Tensor, weights: Tensor, grad_output: Tensor) -> Tensor:
    """The gradient of `Σ grad_output·⟨shifts, weights⟩` in weights of mass 1, around its mean lest it overflow."""
    return (shifts - (shifts * weights).sum(-1, keepdim=True)) * per_item(grad_output, shifts)


Start = Callable[[Problem, CostBounds], Tensor]
"""Gives the potentials to start from, for a centred problem of mass 1."""


def solve(
    settings: Settings,
    centred: Centred,
    name: Namer,
    *,
    extends: bool | np.ndarray,
    start: Start | None = None,
    duals: Duals | None = None,
) -> Solved:
    """Split off the masses, select a back end and run it, unless the `duals` are known."""
    given, bounds = centred
    problem, masses = given, None
    if given.rho is not None:
        problem, bounds, masses = split_masses(given, bounds, name)
    if centred.bounds.may_forbid:
        refuse_unreachable_bins(problem, name)
    backend = select(settings, problem.cost, problem.weights.device)
    potentials = None if start is None or settings.exact else start(problem, bounds)
    if duals is None:
        duals = backend.solve(problem, bounds, potentials, extends)
    if bounds.may_forbid and not settings.exact:
        duals = flag_divergent_duals(problem, bounds, duals)
    return Solved(settings, backend, given, problem, bounds, masses, duals, bounds.removed(problem.weights), potentials)


def restore(
    settings: Settings,
    state: ArrayOrTensor,
    name: Namer,
    *,
    as_given: Callable[[], Problem],
    centred: Callable[[], Centred],
    start: Start | None = None,
) -> Solved:
    """What `solve` returned, from its `state`. The problems are `centred` again only if that changed anything."""
    _, value, error, iterations, infeasible, removed, stored = to_host(state[:, : len(_HEAD)]).T
    flags = int(np.bitwise_or.reduce(stored.astype(np.int64)))
    if flags & (_IN_TORCH | _IN_DOUBLE) or settings.preference != "auto":
        dtype = torch.float64 if flags & _IN_DOUBLE else settings.dtype
        settings = replace(settings, preference="torch" if flags & _IN_TORCH else "auto", dtype=dtype)

    def duals_of(problem: Problem) -> Duals:
        (_, axes, longest), cells = problem.weights.shape, sum(problem.cost.sizes)
        potentials = tensor_of(state[:, len(_HEAD) : len(_HEAD) + axes * longest].reshape(-1, axes, longest))
        duals = Duals(potentials, value, error, iterations.astype(np.int64), infeasible != 0)
        if not settings.exact:
            return duals
        masses, high, low = tensor_of(state).narrow(1, len(_HEAD) + axes * longest, 3 * cells).split(cells, 1)
        return duals._replace(cells=low.long().add_(high.long(), alpha=2**_LOW_BITS), masses=masses)

    if not flags & _READS_COST and not (start is not None and settings.unrolls):
        given = problem = as_given()
        masses = None
        if given.rho is not None:
            problem, _, masses = split_masses(given, None, name)
        backend = select(settings, problem.cost, problem.weights.device)
        return Solved(settings, backend, given, problem, None, masses, duals_of(problem))
    again = centred()
    solved = solve(settings, again, name, extends=True, start=start, duals=duals_of(again.problem))
    assert solved.bounds is not None
    now = np.zeros_like(removed) if solved.removed is None else solved.removed
    if np.array_equal(now.astype(NUMPY_DTYPES[settings.precise]), removed):
        return solved
    # `vmap` has given each item its own copy of a cost that they shared, and the copies were centred differently.
    with torch.no_grad():
        return replace(solved, duals=solved.backend.solve(solved.problem.detach(), solved.bounds, solved.start, True))

"""A flat batch of solved problems: its values, the state that an operator saves of it, and its first derivative.

Every value that the library returns is a sum of such problems' values, so every first derivative comes from here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._backends.interface import Backend
from .._backends.scipy.linear_program import ExactDuals
from .._backends.torch.methods import PLAIN
from .._base.tensors import per_item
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
from .._problem.unreachable import refuse_unreachable_bins
from .readout import Readout
from .report import Status
from .selection import Settings, select
from .weights import Namer

BACKENDS = "compiled", "torch", "scipy"

# A row of state has these numbers, then the potentials, and at eps=0 the plan's masses and two halves of its cells.
_HEAD = "value", "error", "iterations", "infeasible", "removed", "flags"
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

    centred: Tensor
    removed: Tensor | None
    status: Status

    def total(self) -> Tensor:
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
        may_forbid: Whether some tuple may be forbidden.
        start: Where the iterations began, if not from cold.
    """

    settings: Settings
    backend: Backend
    given: Problem
    problem: Problem
    bounds: CostBounds | None
    masses: Masses | None
    duals: Duals
    removed: Tensor | None = None
    may_forbid: bool = False
    start: Tensor | None = None
    is_refined: bool = False

    def __len__(self) -> int:
        return len(self.problem)

    def values(self) -> Values:
        """The values, and how each solve ended."""
        duals, value, removed = self.duals, self.duals.value, self.removed
        status = Status(duals.error, duals.iterations, duals.infeasible)
        if self.masses is not None:
            scaled, removed = self.masses.scaled(value if removed is None else value + removed), None
            error = self.masses.error(scaled, duals.error, torch.finfo(self.settings.dtype).max)
            value, status = scaled.value, status._replace(error=error)
        if self.may_forbid:
            value = value.masked_fill(duals.infeasible, math.inf)
        return Values(value, removed, status)

    def refined(self, items: Tensor, tol: float) -> "Solved":
        """The same with some items solved in float64 to a tighter `tol`, as far as that lowers their errors."""
        assert self.bounds is not None
        settings = replace(self.settings.with_options(tol=tol), dtype=torch.float64)
        problem, before = self.problem.take(items), Duals(*(field[items] for field in self.duals))
        # Going on would take more iterations than `max_iter` allows, or than unrolling would repeat.
        is_warm = settings.options.max_iter is None and not settings.unrolls
        backend = select(settings, problem.cost, problem.weights.device)
        after = backend.solve(problem, self.bounds.take(items), before.potentials if is_warm else None, True)
        is_better = after.error <= before.error.clamp(min=tol)
        fields = [
            whole.index_copy(0, items, torch.where(per_item(is_better, old), new, old))
            for whole, old, new in zip(self.duals, before, after)
        ]
        return replace(self, duals=Duals(*fields), is_refined=True)

    def state(self, width: int) -> Tensor:
        """`(batch, width)`: all that `restore` needs besides the problems themselves."""
        duals, removed = self.duals, self.removed
        # Whether a device has taken an offset out is left for it to note, which spares every later output its waits.
        is_unknown = removed is not None and not removed.is_cpu and not self.may_forbid
        is_unknown = is_unknown and self.bounds is not None and not self.bounds.shifts.numel()
        reads_cost = (removed is not None or self.may_forbid) and not is_unknown
        flags = reads_cost * _READS_COST + (self.backend.name == "torch") * _IN_TORCH
        flags += self.is_refined * _IN_DOUBLE
        noted = torch.zeros_like(duals.value) if removed is None else removed
        stored = (noted != 0) * _READS_COST + flags if is_unknown else torch.full_like(noted, flags)
        head = [duals.value, duals.error, duals.iterations, duals.infeasible, noted, stored]
        parts = [torch.stack(head, 1), duals.potentials.flatten(1)]
        if isinstance(duals, ExactDuals):
            parts += [duals.masses, duals.cells >> _LOW_BITS, duals.cells & (2**_LOW_BITS - 1)]
        if rest := width - sum([part.shape[1] for part in parts]):
            parts.append(noted.new_zeros(len(noted), rest))
        return torch.cat(parts, 1)

    def unit_outputs(self) -> Outputs:
        """The differentiable outputs of the centred problems of mass 1."""
        options, duals = self.settings.options, self.duals
        if isinstance(duals, ExactDuals):
            return ExactOutputs(self.problem, duals)
        if self.settings.unrolls and torch.is_grad_enabled():
            return UnrolledOutputs(self.problem, PLAIN[options.algorithm], self.start, duals.iterations)
        is_indexed = isinstance(self.problem.cost, PointCloud) and self.problem.cost.index is not None
        return (IndexedCloudOutputs if is_indexed else ImplicitOutputs)(self.problem, duals, self.backend)

    def readout(self) -> Readout:
        """The differentiable outputs of the problems as they were given."""
        outputs, bounds = replace(self, problem=self.problem.gathered()).unit_outputs(), self.bounds
        offset = torch.zeros_like(self.duals.value) if bounds is None else bounds.offset.expand(len(self))
        if self.masses is not None:
            outputs, offset = UnbalancedOutputs(outputs, offset, self.masses), torch.zeros_like(offset)
        shifts = bounds.shifts if bounds is not None and bounds.shifts.numel() else None
        return Readout(outputs, offset, shifts, self.duals.infeasible)

    def vjp(self, grad_output: Tensor, *, needs_weights: bool, is_extended: bool) -> Pullback:
        """The gradient of `Σ grad_output·value` in the `given` problems, by the envelope theorem.

        `is_extended` says that the solve was asked for the potentials of all empty bins that need a gradient.
        """
        tensors, outputs = self.given.tensors, self.unit_outputs()
        needs = [needs_weights, *[tensor.requires_grad for tensor in tensors[1:]]]
        if not any(needs):
            return Pullback(None, [])
        grad_output = grad_output.masked_fill(self.duals.infeasible, 0)
        is_extended = is_extended and self.backend.extends
        if self.masses is None:
            found = outputs.value_vjp(grad_output, needs, is_extended=is_extended)
        else:
            removed = self.removed
            unit_value = self.duals.value if removed is None else self.duals.value + removed
            found = unbalanced_vjp(outputs, self.masses, unit_value, grad_output, needs, is_extended=is_extended)
        in_weights = found[0]
        if in_weights is not None and self.bounds is not None and self.bounds.shifts.numel():
            in_weights = in_weights + shifts_vjp(self.bounds.shifts, self.problem.weights, grad_output)
        seeds = [Seed(tensor, gradient) for tensor, gradient in zip(tensors[1:], found[1:]) if gradient is not None]
        return Pullback(in_weights, seeds)


def mark_infeasible(state: Tensor, items: Tensor) -> None:
    """Let no gradient pass through the rows of a state where `items` is true."""
    state[:, _HEAD.index("infeasible")].masked_fill_(items, 1)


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
    if may_forbid := centred.bounds.may_forbid():
        refuse_unreachable_bins(problem, name)
    backend = select(settings, problem.cost, problem.weights.device)
    potentials = None if start is None or settings.exact else start(problem, bounds)
    if duals is None:
        duals = backend.solve(problem, bounds, potentials, extends)
    removed = bounds.removed(problem.weights.detach()) if bounds.may_have_moved() else None
    return Solved(settings, backend, given, problem, bounds, masses, duals, removed, may_forbid, potentials)


def restore(
    settings: Settings,
    state: Tensor,
    name: Namer,
    *,
    as_given: Callable[[], Problem],
    centred: Callable[[], Centred],
    start: Start | None = None,
) -> Solved:
    """What `solve` returned, from its `state`. The problems are `centred` again only if that changed anything."""
    value, error, iterations, infeasible, removed, stored = state[:, : len(_HEAD)].unbind(1)
    flags = int(np.bitwise_or.reduce(stored.numpy(force=True).astype(np.int64)))
    preference, dtype = (
        "torch" if flags & _IN_TORCH else "auto",
        torch.float64 if flags & _IN_DOUBLE else settings.dtype,
    )
    if preference != settings.preference or dtype != settings.dtype:
        settings = replace(settings, preference=preference, dtype=dtype)

    def duals_of(problem: Problem) -> Duals:
        shape, rest = problem.weights.shape, state[:, len(_HEAD) :]
        bins, cells = shape[1] * shape[2], sum(problem.cost.sizes)
        duals = Duals(rest[:, :bins].reshape(shape), value, error, iterations, infeasible != 0)
        if not settings.exact:
            return duals
        masses, high, low = rest[:, bins : bins + 3 * cells].split(cells, 1)
        return cast(Duals, ExactDuals(*duals, low.long().add_(high.long(), alpha=2**_LOW_BITS), masses))

    if not flags & _READS_COST and not (start is not None and settings.unrolls):
        given = problem = as_given()
        masses = None
        if given.rho is not None:
            problem, _, masses = split_masses(given, None, name)
        backend = select(settings, problem.cost, state.device)
        return Solved(settings, backend, given, problem, None, masses, duals_of(problem))
    again = centred()
    solved = solve(settings, again, name, extends=True, start=start, duals=duals_of(again.problem))
    assert solved.bounds is not None
    if torch.equal(torch.zeros_like(removed) if solved.removed is None else solved.removed, removed):
        return solved
    # `vmap` has given each item its own copy of a cost that they shared, and the copies were centred differently.
    with torch.no_grad():
        return replace(solved, duals=solved.backend.solve(solved.problem.detach(), solved.bounds, solved.start, True))

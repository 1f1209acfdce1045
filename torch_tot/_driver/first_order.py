"""Which outputs of solved problems the back end reads and differentiates itself, and the way back to their inputs."""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.limits import limits
from .._base.products import single_products_are_rounded
from .._base.recompute import pull_back, recording
from .._base.tensors import from_host, in_dtype, per_item, take
from .._costs.clouds import PointCloud
from .._costs.dense import Dense
from .._costs.factor_graph import FactorGraph
from .._costs.separable_grid import SeparableGrid
from .._gradients.first_order import OUTPUTS, FirstOrder, Needs, OutputGradients
from .._gradients.implicit import ImplicitOutputs
from .._gradients.tiled import TiledFirstOrder
from .._problem.problem import Problem
from .solved import Pullback, Seed, Solved

# For a sum of its plans, a cost that the batch shares is written out for each problem only up to so many entries.
_SHARED_ENTRIES = 2**24
# The same for the cost between clouds or on a grid. Larger clouds go by tiles.
_SMALL_ENTRIES = 2**18
# A plan's mass is applied in the results' precision, so its logarithm must be within this of 0.
_LARGEST_LOG_MASS = 30.0


def read(solved: Solved, output: str, axes: tuple[int, ...]) -> Tensor | None:
    """An output of the problems as they were given; `None` leaves it to the reference formulas."""
    if not _is_regular(solved, output) or (reader := _reader(solved, _dense_cost(solved, axes))) is None:
        return None
    found = reader.read(output, axes)
    if found is not None and solved.masses is not None:
        return found.mul_(_mass(solved, found))
    if found is not None and output == "transport_cost" and solved.bounds is not None:
        return found + from_host(solved.bounds.offset, solved.given.eps)
    return found


def vjp(
    solved: Solved, output: str, axes: tuple[int, ...], grad_output: Tensor, needs_weights: bool
) -> Pullback | None:
    """The gradient of `Σ grad_output·output` in the given problems; `None` leaves it to the reference formulas."""
    given = solved.given
    needs = Needs(needs_weights, given.eps.requires_grad)
    if not _is_regular(solved, output):
        return None
    if given.rho is not None and (needs.eps or given.rho.requires_grad):
        return None
    if given.rho is None and len(axes) == 1 and (output == "marginal" or not given.has_empty_bins()):
        return Pullback(_of_a_constraint(given.weights, output, axes[0], grad_output) if needs.weights else None, [])
    with recording():
        dense = _dense_cost(solved, axes)
    if (reader := _reader(solved, dense)) is None or (
        solved.backend.dtype == torch.float32 and single_products_are_rounded()
    ):
        return None
    problem, potentials = solved.problem.detach(), solved.duals.potentials
    if solved.masses is not None:
        grad_output = grad_output * _mass(solved, grad_output)
    found = reader.vjp(output, axes, grad_output, needs)
    if found is None:
        return None
    if (accurate := int(found.is_accurate.sum())) < len(problem):
        if not accurate or dense is None or solved.masses is not None:
            return None
        _refer(solved, dense.detach(), output, axes, grad_output, found)
    in_weights, seeds = found.weights, []
    if in_weights is not None and solved.masses is not None:
        # A weight enters both its bin's scaling and the mass that the bin is drawn to.
        in_weights = in_weights * problem.reweight(potentials).logs.exp() / problem.tau()
        in_weights = in_weights / from_host(solved.masses.given, given.eps)[..., None]
    for tensor, gradient in zip(
        [*(given.cost.tensors if dense is None else [dense]), given.eps], [*found.cost, found.eps]
    ):
        if tensor.requires_grad and gradient is not None:
            seeds.append(Seed(tensor, in_dtype(gradient.sum_to_size(tensor.shape), tensor.dtype)))
    return Pullback(in_weights, seeds)


def _is_regular(solved: Solved, output: str) -> bool:
    """Whether this is an output of entropic plans that exist, with a cost and masses that need no special care."""
    bounds, masses = solved.bounds, solved.masses
    if solved.settings.exact or output not in OUTPUTS:
        return False
    if bounds is not None and (bounds.shifts is not None or (bounds.may_forbid and solved.duals.infeasible.any())):
        return False
    if masses is None:
        return True
    is_ordinary = output == "marginal" and masses.is_ordinary
    return is_ordinary and abs(masses.log_mass(solved.unit_value)).max() <= _LARGEST_LOG_MASS and masses.rho.min() > 0


def _mass(solved: Solved, like: Tensor) -> Tensor:
    assert solved.masses is not None
    return per_item(from_host(np.exp(solved.masses.log_mass(solved.unit_value)), like), like)


def _reader(solved: Solved, dense: Tensor | None) -> FirstOrder | TiledFirstOrder | None:
    problem, potentials = solved.problem.detach(), solved.duals.potentials
    if dense is not None:
        return FirstOrder(problem, dense.detach(), potentials, solved.backend)
    cost = problem.cost
    return TiledFirstOrder(problem, cost, potentials, solved.backend) if isinstance(cost, PointCloud) else None


def _dense_cost(solved: Solved, axes: tuple[int, ...]) -> Tensor | None:
    """The cost's whole tensor, if its plans are small, or are no larger than the output or than the cost itself."""
    cost, precise = solved.problem.cost, solved.problem.weights.dtype
    entries, is_whole = len(solved) * math.prod(cost.sizes), len(axes) == len(cost.sizes)
    if isinstance(cost, Dense):
        fits = is_whole or len(cost.dense()) == len(solved) or entries <= min(_SHARED_ENTRIES, limits.work_entries)
        return cost.dense() if fits else None
    is_small = not isinstance(cost, FactorGraph) and entries <= min(_SMALL_ENTRIES, limits.work_entries)
    if (is_small or is_whole) and isinstance(cost, PointCloud | FactorGraph | SeparableGrid):
        return cost.with_tensors([in_dtype(tensor, precise) for tensor in cost.tensors]).dense()
    return None


def _of_a_constraint(weights: Tensor, output: str, axis: int, grad_output: Tensor) -> Tensor:
    """The exact solution's marginal on one axis is that axis's weights, whatever the cost."""
    in_weights, own = torch.zeros_like(weights), (slice(None), axis, slice(grad_output.shape[1]))
    in_weights[own] = grad_output if output == "marginal" else grad_output / weights[own]
    return in_weights


def _refer(
    solved: Solved, dense: Tensor, output: str, axes: tuple[int, ...], grad_output: Tensor, found: OutputGradients
) -> None:
    """Overwrite the gradients that are not accurate with those of the reference formulas."""
    items, problem = (~found.is_accurate).nonzero()[:, 0], solved.problem.detach()
    parts = [(dense, found.cost[0]), (problem.weights, found.weights), (problem.eps, found.eps)]
    with recording():
        own = [take(tensor, items).expand(len(items), *tensor.shape[1:]).clone() for tensor, _ in parts]
        wanted = [leaf.requires_grad_() for leaf, (_, gradient) in zip(own, parts) if gradient is not None]
        duals = solved.duals.take(items.numpy(force=True))
        outputs = ImplicitOutputs(Problem(Dense(own[0]), *own[1:]), duals, solved.backend)
        result = outputs.transport_cost() if output == "transport_cost" else getattr(outputs, output)(axes)
        pulled = iter(pull_back([result], [in_dtype(grad_output[items], result.dtype)], wanted))
    for _, gradient in parts:
        if gradient is not None:
            gradient[items] = in_dtype(next(pulled), gradient.dtype)

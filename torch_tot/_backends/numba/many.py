"""The compiled core on three or more marginals: the costs that it serves, and their tensors as its arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.limits import limits
from ..._base.pages import fresh_array
from ..._base.tensors import NUMPY_DTYPES
from ..._contraction.tree import Tree
from ..._costs.bottleneck import Bottleneck
from ..._costs.dense import Dense
from ..._costs.factor_graph import FactorGraph
from ..._problem.cost import Cost
from ..._problem.problem import Problem
from .loading import as_array, for_each, load, threads

# A float32 sum over more bins or more axes than these would lose digits that the tolerance can see.
_SINGLE_BINS, _SINGLE_AXES = 4096, 24
# The kernel of a sum of factors is stored only up to this many entries.
_STORED_ENTRIES = 2**25
# Products of factors tend to outrun float64 once their ranges add up to this many times eps. Logarithms then take about
# so many times longer.
_LINEAR_RANGE, _LOG_SLOWDOWN = 4000.0, 4.0
# The core keeps all messages of a tree, which may take as much as this many of the largest tensor that is allowed.
_MESSAGES = 4


def _core() -> Any:
    return load("kernels.many.api")


def serves(cost: Cost) -> bool:
    """Whether this is a cost on three or more marginals, of a kind that the core has a log kernel for."""
    return len(cost.sizes) > 2 and isinstance(cost, Dense | FactorGraph | Bottleneck)


def unsupported_size(cost: Cost) -> str | None:
    """Why the core does not take a cost that it `serves`, if it does not. Ask only if the core is available."""
    if isinstance(cost, FactorGraph) and (entries := _estimate(cost.tree).entries) > _MESSAGES * limits.work_entries:
        return (
            f"its messages for this cost would have {entries:,} entries, which tot.limits.work_entries does not allow"
        )
    return None


@functools.lru_cache(maxsize=256)
def _estimate(tree: Tree) -> Any:
    return _core().estimate(tree)


def solve(problem: Problem, items: Any, stop: Any, precision: type, start: np.ndarray | None, extends: bool) -> Any:
    """The core's outcomes, from sweeps in `precision` or better. Empty bins get potentials only if it `extends`."""
    # Centring measures each factor alone, but a plan that avoids the big-M entries may pay the others in all of them.
    items = items._replace(
        effective_range=np.minimum(items.effective_range * len(problem.cost.tensors), items.cost_range)
    )
    weights = as_array(problem.weights)
    spec = _kernel_spec(problem.cost, items, _safe(problem.cost, precision))
    return _core().solve(spec, weights, items, stop, threads(), start, extends)


def _safe(cost: Cost, precision: type) -> type:
    return precision if max(cost.sizes) <= _SINGLE_BINS and len(cost.sizes) <= _SINGLE_AXES else np.float64


def _kernel_spec(cost: Cost, items: Any, precision: type) -> Any:
    core, tensors = _core(), [as_array(tensor) for tensor in cost.tensors]
    if isinstance(cost, Bottleneck):
        return core.bottleneck(tensors[0].astype(np.float64, copy=False), cost.members)
    if not isinstance(cost, FactorGraph):
        return core.stored(core.tensor_lines(tensors[0]), cost.sizes, precision)
    if _is_stored(cost, items):
        return core.stored(core.factor_lines(cost.sizes, _scopes(cost), tensors), cost.sizes, precision)
    return core.network(cost.tree, tensors, precision)


def _scopes(cost: FactorGraph) -> Sequence[tuple[int, ...]]:
    return cost.tree.leaves[cost.tree.axes :]


def _is_stored(cost: FactorGraph, items: Any) -> bool:
    """Whether contracting the factors would take logarithms, and a stored kernel would be faster than that."""
    entries = math.prod(cost.sizes)
    if entries > min(_STORED_ENTRIES, limits.dense_entries, _LOG_SLOWDOWN * _estimate(cost.tree).work):
        return False
    if (len(cost.tensors) * items.effective_range <= _LINEAR_RANGE * items.eps).all():
        return False
    shapes, _ = _core().term_shapes(cost.sizes, _scopes(cost), [len(tensor) for tensor in cost.tensors])
    return sum(map(math.prod, shapes)) <= limits.work_entries


def gradients(problem: Problem, logs: np.ndarray, grad_output: Tensor, dtype: torch.dtype) -> list[Tensor] | None:
    """`grad_output` times what the plans `exp(⊕logs − C/eps)` put on each of the cost's tensors, or `None`."""
    cost, count = problem.cost, len(logs)
    eps, factors = for_each(problem.eps, count), as_array(grad_output)
    precision = NUMPY_DTYPES[dtype]
    if isinstance(cost, Dense):
        return [_weighted_plans(cost, logs, eps, factors, precision)]
    lengths = [tensor[0].numel() for tensor in cost.tensors]
    if not isinstance(cost, FactorGraph) or count * sum(lengths) > limits.work_entries:
        return None
    spec = _core().network(cost.tree, [as_array(tensor) for tensor in cost.tensors], _safe(cost, precision))
    masses = _core().factors_vjp(spec, logs, eps, sum(lengths), threads())
    masses *= factors[:, None]
    parts = torch.from_numpy(masses).split(lengths, 1)
    return [part.reshape(count, *tensor.shape[1:]) for part, tensor in zip(parts, cost.tensors)]


def _weighted_plans(cost: Dense, logs: np.ndarray, eps: np.ndarray, factors: np.ndarray, precision: type) -> Tensor:
    """A tensor is a matrix between its first axes and its last, and as square a one as can be."""
    sizes, tensor = cost.sizes, cost.tensors[0]
    cut = min(range(1, len(sizes)), key=lambda k: math.prod(sizes[:k]) + math.prod(sizes[k:]))
    shape = (len(tensor), math.prod(sizes[:cut]), math.prod(sizes[cut:]))
    sides = np.empty((len(logs), 2, max(shape[1:])))
    for side, axes in enumerate((range(cut), range(cut, len(sizes)))):
        sides[:, side, : shape[1 + side]] = functools.reduce(_outer_sum, [logs[:, k, : sizes[k]] for k in axes])
    out = fresh_array(shape, precision)
    load().weighted_plans(as_array(tensor).reshape(shape), sides, eps, factors, out, threads())
    return torch.from_numpy(out.reshape(tensor.shape))


def _outer_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None] + second[:, None]).reshape(len(first), -1)

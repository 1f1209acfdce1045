"""The work of a sweep and of a direct solve in the Hessian, counted from shapes."""

import math

from ..._base.limits import limits
from ..._base.tensors import Shape
from ..._base.work import work
from ..._costs.block_tree import BlockTreeCost
from ..._costs.bottleneck import Bottleneck
from ..._costs.clouds import PointCloud, kept_pairs
from ..._costs.dense import Dense
from ..._costs.factor_graph import FactorGraph
from ..._costs.separable_grid import SeparableGrid
from ..._costs.sharded import Sharded
from ..._problem.cost import Cost
from ..._problem.problem import Problem

# A sum in the log domain takes so many passes: add the vectors, find the peak, subtract it, exponentiate and sum.
_LOG_SUM_PASSES = 5
# The Hessian is written out, scaled and factored, which takes about so many operations and copies of it.
_HESSIAN_OPERATIONS, _HESSIAN_COPIES = 50, 4


def sweep_work(cost: Cost, batch: int) -> int:
    """The `work` of fitting each axis once, for so many problems."""
    match cost:
        case Sharded() if not isinstance(cost.local, Dense):
            # All ranks must count alike, and only a dense cost's parts differ in size.
            return sweep_work(cost.local, batch)
        case FactorGraph():
            return cost.tree.sweep_work(batch)
        case BlockTreeCost():
            return sum(sweep_work(block, batch) for block in cost.block_costs())
        case SeparableGrid() if not cost.is_one_matrix():
            # Each side is multiplied by one matrix along each axis of the grid.
            cells, rank = 2 * batch * cost.sizes[0], len(cost.shape)
            return work(operations=10 * rank, entries=rank * cells, products=cells * sum(cost.shape))
        case Bottleneck():
            # Each member merges a few running sums over the ranked entries of the matrix between members.
            entries = batch * cost.members * cost.tensors[0][0].numel()
            return work(operations=40 * cost.members, entries=_LOG_SUM_PASSES * entries)
        case PointCloud() if not cost.is_storable():
            rebuilt = batch * math.prod(cost.sizes) - kept_pairs()
            return dense_sweep_work(cost.sizes, batch) + work(
                entries=_LOG_SUM_PASSES * rebuilt, products=cost.dim * rebuilt
            )
    return dense_sweep_work(cost.sizes, batch)


def dense_sweep_work(sizes: Shape, batch: int) -> int:
    """A dense kernel is multiplied by a vector from each side, and each axis takes a few small operations."""
    return work(operations=3 * len(sizes), products=2 * batch * math.prod(sizes))


def direct_solve_work(problem: Problem) -> float:
    """The `work` of building and factoring the Hessian; infinite if it would not fit."""
    sizes, batch = problem.cost.sizes, len(problem)
    # The largest axis is eliminated first, which leaves a system in the other bins.
    rest = sum(sizes) - max(sizes)
    entries = _HESSIAN_COPIES * batch * rest * sum(sizes)
    if entries > limits.work_entries:
        return math.inf
    # These products are large and symmetric, so they run at twice the pace of a sweep's.
    products = batch * rest**2 * (max(sizes) + rest // 3) // 2
    algebra = work(operations=_HESSIAN_OPERATIONS + len(sizes) ** 2, entries=entries, products=products)
    return _pair_marginals_work(problem.cost, batch) + algebra


def _pair_marginals_work(cost: Cost, batch: int) -> float:
    axes, longest = len(cost.sizes), max(cost.sizes)
    match cost:
        case FactorGraph():
            # A pair that shares no factor carries one more axis along the tree, as a batch of matrix products.
            return axes * cost.tree.sweep_work(batch + work(products=batch * longest))
        case Bottleneck():
            return axes**2 * sweep_work(cost, batch * longest)
        case BlockTreeCost() | Sharded():
            return math.inf
        case PointCloud() if not cost.is_storable():
            return math.inf
    return work(operations=axes**2, entries=batch * math.prod(cost.sizes))

"""Point clouds as the exact solvers take them: as matrices in many dimensions, and with points for each problem."""

import math
from collections.abc import Iterator
from dataclasses import replace

from .._backends.numba import clouds
from .._backends.numba.loading import is_available
from .._base.tensors import slices
from .._costs.clouds import STORED_ENTRIES, PointCloud
from .._costs.dense import Dense
from .._costs.distances import FEW_DIMENSIONS
from .._problem.centering import CostBounds
from .._problem.problem import Problem


def exact_parts(problem: Problem, bounds: CostBounds, *, allows_single: bool) -> Iterator[Problem]:
    """The batch in consecutive parts. Any other cost than clouds is left whole."""
    cost = problem.cost
    if not isinstance(cost, PointCloud):
        yield problem
    elif cost.dim > FEW_DIMENSIONS and problem.weights.is_cpu and cost.take(slice(1)).is_storable() and is_available():
        # Between clouds that lie apart, the plan hangs on digits far below the costs' size.
        if allows_single and not bounds.cost_min.any():
            largest = bounds.cost_range.numpy(force=True)
            problem = replace(problem, cost=cost.in_single_if_enough(largest, largest))
        for part in slices(len(problem), STORED_ENTRIES // math.prod(cost.sizes) if cost.count > 1 else len(problem)):
            own = problem.take(part)
            assert isinstance(own.cost, PointCloud)
            yield replace(own, cost=Dense(clouds.matrices(own.cost)))
    else:
        for part in slices(len(problem), len(problem) if cost.index is None else cost.gathered_at_once()):
            own = problem.take(part).gathered()
            yield replace(own, cost=own.cost.with_tensors([points.to(own.eps.dtype) for points in own.cost.tensors]))

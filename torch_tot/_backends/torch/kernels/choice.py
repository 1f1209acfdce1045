"""Which fast kernels serve a cost. One that has none here is served by its exact reductions."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ...._base.limits import limits
from ...._costs.clouds import PointCloud
from ...._costs.dense import Dense
from ...._costs.factor_graph import FactorGraph
from ...._costs.separable_grid import SeparableGrid
from ...._costs.sharded import Sharded
from ...._problem.cost import Cost
from ..counts import dense_sweep_work, sweep_work
from .clouds import CloudKernel, CloudPlans
from .dense import DenseKernel, DensePlans
from .kernel import Builder
from .linear import single_suffices
from .network import NetworkKernel
from .sharded import sharded_kernels
from .support import Support

# Float32 is safe while the cost's range is at most so many times eps: for a kernel that the batch shares, which
# must hold all of that range, and for factors, whose products underflow sooner.
_SINGLE_SHARED_RANGE, _SINGLE_FACTORS_RANGE = 110.0, 60.0
# Up to this many entries, the dense tensor's kernel may stand in for factors. It does from the start if its sweep takes
# under the first share of their work. It also does if their products underflow, unless it takes the second multiple.
_DENSE_ENTRIES, _DENSE_FIRST, _DENSE_BEFORE_LOGS = 2**24, 0.4, 30.0
# A grid's kernel holds a matrix for each axis, so it serves only axes of up to this many cells.
_LONGEST_MATRIX = 2048


def fast_kernels(cost: Cost, support: Support, eps: Tensor, accuracy: float, gradients: bool) -> Iterator[Builder]:
    """Builders of kernels whose masses are good to `accuracy`, fastest first.

    Unless `gradients` in the cost's own tensors are wanted, a kernel may be that of an equal cost.
    """
    match cost:
        case Dense():
            yield from _dense_kernels(cost.dense(), support, eps, accuracy, gradients)
        case Sharded():
            yield from sharded_kernels(cost, support, lambda own: fast_kernels(cost.local, own, eps, accuracy, False))
        case FactorGraph():
            yield from _factor_kernels(cost, support, eps, accuracy, gradients)
        case SeparableGrid() if not gradients and max(cost.shape) <= min(_LONGEST_MATRIX, limits.work_entries**0.5):
            yield from fast_kernels(cost.written_out(), support, eps, accuracy, gradients)
        case PointCloud() if gradients:
            yield partial(CloudPlans, cost, support, eps, accuracy)
        case PointCloud() if cost.is_storable(len(eps)):
            yield from _dense_kernels(cost.dense(), support, eps, accuracy, gradients)
        case PointCloud():
            if single_suffices(support, accuracy):
                yield partial(CloudKernel, cost, support, eps, torch.float32)
            yield partial(CloudKernel, cost.in_working_precision(), support, eps, support.weights.dtype)


def _precisions(support: Support, accuracy: float, safe_range: float) -> Iterator[torch.dtype]:
    """Float32 if it may do, and then the working precision.

    Past a range of `safe_range` times eps, products in float32 may underflow, which is slow on a processor. On an
    accelerator it is float64 that is slow, so float32 is tried there until it has failed once.
    """
    is_safe = support.steepness <= safe_range
    if single_suffices(support, accuracy) and (is_safe or not (support.weights.is_cpu or support.single_has_failed)):
        yield torch.float32
        support.single_has_failed = not is_safe
    yield support.weights.dtype


def _dense_kernels(cost: Tensor, support: Support, eps: Tensor, accuracy: float, gradients: bool) -> Iterator[Builder]:
    batch, precise = len(support), support.weights.dtype
    build = partial(DenseKernel, cost, support, eps)
    if len(cost) == len(eps) == 1 < batch:
        yield from (partial(build, dtype, True) for dtype in _precisions(support, accuracy, _SINGLE_SHARED_RANGE))
    if batch != len(cost) and batch * cost.numel() > limits.work_entries:
        return
    if gradients:
        yield partial(DensePlans, cost, support, eps, torch.float32 if accuracy else precise)
        return
    if single_suffices(support, accuracy):
        yield partial(build, torch.float32, False)
    yield partial(build, precise, False)


def _factor_kernels(
    cost: FactorGraph, support: Support, eps: Tensor, accuracy: float, gradients: bool
) -> Iterator[Builder]:
    batch = len(support)
    entries = math.prod(cost.sizes) * max(map(len, cost.tensors))
    fits = not gradients and entries <= min(_DENSE_ENTRIES, limits.dense_entries)
    slowdown = dense_sweep_work(cost.sizes, batch) / max(sweep_work(cost, batch), 1) if fits else math.inf
    if slowdown > _DENSE_FIRST:
        for dtype in _precisions(support, accuracy, _SINGLE_FACTORS_RANGE):
            yield partial(NetworkKernel, cost, cost.tree, support, eps, dtype)
    if slowdown < _DENSE_BEFORE_LOGS:
        yield from _dense_kernels(cost.dense(), support, eps, accuracy, gradients)

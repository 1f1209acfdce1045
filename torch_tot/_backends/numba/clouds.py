"""The compiled core on point clouds: which kernel serves them, and their tensors as its arrays."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import NUMPY_DTYPES
from ..._costs.clouds import PointCloud, kept_pairs, largest_paid
from ..._costs.distances import FEW_DIMENSIONS, NEAR
from ..._problem.problem import Problem
from .loading import as_array, for_each, load, threads


def kernel_of(cost: PointCloud, items: Any, precision: type) -> Any:
    """The `KernelSpec` that sweeps these clouds in `precision`. One problem's shape decides it, not the batch's."""
    if cost.dim > FEW_DIMENSIONS:
        if precision is np.float32:
            cost = cost.in_single_if_enough(items.cost_min + items.cost_range, items.eps)
        return load().embeddings(_embeddings(cost), precision, kept_pairs())
    x, y = map(as_array, cost.tensors)
    # Once most rows of a stored kernel would be built again in each sweep, tiles that can be skipped are faster.
    if math.prod(cost.sizes) > 2 * kept_pairs():
        return load().tiled_clouds(x, y, cost.power, precision)
    return load().clouds(x, y, cost.power, precision, kept_pairs())


def gradients(
    problem: Problem, cost: PointCloud, potentials: Tensor, grad_output: Tensor, dtype: torch.dtype
) -> list[Tensor]:
    """For each problem, `grad_output` times the gradient of its value in both clouds, good to the results' `dtype`."""
    count, weights = len(problem), as_array(problem.weights)
    eps = for_each(problem.eps, count)
    if cost.dim <= FEW_DIMENSIONS:
        with np.errstate(divide="ignore"):
            logs = np.log(weights) + as_array(potentials)
        sides = [logs[:, axis, :size] for axis, size in enumerate(cost.sizes)]
        precision = NUMPY_DTYPES[dtype]
        found = load().points_vjp(list(map(as_array, cost.tensors)), sides, cost.power, eps, precision, threads())
        return [torch.from_numpy(gradient).mul_(grad_output[:, None, None]) for gradient in found]
    if dtype == torch.float32:
        paid = largest_paid(potentials.masked_fill(problem.weights == 0, 0), problem.eps)
        cost = cost.in_single_if_enough(as_array(paid), eps)
    needs = [points.requires_grad or not any(t.requires_grad for t in cost.tensors) for points in cost.tensors]
    # A cloud that the batch shares may have been expanded to it.
    cost = cost.with_tensors([points[:1] if points.stride(0) == 0 else points for points in cost.tensors])
    vectors = weights, as_array(potentials)
    plans = load().Plans(*vectors, cost.cloud_index(count), eps, as_array(grad_output), weights.shape[2], count)
    found = load().embeddings_vjp(_embeddings(cost), plans, tuple(needs), threads())
    ends = zip(found, cost.tensors, needs)
    return [torch.from_numpy(own) if need else t.new_zeros(()).expand(count, *t.shape[1:]) for own, t, need in ends]


def matrices(cost: PointCloud) -> Tensor:
    """`cost.dense()` for clouds of many dimensions on the CPU, without copying those that several problems share."""
    return torch.from_numpy(load().embeddings_matrix(_embeddings(cost), cost.cloud_index(cost.count), threads()))


def _embeddings(cost: PointCloud) -> Any:
    x, y = (as_array(points.to(cost.precision)) for points in cost.tensors)
    return load().new_embeddings(x, y, cost.power, NEAR[cost.precision])

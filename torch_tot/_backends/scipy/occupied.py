"""A linear program on the bins that have mass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.tensors import along, pack, unpack
from ..._costs.clouds import PointCloud
from ..._costs.dense import Dense
from ..._problem.cost import Cost, at_bins
from ..._problem.problem import Problem


def on_occupied_bins(problem: Problem) -> tuple[Problem, list[Tensor]]:
    """The same problems with each item's occupied bins first and few others after them, and which bins those are."""
    bins, weights = [], []
    for marginal in unpack(problem.weights, problem.cost.sizes):
        is_empty = marginal == 0
        order = is_empty.argsort(dim=1, stable=True)[:, : marginal.shape[1] - int(is_empty.sum(1).min())]
        weights.append(marginal.gather(1, order))
        # The rest repeat a bin with mass, since an empty one may cost anything.
        bins.append(torch.where(weights[-1] > 0, order, order[:, :1]))
    return Problem(_restricted(problem.cost, bins), pack(weights), problem.eps), bins


def _restricted(cost: Cost, bins: Sequence[Tensor]) -> Cost:
    if isinstance(cost, PointCloud):
        x, y = (at_bins(points, [own]) for points, own in zip(cost.tensors, bins))
        return PointCloud(x, y, cost.power)
    return Dense(cost.entries([along(own, axis, len(bins)) for axis, own in enumerate(bins)]))

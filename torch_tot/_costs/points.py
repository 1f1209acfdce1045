"""`Points`: the cost between bins at given positions."""

import copy
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._base.aliases import ArrayLike, Metric
from .._base.checks import positive_number
from .._base.limits import check_limit
from .._base.tensors import (
    Shape,
    as_tensor,
    batch_item,
    broadcast_batch,
    common_device,
    flatten_batch,
    floating_dtype,
    padded,
    result_dtype,
    snapshot,
    to_index,
    unpack,
    working_dtype,
)
from .._problem.cost import Cost, CostOperands, Structured
from .clouds import PointCloud
from .distances import distances
from .metrics import costs_by_function, embedded, read_metric, refuse_zero_vectors


class Points(Structured, kind="points"):
    """The two-marginal cost `metric(x_i, y_j)**power`. Under a named metric, memory is linear in the points.

    Args:
        x: The positions of the first histogram's bins, `(..., n, dim)`. `x.shape[:-1]` broadcasts against the shape of
            its weights. Gradients reach them, and are 0 where two points coincide.
        y: The same for the second histogram; by default `x`.
        power: A positive exponent.
        metric: ``"euclidean"``; ``"cosine"``, which is `sqrt(1 − cos)` and so costs `1 − cos` at the default power; or
            a function from `(..., n, dim)` and `(..., m, dim)` to distances `(..., n, m)`, whose matrices are built.

    Example:
        >>> import torch, torch_tot as tot
        >>> tot.Points(torch.tensor([[0.0, 0.0], [3.0, 4.0]]), power=1).dense()
        tensor([[0., 5.],
                [5., 0.]])
    """

    metric: Metric = "euclidean"
    """Also that of a cost pickled by a release that had no other."""
    _index: np.ndarray | None = None
    """Inside an operator, `x` and `y` may be tables of clouds. This is then `(batch, 2)`: those of each problem."""

    def __init__(
        self, x: ArrayLike, y: ArrayLike | None = None, *, power: float = 2, metric: Metric = "euclidean"
    ) -> None:
        given = {"x": x} if y is None else {"x": x, "y": y}
        device = common_device(given)
        clouds = [as_tensor(cloud, name, device) for name, cloud in given.items()]
        for name, cloud in zip(given, clouds):
            # Over a process group, a rank may hold none of x.
            if cloud.ndim < 2 or 0 in cloud.shape[-1 if name == "x" and y is not None else -2 :]:
                raise ValueError(
                    f"{name} has shape {tuple(cloud.shape)}; expected (..., points, dim) with at least one point. "
                    f"For points on a line, use {name}[..., None]."
                )
        if clouds[0].shape[-1] != clouds[-1].shape[-1]:
            raise ValueError(f"y has dimension {clouds[1].shape[-1]}, but x has {clouds[0].shape[-1]}.")
        self.x, self.y, self.power = clouds[0], None if y is None else clouds[1], positive_number(power, "power")
        self.metric = read_metric(metric)
        self._placed = any(isinstance(cloud, Tensor) for cloud in given.values())
        self._has_dtype = [floating_dtype(cloud) is not None for cloud in given.values()]

    def __repr__(self) -> str:
        shapes = [f"tensor{tuple(cloud.shape)}" for cloud in (self.x, self.y) if cloud is not None]
        name = self.metric if isinstance(self.metric, str) else getattr(self.metric, "__name__", "a function")
        return f"Points({', '.join(shapes)}, power={self.power}{'' if name == 'euclidean' else f', metric={name}'})"

    def dense(self) -> Tensor:
        """The matrices `(*batch, n, n')`."""
        batch, sizes = self._shape(2)
        entries = math.prod((*batch, *sizes))
        check_limit("dense_entries", entries, "The distances would have {} entries", "Pass the Points themselves")
        if not isinstance(self.metric, str):
            return self._by_function(*self._ends())
        x, y = (embedded(cloud.to(working_dtype(self.x.device)), self.metric) for cloud in self._ends())
        return distances(x, y, self.power).to(result_dtype([self._source()[0]]))

    def _ends(self) -> tuple[Tensor, Tensor]:
        """The points of the first and of the second histogram."""
        return self.x, self.x if self.y is None else self.y

    def _by_function(self, first: Tensor, second: Tensor) -> Tensor:
        """The matrices between two clouds, under a metric that is a function."""
        assert not isinstance(self.metric, str)
        dtype = result_dtype([self._source()[0]])
        return costs_by_function(self.metric, first.to(dtype), second.to(dtype), self.power)

    def _precision(self, device: torch.device) -> torch.dtype:
        """Float32 if that holds both clouds exactly, and otherwise the working precision."""
        is_single = all(cloud.is_floating_point() and cloud.dtype != torch.float64 for cloud in self._ends())
        return torch.float32 if is_single else working_dtype(device)

    def _with_rows(self, rows: int) -> tuple["Points", dict[str, Tensor]]:
        if self.y is None:
            raise ValueError("Over a group, pass Points(x, y): x holds this rank's points, and y all of the others.")
        other = copy.copy(self)
        other.x = padded(self.x, -2, rows, 1)
        return other, {"y": self.y}

    def _operands(self) -> CostOperands:
        if not isinstance(self.metric, str):
            return CostOperands({"kind": "dense"}, [snapshot(self._by_function(*self._ends()))], ranks=[2])
        x, geometry = snapshot(self.x), {"kind": "points", "power": self.power, "metric": self.metric}
        return CostOperands(geometry, [x, x if self.y is None else snapshot(self.y)], ranks=[2, 2], role="points")

    @classmethod
    def _rebuilt(cls, tensors: tuple[Tensor, ...], /, power: float, metric: Metric = "euclidean") -> "Points":
        return cls(*tensors, power=power, metric=metric)

    def _prepare(self, weights: Tensor, batch: Shape, single_eps: Tensor | None) -> None:
        if self.metric != "cosine":
            return
        for axis, own in enumerate(unpack(weights, [cloud.shape[-2] for cloud in self._ends()])):
            is_zero = ~self._ends()[axis].detach().any(-1).to(own.device)
            is_zero = is_zero if self._index is None else is_zero[to_index(self._index[:, axis], own)]
            refuse_zero_vectors(is_zero, own, f"The cost's {'xy'[axis]}", partial(batch_item, batch=batch))

    def _source(self) -> tuple[torch.dtype | None, Tensor | None]:
        dtypes = [cloud.dtype for cloud, counts in zip(self._ends(), self._has_dtype) if counts]
        return result_dtype(dtypes) if dtypes else None, self.x if self._placed else None

    def _shape(self, axes: int) -> tuple[Shape, Sequence[int]]:
        if axes != 2:
            raise ValueError(
                f"Points is a cost between 2 marginals, but marginals has {axes} entries. Use tot.pairwise_cost."
            )
        x, y = self._ends()
        return broadcast_batch({"x": x.shape[:-2], "y": y.shape[:-2]}), [x.shape[-2], y.shape[-2]]

    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        x, y = (embedded(cloud.to(device, self._precision(device)), self.metric) for cloud in self._ends())
        if self._index is None:
            x, y = (flatten_batch(cloud, batch, 2, share=True) for cloud in (x, y))
        return PointCloud(x, y, self.power, self._index)

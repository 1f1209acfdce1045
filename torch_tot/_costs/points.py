"""`Points`: the cost between bins at given positions."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.aliases import ArrayLike
from .._base.checks import positive_number
from .._base.limits import check_limit
from .._base.tensors import (
    Shape,
    as_tensor,
    broadcast_batch,
    common_device,
    flatten_batch,
    floating_dtype,
    result_dtype,
    snapshot,
    working_dtype,
)
from .._problem.cost import Cost, CostOperands, Structured
from .clouds import PointCloud
from .distances import distances


class Points(Structured, kind="points"):
    """The two-marginal cost `‖x_i − y_j‖₂**power`, in memory that is linear in the points.

    Args:
        x: The positions of the first histogram's bins, `(..., n, dim)`. `x.shape[:-1]` broadcasts against the shape of
            its weights. Gradients reach them, and are 0 where two points coincide.
        y: The same for the second histogram; by default `x`.
        power: A positive exponent.

    Example:
        >>> import torch, torch_tot as tot
        >>> tot.Points(torch.tensor([[0.0, 0.0], [3.0, 4.0]]), power=1).dense()
        tensor([[0., 5.],
                [5., 0.]])
    """

    def __init__(self, x: ArrayLike, y: ArrayLike | None = None, *, power: float = 2) -> None:
        given = {"x": x} if y is None else {"x": x, "y": y}
        device = common_device(given)
        clouds = [as_tensor(cloud, name, device) for name, cloud in given.items()]
        for name, cloud in zip(given, clouds):
            if cloud.ndim < 2 or 0 in cloud.shape[-2:]:
                raise ValueError(
                    f"{name} has shape {tuple(cloud.shape)}; expected (..., points, dim) with at least one point. "
                    f"For points on a line, use {name}[..., None]."
                )
        if clouds[0].shape[-1] != clouds[-1].shape[-1]:
            raise ValueError(f"y has dimension {clouds[1].shape[-1]}, but x has {clouds[0].shape[-1]}.")
        self.x, self.y, self.power = clouds[0], None if y is None else clouds[1], positive_number(power, "power")
        self._placed = any(isinstance(cloud, Tensor) for cloud in given.values())
        self._has_dtype = [floating_dtype(cloud) is not None for cloud in given.values()]

    def __repr__(self) -> str:
        shapes = [f"tensor{tuple(cloud.shape)}" for cloud in (self.x, self.y) if cloud is not None]
        return f"Points({', '.join(shapes)}, power={self.power})"

    def dense(self) -> Tensor:
        """The matrices `(*batch, n, n')`."""
        batch, sizes = self._shape(2)
        entries = math.prod((*batch, *sizes))
        check_limit("dense_entries", entries, "The distances would have {} entries", "Pass the Points themselves")
        x, y = self._clouds(self.x.device)
        return distances(x, y, self.power).to(result_dtype([self._source()[0]]))

    def _ends(self) -> tuple[Tensor, Tensor]:
        """The points of the first and of the second histogram."""
        return self.x, self.x if self.y is None else self.y

    def _clouds(self, device: torch.device) -> list[Tensor]:
        return [cloud.to(device, working_dtype(device)) for cloud in self._ends()]

    def _operands(self) -> CostOperands:
        x = snapshot(self.x)
        clouds = [x, x if self.y is None else snapshot(self.y)]
        return CostOperands({"kind": "points", "power": self.power}, clouds, ranks=[2, 2], role="points")

    @classmethod
    def _rebuilt(cls, tensors: tuple[Tensor, ...], /, power: float) -> "Points":
        return cls(*tensors, power=power)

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
        x, y = (flatten_batch(cloud, batch, 2, share=True) for cloud in self._clouds(device))
        return PointCloud(x, y, self.power)

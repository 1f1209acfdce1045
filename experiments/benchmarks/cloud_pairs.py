"""Pairs of clouds with uniform weights, and their marginal error in memory that is linear in the points."""

from dataclasses import dataclass

import torch
from torch import Tensor

ROWS_AT_ONCE = 100  # Keeps a tile of the largest plan within some megabytes.


@dataclass(frozen=True)
class CloudPairs:
    """Clouds `(batch, n, dim)` under the squared distance."""

    x: Tensor
    y: Tensor
    eps: float

    def leaves(self) -> list[Tensor]:
        """Returns both clouds, ready for gradients."""
        return [cloud.detach().requires_grad_() for cloud in (self.x, self.y)]

    def with_self_terms(self) -> "CloudPairs":
        """Returns the pairs, then each first cloud against itself, then each second one."""
        return CloudPairs(torch.cat([self.x, self.x, self.y]), torch.cat([self.y, self.x, self.y]), self.eps)

    def error(self, f: Tensor, g: Tensor) -> float:
        """Returns the worst marginal error of the plans `exp((f ⊕ g − cost)/eps)/(n·m)`, in float64."""
        x, y, f, g = (tensor.detach().double() for tensor in (self.x, self.y, f, g))
        f, g = f - x.square().sum(-1), g - y.square().sum(-1)
        rows, columns = [], torch.zeros_like(g)
        for points, potentials in zip(x.split(ROWS_AT_ONCE, 1), f.split(ROWS_AT_ONCE, 1)):
            ratios = torch.baddbmm(g[:, None], points, y.mT, alpha=2).add_(potentials[..., None]).div_(self.eps).exp_()
            rows.append(ratios.mean(2))
            columns += ratios.sum(1) / x.shape[1]
        return float(((torch.cat(rows, 1) - 1).abs().mean(1) + (columns - 1).abs().mean(1)).max())


def in_the_cube(batch: int, points: int, eps: float) -> CloudPairs:
    """Returns float32 clouds, uniform in the unit cube."""
    x, y = torch.rand(2, batch, points, 3, generator=torch.Generator().manual_seed(0))
    return CloudPairs(x, y, eps)

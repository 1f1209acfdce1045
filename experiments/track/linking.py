"""The two transport problems that link snapshots, and how their plans are read and scored."""

from dataclasses import dataclass

import torch
from torch import Tensor

import torch_tot as tot
from experiments.track.data import NO_LINK, Scenes

# A link is the largest entry of a row of the plan, which this accuracy settles.
TOL = 1e-3


def acceleration_cost(positions: Tensor, force: Tensor) -> tot.FactoredCost:
    """Charges each three frames in a row ``‖x[t-1] - 2·x[t] + x[t+1] - force[t]‖²``. Both are like ``positions``."""
    factors: dict[tuple[int, ...], Tensor] = {}
    for t in range(1, positions.shape[1] - 1):
        predicted = (2 * positions[:, t] + force[:, t])[:, None] - positions[:, t - 1, :, None]
        factors[t - 1, t, t + 1] = tot.Points(predicted, positions[:, t + 1, None]).dense()
    return tot.FactoredCost(factors)


@dataclass(frozen=True)
class Linker:
    """Transport in which a detection has mass 1. With ``rho`` it may stay unlinked, at about that price."""

    eps: float
    rho: float | None

    def over_all_frames(self, scenes: Scenes, force: Tensor) -> tot.Solution:
        """Solves one problem for each scene, with a marginal for each frame."""
        return self._solve(acceleration_cost(scenes.positions, force), list(scenes.seen.unbind(1)))

    def between_pairs(self, scenes: Scenes, drift: Tensor) -> tot.Solution:
        """Solves a problem for each two frames in a row, at the cost ``‖x[t+1] - x[t] - drift[t]‖²``."""
        cost = tot.Points(scenes.positions[:, :-1] + drift, scenes.positions[:, 1:])
        return self._solve(cost, [scenes.seen[:, :-1], scenes.seen[:, 1:]])

    def links_by_force(self, scenes: Scenes, force: Tensor) -> Tensor:
        """Returns a guess at ``scenes.links``."""
        solution, steps = self.over_all_frames(scenes, force), range(scenes.links.shape[1])
        return self._read(torch.stack([solution.marginal(t, t + 1) for t in steps], dim=1), scenes)

    def links_by_drift(self, scenes: Scenes, drift: Tensor) -> Tensor:
        """Returns a guess at ``scenes.links``."""
        return self._read(self.between_pairs(scenes, drift).plan(), scenes)

    def _solve(self, cost: tot.FactoredCost | tot.Points, seen: list[Tensor]) -> tot.Solution:
        masses = [mask.float() for mask in seen]
        return tot.solve(cost, masses, eps=self.eps, rho=self.rho, normalize=self.rho is None, tol=TOL)

    def _read(self, plans: Tensor, scenes: Scenes) -> Tensor:
        """Links a detection to where most of its mass goes, unless the plan drops over half of that mass."""
        kept = scenes.seen[:, :-1] if self.rho is None else plans.sum(dim=-1) > 0.5
        return plans.argmax(dim=-1).where(kept, NO_LINK)


def links_right(found: Tensor, true: Tensor) -> Tensor:
    """Returns each scene's F1 score, which is the share of right links when every detection has one."""
    right = ((found == true) & (true != NO_LINK)).sum(dim=(1, 2))
    total = (found != NO_LINK).sum(dim=(1, 2)) + (true != NO_LINK).sum(dim=(1, 2))
    return (2 * right / total).where(total > 0, 1)


def fitted_drift(scenes: Scenes) -> Tensor:
    """Returns the affine drift that best fits the true links of each step of each scene, by least squares."""
    start, linked = scenes.positions[:, :-1], (scenes.links != NO_LINK)[..., None]
    moves = scenes.positions[:, 1:].take_along_dim(scenes.links.clamp(min=0)[..., None], dim=2) - start
    features = torch.nn.functional.pad(start, (0, 1), value=1)
    return features @ torch.linalg.pinv(features * linked) @ (moves * linked)

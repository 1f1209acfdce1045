"""A network that learns a force through transport over all frames, and its rival that learns a drift through pairs."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from experiments.common.errors import require_positive
from experiments.common.experiment import Experiment, Scores
from experiments.track.data import CENTRE, Particles, Scenes, true_force, unit_square
from experiments.track.linking import Linker, fitted_drift, links_right
from experiments.track.picture import draw_tracking

# Brings the positions around the centre to order 1, as the layers' initialisation expects.
INPUT_SCALE = 4


class VectorField(nn.Sequential):
    """Maps positions ``(..., 2)`` to vectors ``(..., 2)``, which are 0 before training."""

    def __init__(self, width: int) -> None:
        super().__init__(nn.Linear(2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 2))
        for parameter in self[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, positions: Tensor) -> Tensor:
        return super().forward(INPUT_SCALE * (positions - CENTRE)).to(positions.dtype)


class Tracker(Experiment[Particles, Scenes]):
    """Learns a force, and for comparison a drift for each step, from snapshots without labels.

    Args:
        frames: Snapshots of a scene.
        eps: The entropic regularisation over all frames, as a squared length.
        rho: The price of leaving a detection unlinked there. Missed and false detections need it.
        pair_eps: The regularisation between pairs of frames, whose errors are far larger.
        pair_rho: The price of leaving a detection unlinked between pairs of frames.
        width: Units in each of the two hidden layers.
        learning_rate: Adam's first learning rate, which decays to 0.
        skip: Held-out results to leave out.
    """

    RESULTS: ClassVar[dict[str, str]] = {
        "pairs": "Links right: pairs of frames, no drift",
        "pairs_learned": "             pairs of frames, learned drift",
        "pairs_fitted": "             pairs of frames, drift fitted to the true links",
        "no_force": "             all frames, no force",
        "learned_force": "             all frames, learned force",
        "true_force": "             all frames, true force",
        "force_error": "Relative error of the learned force",
    }

    def __init__(
        self,
        frames: int,
        eps: float = 2e-3,
        rho: float | None = None,
        pair_eps: float = 2e-2,
        pair_rho: float | None = None,
        width: int = 32,
        learning_rate: float = 1e-2,
        skip: Sequence[str] = (),
    ) -> None:
        super().__init__(learning_rate, skip)
        prices = {name: price for name, price in {"rho": rho, "pair_rho": pair_rho}.items() if price is not None}
        require_positive("model", eps=eps, pair_eps=pair_eps, width=width, **prices)
        self.save_hyperparameters(ignore="skip")
        self.linker, self.pair_linker = Linker(eps, rho), Linker(pair_eps, pair_rho)
        self.force = VectorField(width)
        self.drifts = nn.ModuleList(VectorField(width) for _ in range(frames - 1))

    def drift(self, scenes: Scenes) -> Tensor:
        """Returns the learned move of each detection to the next frame."""
        return torch.stack([field(scenes.positions[:, t]) for t, field in enumerate(self.drifts)], dim=1)

    def loss(self, batch: Scenes) -> Tensor:
        """The sum of the two objectives. They share no weights, so each network trains as it would alone."""
        whole = self.linker.over_all_frames(batch, self.force(batch.positions))
        pairs = self.pair_linker.between_pairs(batch, self.drift(batch))
        return whole.value.mean() + pairs.value.mean()

    def scores(self, batch: Scenes) -> Scores:
        positions, grid = batch.positions, unit_square().to(batch.positions)

        def by_drift(drift: Tensor) -> Tensor:
            return links_right(self.pair_linker.links_by_drift(batch, drift), batch.links)

        def by_force(force: Tensor) -> Tensor:
            return links_right(self.linker.links_by_force(batch, force), batch.links)

        return {
            "pairs": lambda: by_drift(torch.zeros_like(positions[:, :-1])),
            "pairs_learned": lambda: by_drift(self.drift(batch)),
            "pairs_fitted": lambda: by_drift(fitted_drift(batch)),
            "no_force": lambda: by_force(torch.zeros_like(positions)),
            "learned_force": lambda: by_force(self.force(positions)),
            "true_force": lambda: by_force(true_force(positions)),
            "force_error": lambda: (self.force(grid) - true_force(grid)).norm() / true_force(grid).norm(),
        }

    def pictures(self) -> dict[str, Figure]:
        scene = self.receive(self.data.held_out_batch(slice(1)))
        guesses = {
            "Pairs of frames, learned drift": self.pair_linker.links_by_drift(scene, self.drift(scene)),
            "All frames, learned force": self.linker.links_by_force(scene, self.force(scene.positions)),
        }
        return {"tracking": draw_tracking(scene, guesses, self.force)}

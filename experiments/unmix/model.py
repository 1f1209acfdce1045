"""A network that separates an overlay into a set of histograms."""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_tot as tot
from experiments.common.assignment import least_assignment
from experiments.common.errors import require_positive
from experiments.common.experiment import Experiment, Scores
from experiments.unmix.picture import EXAMPLES_SHOWN, draw_unmixing
from experiments.unmix.reader import Reader


class Unmixer(Experiment):
    """Predicts a set of histograms from their overlay.

    Args:
        shape: The grid's shape.
        set_size: Histograms in an overlay.
        objective: 'set' is the set Wasserstein loss. The baselines are 'ordered', the same loss without the search
            for a matching, and 'kl', an assignment on KL(target || prediction).
        eps: The entropic regularisation of 'set' and 'ordered', in squared pixels.
        tol: Their solver's tolerance on the marginals.
        width: Units in each of the two hidden layers.
        learning_rate: Adam's first learning rate, which decays to 0.
        skip: Held-out results to leave out. On a large grid, exact_distance and overlay_distance are slow.
    """

    RESULTS: ClassVar[dict[str, str]] = {
        "exact_distance": "Exact set distance to the targets (squared pixels)",
        "overlay_distance": "  if the overlay itself is the prediction",
        "reading_accuracy": "Share of overlays with every member read right",
        "target_accuracy": "  if the targets themselves are the prediction",
    }

    def __init__(
        self,
        shape: list[int],
        set_size: int,
        objective: Literal["set", "ordered", "kl"] = "set",
        eps: float = 1.0,
        tol: float = 1e-3,
        width: int = 256,
        learning_rate: float = 3e-3,
        skip: Sequence[str] = (),
    ) -> None:
        super().__init__(learning_rate, skip)
        require_positive("model", eps=eps, tol=tol, width=width)
        self.save_hyperparameters(ignore="skip")
        self.objective = objective
        self.grid = tot.Grid(tuple(shape))
        self.set_loss = tot.SetWassersteinLoss(self.grid, eps=eps, tol=tol, ordered=objective == "ordered")
        bins = math.prod(shape)
        self.network = nn.Sequential(
            nn.Linear(bins, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, set_size * bins),
            nn.Unflatten(-1, (set_size, bins)),
        )

    def forward(self, overlay: Tensor) -> Tensor:
        """Maps overlays ``(batch, bins)`` to the log-weights ``(batch, set_size, bins)`` of their members."""
        # The layers' initialisation expects inputs of order 1, and a weight is of order 1/bins.
        return self.network(overlay * overlay.shape[-1] - 1).log_softmax(dim=-1, dtype=overlay.dtype)

    def loss(self, weights: Tensor) -> Tensor:
        log_predicted = self(weights.mean(dim=-2))
        if self.objective == "kl":
            targets = weights[:, None]
            table = (torch.xlogy(targets, targets) - targets * log_predicted[:, :, None]).sum(dim=-1)
            return least_assignment(table).mean()
        return self.set_loss(log_predicted.exp(), weights)

    def setup(self, stage: str) -> None:
        self.reader = Reader(self.data.train)

    def scores(self, weights: Tensor, labels: Tensor) -> Scores:
        overlay = weights.mean(dim=-2)
        predicted = self(overlay).exp()
        exact = partial(tot.set_distance, cost=self.grid, eps=0, debias=False)
        return {
            "exact_distance": lambda: exact(predicted, weights),
            # With equal members every order is as good, so the search for one is skipped.
            "overlay_distance": lambda: exact(overlay[:, None].expand_as(weights), weights, ordered=True),
            "reading_accuracy": lambda: self.reader.reads_all(predicted, labels),
            "target_accuracy": lambda: self.reader.reads_all(weights, labels),
        }

    def pictures(self) -> dict[str, Figure]:
        weights, labels = self.receive(self.data.held_out_batch(slice(EXAMPLES_SHOWN)))
        predicted = self(weights.mean(dim=-2)).exp()
        order = tot.match_sets(predicted, weights, self.grid, eps=self.set_loss.eps).order
        targets = weights.take_along_dim(order[..., None], dim=-2)
        read = self.reader.read(predicted)
        return {"unmixing": draw_unmixing(predicted, read, targets, labels.gather(-1, order), self.data.held_out)}

"""A network that separates an overlay into a set of histograms."""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_tot as tot
from experiments.common.assignment import least_assignment
from experiments.common.data import BagData, Batch
from experiments.common.errors import require_positive
from experiments.common.experiment import Experiment, Scores
from experiments.unmix.network import Perceptron
from experiments.unmix.picture import EXAMPLES_SHOWN, draw_unmixing
from experiments.unmix.reader import Reader


class Unmixer(Experiment[BagData, Batch]):
    """Predicts a set of histograms from their overlay.

    Args:
        shape: The grid's shape.
        set_size: Histograms in an overlay.
        objective: 'set' is the set Wasserstein loss. The baselines are 'ordered', the same loss without the search
            for a matching, 'kl', an assignment on KL(target || prediction), and 'l2', one on the squared difference.
        eps: The entropic regularisation of 'set' and 'ordered', in pixels to the given power.
        tol: Their solver's tolerance on the marginals.
        width: Units in each of the two hidden layers.
        learning_rate: Adam's first learning rate, which decays to 0.
        skip: Held-out results to leave out. On a large grid, exact_distance and overlay_distance are slow.
        power: Their ground cost is the sum over the axes of the offset to this power. The results always use 2.
        final_eps: If given, eps moves to it geometrically over the training.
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
        objective: Literal["set", "ordered", "kl", "l2"] = "set",
        eps: float = 1.0,
        tol: float = 1e-3,
        width: int = 256,
        learning_rate: float = 3e-3,
        skip: Sequence[str] = (),
        power: float = 2.0,
        final_eps: float | None = None,
    ) -> None:
        super().__init__(learning_rate, skip)
        require_positive("model", eps=eps, tol=tol, width=width, power=power)
        self.first_eps, self.final_eps = eps, eps if final_eps is None else final_eps
        require_positive("model", final_eps=self.final_eps)
        self.save_hyperparameters(ignore="skip")
        self.objective = objective
        self.grid = tot.Grid(tuple(shape))
        self.set_loss = tot.SetWassersteinLoss(
            tot.Grid(tuple(shape), power), eps=eps, tol=tol, ordered=objective == "ordered"
        )
        bins = math.prod(shape)
        self.network = Perceptron(bins, width, set_size, bins)

    def forward(self, overlay: Tensor) -> Tensor:
        """Maps overlays ``(batch, bins)`` to the log-weights ``(batch, set_size, bins)`` of their members."""
        return self.network(overlay).log_softmax(dim=-1, dtype=overlay.dtype)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        done = self.global_step / max(self.trainer.estimated_stepping_batches - 1, 1)
        self.set_loss.eps = self.first_eps * (self.final_eps / self.first_eps) ** done

    def loss(self, batch: Batch) -> Tensor:
        log_predicted = self(batch.overlay)
        if self.objective in ("set", "ordered"):
            return self.set_loss(log_predicted.exp(), batch.targets)
        log_predicted, targets = log_predicted[:, :, None], batch.targets[:, None]
        if self.objective == "kl":
            by_bin = torch.xlogy(targets, targets) - targets * log_predicted
        else:
            # Weights are of order 1/bins. Unscaled, the gradients would sink towards Adam's own epsilon.
            by_bin = targets.shape[-1] * (log_predicted.exp() - targets).square()
        return least_assignment(by_bin.sum(dim=-1)).mean()

    def setup(self, stage: str) -> None:
        self.reader = Reader(self.data.train)

    def scores(self, batch: Batch) -> Scores:
        weights, labels, overlay = batch.weights, batch.labels, batch.overlay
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
        batch = self.receive(self.data.held_out_batch(slice(EXAMPLES_SHOWN)))
        predicted = self(batch.overlay).exp()
        order = tot.match_sets(predicted, batch.weights, self.grid, eps=self.first_eps).order
        targets = batch.weights.take_along_dim(order[..., None], dim=-2)
        read, labels = self.reader.read(predicted), batch.labels.gather(-1, order)
        return {"unmixing": draw_unmixing(predicted, read, targets, labels, self.data.held_out)}

"""A network with more slots than an overlay has members, and a logit for the existence of each."""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

import torch_tot as tot
from experiments.common.data import ABSENT, BagData, Batch
from experiments.common.errors import InputError, require_positive
from experiments.common.experiment import Experiment, Scores
from experiments.detect.picture import EXAMPLES_SHOWN, draw_detection
from experiments.unmix.network import Perceptron
from experiments.unmix.reader import Reader, same_classes


class Slots(NamedTuple):
    """A histogram ``(batch, slots, bins)`` and an existence logit ``(batch, slots)`` for each slot."""

    weights: Tensor
    logits: Tensor

    @property
    def present(self) -> Tensor:
        """The slots that more likely hold a member than not."""
        return self.logits > 0


class Detector(Experiment[BagData, Batch]):
    """Predicts a set of unknown size from its overlay.

    Args:
        shape: The grid's shape.
        set_size: The most histograms in an overlay.
        slots: The most histograms that the model can predict.
        eps: The entropic regularisation of the loss, in squared pixels.
        tol: Its solver's tolerance on the marginals.
        distance_weight: What a squared pixel of distance costs in the loss, in nats of the existence's likelihood.
        cutoff: Of the GOSPA distance in the results, in pixels. A pair further apart is a miss and a false alarm.
        width: Units in each of the two hidden layers.
        learning_rate: Adam's first learning rate, which decays to 0.
        skip: Held-out results to leave out. On a large grid, gospa and overlay_gospa are slow.
    """

    RESULTS: ClassVar[dict[str, str]] = {
        "count_accuracy": "Share of overlays with the count right",
        "gospa": "GOSPA distance to the targets (pixels)",
        "overlay_gospa": "  if the overlay itself is the one prediction",
        "reading_accuracy": "Share with the count right and every member read right",
    }

    def __init__(
        self,
        shape: list[int],
        set_size: int,
        slots: int = 5,
        eps: float = 1.0,
        tol: float = 1e-3,
        distance_weight: float = 4.0,
        cutoff: float = 2.0,
        width: int = 256,
        learning_rate: float = 3e-3,
        skip: Sequence[str] = (),
    ) -> None:
        super().__init__(learning_rate, skip)
        require_positive("model", eps=eps, tol=tol, distance_weight=distance_weight, cutoff=cutoff, width=width)
        if slots < set_size:
            raise InputError(f"model.slots is {slots}, but an overlay has up to {set_size} members (data.set_size).")
        self.save_hyperparameters(ignore="skip")
        self.distance_weight = distance_weight
        self.cutoff = cutoff
        self.grid = tot.Grid(tuple(shape))
        self.set_loss = tot.SetWassersteinLoss(self.grid, eps=eps, tol=tol)
        bins = math.prod(shape)
        self.network = Perceptron(bins, width, slots, bins + 1)

    def forward(self, overlay: Tensor) -> Slots:
        """Fills the slots for overlays ``(batch, bins)``."""
        outputs = self.network(overlay).to(overlay.dtype)
        return Slots(outputs[..., 1:].softmax(dim=-1), outputs[..., 0])

    def loss(self, batch: Batch) -> Tensor:
        """The negative log-likelihood of the best matching, in which every target has a slot."""
        slots = self(batch.overlay)
        # Every slot pays for existing. Its logit, as the price of staying unmatched, makes that the cost of absence.
        existence = -logsigmoid(slots.logits).sum(dim=-1).mean()
        prices = (slots.logits / self.distance_weight, math.inf)
        matching = self.set_loss(slots.weights, batch.targets, q_mask=batch.present, unmatched=prices)
        return existence + self.distance_weight * matching

    def setup(self, stage: str) -> None:
        self.reader = Reader(self.data.train)

    def gospa(self, predicted: Tensor, present: Tensor | None, batch: Batch) -> Tensor:
        """Returns the GOSPA metric of order 2, over the exact Wasserstein distance."""
        exact = partial(tot.set_distance, cost=self.grid, eps=0, debias=False, root=2, unmatched=self.cutoff**2 / 2)
        return exact(predicted, batch.weights, p_mask=present, q_mask=batch.present)

    def scores(self, batch: Batch) -> Scores:
        slots = self(batch.overlay)
        labels = pad(batch.labels, (0, slots.logits.shape[-1] - batch.labels.shape[-1]), value=ABSENT)
        return {
            "count_accuracy": lambda: slots.present.sum(dim=-1) == batch.present.sum(dim=-1),
            "gospa": lambda: self.gospa(slots.weights, slots.present, batch),
            "overlay_gospa": lambda: self.gospa(batch.overlay[:, None], None, batch),
            "reading_accuracy": lambda: same_classes(
                self.reader.read(slots.weights).where(slots.present, ABSENT), labels
            ),
        }

    def pictures(self) -> dict[str, Figure]:
        batch = self.receive(self.data.held_out_batch(slice(EXAMPLES_SHOWN)))
        slots = self(batch.overlay)
        return {"detection": draw_detection(batch, slots.weights, torch.sigmoid(slots.logits), self.data.held_out)}

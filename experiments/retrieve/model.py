"""A ground cost and an eps, learned through the set distance."""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_tot as tot
from experiments.common.data import BagData, Batch
from experiments.common.errors import InputError, require_positive
from experiments.common.experiment import Experiment, Scores
from experiments.retrieve.baselines import Distance, baselines
from experiments.retrieve.pictures import draw_distances, draw_matching

# In pixels. Extra coordinates that all started at 0 would have no gradient; this is too small to change the cost much.
EXTRA_COORDINATE_SPREAD = 0.1
# Duplicates in the data give distance 0, or just under it within the solver's tolerance, and it enters a logarithm.
LEAST_DISTANCE = 1e-6


class Retriever(Experiment[BagData, Batch]):
    """Learns a ground cost under which bags of the same classes are nearest.

    The cost is the squared distance between learned positions of the bins, which start on the pixel grid. So it
    stays symmetric, non-negative and 0 on its diagonal. Eps is learned by its logarithm, so it stays positive.

    Args:
        shape: The grid's shape.
        extra_dimensions: Coordinates that a bin's position has beyond those of the grid.
        eps: The first value of the learned eps, and the baselines' fixed one, in squared pixels.
        tol: The solver's tolerance on the marginals.
        sharpness: In training, a query picks a bag with probability proportional to distance ** -sharpness.
        learning_rate: Adam's first learning rate, which decays to 0.
        skip: Held-out results to leave out. With large bags, max is slow.
    """

    RESULTS: ClassVar[dict[str, str]] = {
        "learned": "Nearest bag is right: set distance, learned cost",
        "pixel": "                      set distance, pixel cost",
        "max": '                      set distance, pixel cost, combine="max"',
        "ordered": "                      ordered distance, pixel cost",
        "pooled": "                      transport between pooled histograms",
        "l2": "                      assignment on L2",
    }

    def __init__(
        self,
        shape: list[int],
        extra_dimensions: int = 6,
        eps: float = 1.0,
        tol: float = 1e-3,
        sharpness: float = 8.0,
        learning_rate: float = 3e-2,
        skip: Sequence[str] = (),
    ) -> None:
        super().__init__(learning_rate, skip)
        require_positive("model", eps=eps, tol=tol, sharpness=sharpness)
        if extra_dimensions < 0:
            raise InputError(f"model.extra_dimensions must be at least 0, but is {extra_dimensions}.")
        if (offsets := math.prod(shape) ** 2 * (len(shape) + extra_dimensions)) > tot.limits.dense_entries:
            raise InputError(
                f"a learned cost between {math.prod(shape):,} bins takes {offsets:,} numbers, past "
                f"tot.limits.dense_entries = {tot.limits.dense_entries:,}. Use fewer bins or model.extra_dimensions."
            )
        self.save_hyperparameters(ignore="skip")
        self.baselines = baselines(tot.Grid(tuple(shape)), eps, tol)
        self.tol = tol
        self.sharpness = sharpness
        pixels = torch.stack(torch.unravel_index(torch.arange(math.prod(shape)), shape), dim=-1)
        extra = EXTRA_COORDINATE_SPREAD * torch.randn(len(pixels), extra_dimensions)
        self.positions = nn.Parameter(torch.cat([pixels.to(extra.dtype), extra], dim=-1))
        self.log_eps = nn.Parameter(torch.tensor(math.log(eps)))

    def ground_cost(self) -> Tensor:
        """Returns the learned ``(bins, bins)`` cost."""
        return (self.positions[:, None] - self.positions[None]).square().sum(dim=-1)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """Returns the learned distance between bags ``(*batch, set_size, bins)``, whose batch axes broadcast."""
        return tot.set_distance(first, second, self.ground_cost(), eps=self.log_eps.exp(), tol=self.tol)

    def loss(self, batch: Batch) -> Tensor:
        # Only ratios of distances count, so the loss cannot be lowered by inflating the cost.
        logits = -self.sharpness * self(*_all_pairs(batch.weights)).clamp_min(LEAST_DISTANCE).log()
        return -logits.log_softmax(dim=-1).diagonal(dim1=-2, dim2=-1).mean()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self.log_step("eps", self.log_eps.exp())

    def scores(self, batch: Batch) -> Scores:
        def search(distance: Distance) -> Tensor:
            return nearest_is_right(distance(*_all_pairs(batch.weights)))

        distances: dict[str, Distance] = {"learned": self, **self.baselines}
        return {name: partial(search, distance) for name, distance in distances.items()}

    def pictures(self) -> dict[str, Figure]:
        data = self.data
        batch = self.receive(data.held_out_batch(slice(1)))
        weights, labels = batch.weights[0], batch.labels[0]
        pairs = _all_pairs(weights)
        learned = tot.match_sets(*pairs, self.ground_cost(), eps=self.log_eps.exp(), tol=self.tol)
        tables = {"Pixel cost": self.baselines["pixel"](*pairs), "Learned cost": learned.distance}
        # A bag of different classes shows the matching best.
        shown = max(range(labels.shape[1]), key=lambda bag: len(labels[0, bag].unique()))
        return {
            "distances": draw_distances(tables, labels[0], data.held_out),
            "matching": draw_matching(weights[:, shown], labels[:, shown], learned.order[shown, shown], data.held_out),
        }


def nearest_is_right(table: Tensor) -> Tensor:
    """Returns, for each query (row) in ``(..., bags, bags)``, whether its nearest bag is on the diagonal."""
    return table.argmin(dim=-1) == torch.arange(table.shape[-1], device=table.device)


def _all_pairs(searches: Tensor) -> tuple[Tensor, Tensor]:
    """Splits ``(..., 2, bags, set_size, bins)`` into queries and gallery that broadcast to a table."""
    queries, gallery = searches.unbind(dim=-4)
    return queries.unsqueeze(-3), gallery.unsqueeze(-4)

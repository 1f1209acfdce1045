"""The base of the experiments' Lightning modules: optimisation and held-out scoring."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from matplotlib.figure import Figure
from torch import Tensor
from torchmetrics import MeanMetric

from experiments.common.errors import InputError, require_positive
from experiments.common.examples import BatchT, Examples

# The arguments that a model takes from the data, not from the user.
FROM_DATA = ("shape", "set_size", "frames")

# By name, a function that computes the values to average, so that a score that is skipped costs nothing.
Scores = dict[str, Callable[[], Tensor]]
DataT = TypeVar("DataT", bound=Examples)


class Experiment(LightningModule, ABC, Generic[DataT, BatchT]):
    """Trains on ``loss`` with Adam and a cosine decay, and averages ``scores`` over the held-out examples.

    Attributes:
        RESULTS: The name of each score, and its description for the console.
    """

    RESULTS: ClassVar[dict[str, str]]

    def __init__(self, learning_rate: float, skip: Sequence[str]) -> None:
        super().__init__()
        require_positive("model", learning_rate=learning_rate)
        if unknown := [name for name in skip if name not in self.RESULTS]:
            raise InputError(f"model.skip has '{unknown[0]}', but the results are: {', '.join(self.RESULTS)}.")
        self.learning_rate = learning_rate
        # These add up sums and counts across processes, so unequal shares get their right weight.
        self.means = torch.nn.ModuleDict(
            {name: MeanMetric(nan_strategy="error") for name in self.RESULTS if name not in skip}
        )

    @abstractmethod
    def loss(self, batch: BatchT) -> Tensor:
        """Returns the mean of a loss that each example has by itself, which is what DDP's averaging assumes."""

    @abstractmethod
    def scores(self, batch: BatchT) -> Scores:
        """Returns how to compute each of ``RESULTS`` on a batch."""

    @abstractmethod
    def pictures(self) -> dict[str, Figure]:
        """Returns figures of held-out examples by file stem. Only the first process calls it."""

    @property
    def data(self) -> DataT:
        """The trainer's data module."""
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def receive(self, batch: BatchT) -> BatchT:
        """Gives a batch the model's device and dtype, as the trainer does for those of its loops."""
        like = next(self.parameters())
        return batch._make(tensor.to(like if tensor.is_floating_point() else like.device) for tensor in batch)

    def on_fit_start(self) -> None:
        # A score that is past a size limit should be refused before the training, not after it.
        with torch.no_grad():
            self._evaluate(self.receive(self.data.smallest_batch()))

    def on_train_start(self) -> None:
        # A checkpoint restores the rate of the old horizon, which is 0 at the end of a finished run.
        for config in self.trainer.lr_scheduler_configs:
            decay = config.scheduler
            assert isinstance(decay, torch.optim.lr_scheduler.LambdaLR)
            for group, rate, share in zip(decay.optimizer.param_groups, decay.base_lrs, decay.lr_lambdas):
                group["lr"] = rate * share(decay.last_epoch)

    def training_step(self, batch: BatchT) -> Tensor:
        loss = self.loss(batch)
        self.log_step("loss", loss)
        return loss

    def log_step(self, name: str, value: Tensor) -> None:
        """Logs on the steps that are written, and on an epoch's last. Logging takes a fifth of a small step."""
        every = max(self.trainer.log_every_n_steps, 1)  # type: ignore[attr-defined]
        if (self.global_step + 1) % every == 0 or self.trainer.is_last_batch:
            self.log(name, value, prog_bar=True)

    def test_step(self, batch: BatchT) -> None:
        for name, values in self._evaluate(batch).items():
            mean = self.means[name]
            assert isinstance(mean, MeanMetric)
            mean.update(values.float())
            self.log(name, mean)

    def _evaluate(self, batch: BatchT) -> dict[str, Tensor]:
        scores, values = self.scores(batch), {}
        for name in self.means:
            try:
                values[name] = scores[name]()
            except ValueError as error:
                if "tot.limits" not in str(error):
                    raise
                raise InputError(
                    f"the result '{name}' is too large to compute. Leave it out with --model.skip+={name}.\n{error}"
                ) from None
        return values

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Weights for an 8x8 grid also fit a 4x16 one, so loading them would not always fail by itself.
        for name in FROM_DATA:
            saved, current = checkpoint["hyper_parameters"].get(name), self.hparams.get(name)
            if saved != current:
                raise InputError(f"the checkpoint was trained with {name} {saved}, but this run's data has {current}.")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Unfused, Adam takes as long as these small networks do. Lightning cannot always clip for a fused optimiser.
        fused = not self.trainer.gradient_clip_val
        optimizer = torch.optim.Adam(self.parameters(), lr=self.learning_rate, fused=fused)
        steps = max(self.trainer.estimated_stepping_batches, 1)
        # CosineAnnealingLR would restore its horizon from a checkpoint, and so ignore a raised max_epochs.
        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

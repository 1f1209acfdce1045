"""Reproducible batches of random examples, shared out among processes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from experiments.common.errors import InputError, require_positive

# Tensors whose first axis counts the examples.
BatchT = TypeVar("BatchT", bound=NamedTuple)


@dataclass(frozen=True)
class Batches(Generic[BatchT]):
    """A sized iterable that builds each batch from its number.

    Lightning leaves it as it is. To a ``DataLoader`` it would add a distributed sampler, which pads the last batch
    with repeats that held-out scores would count twice.
    """

    count: int
    build: Callable[[int], BatchT]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[BatchT]:
        for number in range(self.count):
            yield self.build(number)


class Examples(LightningDataModule, ABC, Generic[BatchT]):
    """The base of the experiments' data modules. A subclass says how to draw examples, and documents the options.

    A training batch depends only on the seed and the step, so a resumed run sees the batches it would have seen,
    and several processes see the parts of the batch that one process would see whole.
    """

    def __init__(self, batch_size: int, steps_per_epoch: int, held_out_examples: int, split_seed: int) -> None:
        super().__init__()
        require_positive(
            "data", batch_size=batch_size, steps_per_epoch=steps_per_epoch, held_out_examples=held_out_examples
        )
        if split_seed < 0:
            raise InputError(f"data.split_seed must be at least 0, but is {split_seed}.")
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.held_out_examples = held_out_examples
        self.split_seed = split_seed
        self.seed = torch.initial_seed()

    @abstractmethod
    def training_batch(self, count: int, rng: np.random.Generator) -> BatchT:
        """Draws ``count`` training examples."""

    @abstractmethod
    def held_out_batch(self, examples: slice | np.ndarray) -> BatchT:
        """Returns the chosen held-out examples, which depend on ``split_seed`` alone."""

    @abstractmethod
    def describe(self) -> str:
        """Says in a line what the data is."""

    def smallest_batch(self) -> BatchT:
        """Returns the least data on which every score can be tried."""
        return self.held_out_batch(slice(1))

    def setup(self, stage: str) -> None:
        _, processes = self._place()
        if self.held_out_examples < processes:
            raise InputError(
                f"data.held_out_examples is {self.held_out_examples}, but each of the {processes} processes needs one."
            )

    def train_dataloader(self) -> Batches[BatchT]:
        return Batches(self.steps_per_epoch, self._training_share)

    def test_dataloader(self) -> Batches[BatchT]:
        rank, processes = self._place()
        # Every process takes the same number of batches, none empty, so none waits for another that has finished.
        count = math.ceil(self.held_out_examples // processes / self.batch_size)
        parts = np.array_split(np.arange(rank, self.held_out_examples, processes), count)
        return Batches(count, lambda number: self.held_out_batch(parts[number]))

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]

    def _training_share(self, number: int) -> BatchT:
        rank, processes = self._place()
        epoch = self.trainer.current_epoch if self.trainer else 0
        whole = self.training_batch(processes * self.batch_size, np.random.default_rng([self.seed, epoch, number]))
        return whole._make(tensor[rank::processes] for tensor in whole)

    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

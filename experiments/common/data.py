"""Examples made of bags of histograms."""

import warnings
import zlib
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from experiments.common.errors import InputError, require_positive
from experiments.common.examples import Examples
from experiments.common.formats.numbers import Decimal
from experiments.common.formats.reading import Reading
from experiments.common.histograms import Histograms, load_histograms

# In place of a row number or a label: a bag with fewer members has none here.
ABSENT = -1


class Batch(NamedTuple):
    """Examples made of bags.

    Attributes:
        weights: ``(batch, ..., set_size, bins)``. An absent member is all zeros.
        labels: ``(batch, ..., set_size)``.
        targets: The members as a loss is shown them: ``weights``, unless the data misplaces them for training.
    """

    weights: Tensor
    labels: Tensor
    targets: Tensor

    @classmethod
    def of(cls, source: Histograms, rows: np.ndarray) -> "Batch":
        """Gathers the ``rows`` of ``source``."""
        absent = torch.from_numpy(rows == ABSENT)
        weights = source.weights[rows].masked_fill(absent[..., None], 0)
        return cls(weights, source.labels[rows].masked_fill(absent, ABSENT), weights)

    @property
    def present(self) -> Tensor:
        """Which places of the bags hold a member."""
        return self.labels != ABSENT

    @property
    def overlay(self) -> Tensor:
        """The mean of each bag's members."""
        return self.weights.sum(dim=-2) / self.present.sum(dim=-1, keepdim=True)

    def select(self, *index: slice) -> "Batch":
        """Indexes the leading axes."""
        return Batch(*(tensor[index] for tensor in self))


class BagData(Examples[Batch]):
    """Examples made of bags of histograms. A subclass says how to draw one.

    Args:
        path: A .npz file with the arrays 'histograms' and 'labels', a CSV or TSV file with a histogram in each row,
            or a folder of images with a subfolder for each class. By default, scikit-learn's 8x8 digits.
        set_size: Histograms in a bag.
        batch_size: Examples in a batch, on each process.
        steps_per_epoch: Training batches between checkpoints.
        held_out_fraction: The share of each class that training never sees.
        held_out_examples: Examples drawn from that share for the results.
        split_seed: Fixes the split and the held-out examples, so that runs with different seeds sit the same test.
        validate: For tuning. Splits the training share again and scores on that part, leaving the held-out one unseen.
        shape: The grid that a row lists in row-major order, such as [8, 8]. By default a table's row is a line.
        label_column: The column of a table that holds the classes.
        ignore_columns: Columns of a table that are no bins.
        decimal: A table's decimal mark. By default it is found from the numbers.
        invert: Takes an image's dark pixels as its mass, for ink on paper.

    Attributes:
        train: The histograms that training sees.
        held_out: Those of the results.
    """

    def __init__(
        self,
        path: str | None = None,
        set_size: int = 2,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        held_out_fraction: float = 0.25,
        held_out_examples: int = 200,
        split_seed: int = 0,
        validate: bool = False,
        shape: list[int] | None = None,
        label_column: str = "label",
        ignore_columns: Sequence[str] = (),
        decimal: Decimal | None = None,
        invert: bool = False,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, held_out_examples, split_seed)
        require_positive("data", set_size=set_size)
        if not 0 < held_out_fraction < 1:
            raise InputError(f"data.held_out_fraction must lie between 0 and 1, but is {held_out_fraction}.")
        self.set_size = set_size
        reading = Reading(shape, label_column, tuple(ignore_columns), decimal, invert)
        self.train, self.held_out = load_histograms(path, reading).split(held_out_fraction, split_seed)
        if validate:
            self.train, self.held_out = self.train.split(held_out_fraction, split_seed)
        self._scored_on = "validation" if validate else "held-out"

    @property
    def grid(self) -> list[int]:
        """The shape of the grid that the model works on."""
        return list(self.train.shape)

    @abstractmethod
    def draw(self, source: Histograms, count: int, rng: np.random.Generator) -> np.ndarray:
        """Returns ``count`` examples as row numbers of ``source``, with shape ``(count, ..., set_size)``."""

    def for_training(self, batch: Batch, rng: np.random.Generator) -> Batch:
        """Returns a batch as training sees it. A subclass may spoil its targets."""
        return batch

    def describe(self) -> str:
        """Says how the data was understood, so that a flattened image or a wrong file is noticed at once."""
        bins = f"a line of {self.grid[0]} bins" if len(self.grid) == 1 else f"a grid of {'x'.join(map(str, self.grid))}"
        read = (
            f"{len(self.train)} training and {len(self.held_out)} {self._scored_on} histograms "
            f"in {len(self.train.classes)} classes, on {bins}"
        )
        left_out = self.train.left_out and f"Left out: {self.train.left_out}"
        return ". ".join(filter(None, [read, self.train.assumed, left_out]))

    def training_batch(self, count: int, rng: np.random.Generator) -> Batch:
        return self.for_training(Batch.of(self.train, self.draw(self.train, count, rng)), rng)

    def held_out_batch(self, examples: slice | np.ndarray) -> Batch:
        rows = self.draw(self.held_out, self.held_out_examples, np.random.default_rng(self.split_seed))[examples]
        return Batch.of(self.held_out, rows)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"training_checksum": self._training_checksum()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if state_dict["training_checksum"] != self._training_checksum():
            warnings.warn(
                "The checkpoint was trained on other histograms than this run's training share, so the model may have "
                "seen the held-out ones. To use the same split, pass the config.yaml in the checkpoint's run folder.",
                stacklevel=1,
            )

    def _training_checksum(self) -> int:
        return zlib.crc32(self.train.weights.numpy().tobytes())

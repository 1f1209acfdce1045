"""The examples of the unmixing experiment."""

import math
from typing import Any

import numpy as np
import torch

from experiments.common.data import BagData, Batch
from experiments.common.errors import InputError
from experiments.common.formats.contents import check_size
from experiments.common.histograms import Histograms


class Mixtures(BagData):
    """An example is one bag of histograms drawn independently, whose mean the model sees.

    Args:
        shift: Misplaces each training target by up to this many bins along each axis, on a grid with that margin.
            The overlay and the held-out targets stay in place.
        shift_together: Moves an example's targets as one, like a misregistered annotation, and not each by itself.
    """

    def __init__(self, shift: int = 0, shift_together: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 <= shift <= max(self.grid):
            raise InputError(f"data.shift must be from 0 to {max(self.grid)}, the grid's length, but is {shift}.")
        check_size(len(self.train) + len(self.held_out), math.prod(size + 2 * shift for size in self.grid))
        self.shift = shift
        self.shift_together = shift_together
        self.train, self.held_out = self.train.padded(shift), self.held_out.padded(shift)

    def draw(self, source: Histograms, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(len(source), size=(count, self.set_size))

    def for_training(self, batch: Batch, rng: np.random.Generator) -> Batch:
        moves = (len(batch.labels), 1 if self.shift_together else self.set_size)
        steps = rng.integers(-self.shift, self.shift + 1, size=(*moves, len(self.grid)))
        # The margin is empty, so a move on the grid is a rotation of its row-major list.
        strides = [math.prod(self.grid[axis + 1 :]) for axis in range(len(self.grid))]
        bins = batch.weights.shape[-1]
        origins = (np.arange(bins) - (steps @ strides)[..., None]) % bins
        return batch._replace(targets=batch.weights.gather(-1, torch.from_numpy(origins).expand_as(batch.weights)))

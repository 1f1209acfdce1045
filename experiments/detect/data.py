"""The examples of the detection experiment."""

from typing import Any

import numpy as np

from experiments.common.data import ABSENT, BagData
from experiments.common.errors import InputError
from experiments.common.histograms import Histograms


class Crowds(BagData):
    """An example is a bag of random size, padded to ``set_size``. The model sees its mean, whose mass is always 1.

    Args:
        min_set_size: The fewest histograms in a bag. Every size from this to set_size is as likely.
    """

    def __init__(self, min_set_size: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 1 <= min_set_size <= self.set_size:
            raise InputError(
                f"data.min_set_size must be from 1 to data.set_size, {self.set_size}, but is {min_set_size}."
            )
        self.min_set_size = min_set_size

    def draw(self, source: Histograms, count: int, rng: np.random.Generator) -> np.ndarray:
        rows = rng.integers(len(source), size=(count, self.set_size))
        sizes = rng.integers(self.min_set_size, self.set_size + 1, size=(count, 1))
        return np.where(np.arange(self.set_size) < sizes, rows, ABSENT)

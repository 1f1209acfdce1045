"""The examples of the unmixing experiment."""

import numpy as np

from experiments.common.data import BagData
from experiments.common.histograms import Histograms


class Mixtures(BagData):
    """An example is one bag of histograms drawn independently, whose mean the model sees."""

    def draw(self, source: Histograms, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(len(source), size=(count, self.set_size))

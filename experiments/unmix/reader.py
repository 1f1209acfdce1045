"""A fixed classifier that judges whether predicted histograms can be read."""

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from experiments.common.histograms import Histograms

# scikit-learn's default of 100 stops short of convergence on the digits.
MAX_ITERATIONS = 1000


class Reader:
    """Logistic regression fitted to unmixed histograms. It never sees a prediction while it is fitted."""

    def __init__(self, examples: Histograms) -> None:
        self._classifier = LogisticRegression(max_iter=MAX_ITERATIONS)
        self._classifier.fit(_features(examples.weights), examples.labels.numpy())

    def read(self, weights: Tensor) -> Tensor:
        """Returns the class of each histogram in ``(..., bins)``."""
        labels = self._classifier.predict(_features(weights))
        return torch.as_tensor(labels, device=weights.device).reshape(weights.shape[:-1])

    def reads_all(self, bags: Tensor, labels: Tensor) -> Tensor:
        """Returns whether each bag is read as its ``labels``."""
        return same_classes(self.read(bags), labels)


def same_classes(first: Tensor, second: Tensor) -> Tensor:
    """Returns whether two bags of labels are equal, in any order and counting repeats."""
    return (first.sort().values == second.sort().values).all(dim=-1)


def _features(weights: Tensor) -> np.ndarray:
    # With mean 1, the default regularisation suits any number of bins.
    bins = weights.shape[-1]
    return bins * weights.detach().reshape(-1, bins).cpu().double().numpy()

"""Labelled histograms on a regular grid: the bundled digits, or a user's own."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor

from experiments.common.errors import InputError
from experiments.common.formats.contents import Contents
from experiments.common.formats.reading import Reading

# On each side of the split, two alike bags must be able to show a class by different histograms.
MIN_PER_SIDE = 2


@dataclass(frozen=True)
class Histograms:
    """A collection of labelled histograms.

    Attributes:
        weights: ``(count, bins)``. Each row sums to 1 and lists the grid in row-major order.
        labels: ``(count,)`` indices into ``classes``.
        classes: The name of each class.
        shape: The grid's shape.
        left_out: Describes what the reader of the file passed over, if anything.
        assumed: A sentence on what that reader had to assume, if anything.
    """

    weights: Tensor
    labels: Tensor
    classes: tuple[str, ...]
    shape: tuple[int, ...]
    left_out: str = ""
    assumed: str = ""

    def __len__(self) -> int:
        return len(self.labels)

    def rows_by_class(self) -> list[np.ndarray]:
        """Returns the row numbers of each class."""
        return [np.flatnonzero(self.labels.numpy() == label) for label in range(len(self.classes))]

    def split(self, held_out_fraction: float, seed: int) -> tuple["Histograms", "Histograms"]:
        """Returns disjoint training and held-out collections, with every class in both."""
        rng = np.random.default_rng(seed)
        held_out = torch.zeros(len(self), dtype=torch.bool)
        for name, rows in zip(self.classes, self.rows_by_class()):
            if len(rows) < 2 * MIN_PER_SIDE:
                raise InputError(f"the class '{name}' has {len(rows)} histograms left, too few to split again.")
            count = np.clip(round(held_out_fraction * len(rows)), MIN_PER_SIDE, len(rows) - MIN_PER_SIDE)
            held_out[rng.permutation(rows)[:count]] = True
        return self._select(~held_out), self._select(held_out)

    def padded(self, margin: int) -> "Histograms":
        """Returns the collection with ``margin`` empty bins at both ends of every axis."""
        grids = torch.nn.functional.pad(self.weights.unflatten(-1, self.shape), [margin] * 2 * len(self.shape))
        return replace(self, weights=grids.flatten(1), shape=tuple(grids.shape[1:]))

    def _select(self, mask: Tensor) -> "Histograms":
        return replace(self, weights=self.weights[mask], labels=self.labels[mask])


def load_histograms(path: str | None, reading: Reading | None = None) -> Histograms:
    """Reads a ``.npz`` file, a table or a folder of images, or for ``None`` the bundled digits.

    The digits are scikit-learn's copy of the test set of E. Alpaydin's "Optical Recognition of Handwritten
    Digits" (1998), from the UCI Machine Learning Repository.

    Raises:
        InputError: The file cannot be read, or a key, shape or value is wrong.
    """
    reading = reading or Reading()
    if path is None:
        reading.refuse_options_beyond("the digits")
        digits = load_digits()
        return _checked(Contents(digits.images, digits.target), reading)
    try:
        return _checked(reading.read(Path(path).expanduser()), reading)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(contents: Contents, reading: Reading) -> Histograms:
    weights = _normalized(contents)
    classes, indices = _classes(contents.labels, len(weights))
    shape = reading.grid_of(contents.histograms)
    return Histograms(
        torch.from_numpy(weights).float(),
        torch.from_numpy(indices),
        classes,
        shape,
        contents.left_out,
        contents.assumed,
    )


def _normalized(contents: Contents) -> np.ndarray:
    histograms = contents.histograms
    if histograms.dtype.kind not in "biuf":
        raise InputError(f"'histograms' must hold real numbers, but its dtype is {histograms.dtype}.")
    if histograms.ndim < 2 or histograms.size == 0 or histograms[0].size < 2:
        raise InputError(
            f"'histograms' has shape {histograms.shape}; expected (count, bins) or (count, height, width), "
            "with at least 2 bins."
        )
    for wrong in (~np.isfinite(histograms), histograms < 0):
        if wrong.any():
            index = np.argwhere(wrong)[0].tolist()
            raise InputError(
                f"{contents.place(index)} is {histograms[tuple(index)]}; weights must be finite and at least 0."
            )
    weights = histograms.reshape(len(histograms), -1).astype(np.float64)
    totals = weights.sum(axis=1, keepdims=True)
    if not totals.all():
        raise InputError(f"{contents.place([int(totals.argmin())])} is all zeros; every histogram needs some mass.")
    weights /= totals
    return weights


def _classes(labels: np.ndarray, count: int) -> tuple[tuple[str, ...], np.ndarray]:
    if labels.shape not in ((count,), (count, 1)):
        raise InputError(f"'labels' has shape {labels.shape}; expected ({count},), one label for each histogram.")
    labels = labels.ravel()
    if labels.dtype.kind == "f":
        fractional = ~np.isfinite(labels) | (labels != labels.round())
        if fractional.any():
            row = fractional.argmax()
            raise InputError(f"labels[{row}] is {labels[row]}; labels must be whole numbers or strings.")
        labels = labels.astype(np.int64)
    elif labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    elif labels.dtype.kind not in "biuU":
        raise InputError(f"'labels' must hold whole numbers or strings, but its dtype is {labels.dtype}.")
    classes, indices, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if len(classes) < 2:
        raise InputError(f"every label is '{classes[0]}'; at least 2 classes are needed.")
    if sizes.min() < 2 * MIN_PER_SIDE:
        raise InputError(
            f"the label '{classes[sizes.argmin()]}' is on only {sizes.min()} of the histograms; each class needs "
            f"{2 * MIN_PER_SIDE}, so that {MIN_PER_SIDE} can be held out."
        )
    return tuple(str(name) for name in classes), indices

"""The examples of the retrieval experiment."""

import math
from typing import Any

import numpy as np

from experiments.common.data import BagData, Batch
from experiments.common.errors import InputError
from experiments.common.histograms import Histograms


class Searches(BagData):
    """An example is a list of query bags and a gallery, in which bag i alone holds the classes of query i.

    An example has shape ``(2, bags, set_size)``: the queries, then the gallery. The two share no histogram, and
    each bag is shuffled by itself.

    Args:
        train_gallery: Bags in a training gallery.
        held_out_gallery: Bags in a held-out gallery.
    """

    def __init__(self, train_gallery: int = 6, held_out_gallery: int = 20, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        classes = len(self.train.classes)
        different = math.comb(classes + self.set_size - 1, self.set_size)
        for name, bags in (("train_gallery", train_gallery), ("held_out_gallery", held_out_gallery)):
            if not 2 <= bags <= different:
                raise InputError(
                    f"data.{name} is {bags}, but must be from 2 to {different}, the number of different bags of "
                    f"{self.set_size} that {classes} classes make."
                )
        self.train_gallery = train_gallery
        self.held_out_gallery = held_out_gallery

    def draw(self, source: Histograms, count: int, rng: np.random.Generator) -> np.ndarray:
        bags = self.train_gallery if source is self.train else self.held_out_gallery
        rows_by_class = source.rows_by_class()
        return np.stack([self._draw_search(rows_by_class, bags, rng) for _ in range(count)])

    def smallest_batch(self) -> Batch:
        return super().smallest_batch().select(slice(None), slice(None), slice(1))

    def _draw_search(self, rows_by_class: list[np.ndarray], bags: int, rng: np.random.Generator) -> np.ndarray:
        contents = self._draw_contents(len(rows_by_class), bags, rng)
        rows = np.empty((2, *contents.shape), dtype=np.int64)
        for label in np.unique(contents):
            places = contents == label
            for side, half in zip(rows, np.array_split(rng.permutation(rows_by_class[label]), 2)):
                side[places] = np.resize(half, places.sum())
        return rng.permuted(rows, axis=-1)

    def _draw_contents(self, classes: int, bags: int, rng: np.random.Generator) -> np.ndarray:
        """Returns ``bags`` different multisets of classes, each sorted, drawn uniformly."""
        contents: set[tuple[int, ...]] = set()
        while len(contents) < bags:
            # Stars and bars. Drawing members one by one would seldom reach the last multisets of a full gallery.
            stars = np.sort(rng.choice(classes + self.set_size - 1, self.set_size, replace=False))
            contents.add(tuple(stars - np.arange(self.set_size)))
        return np.array(sorted(contents))

"""Telling from a sample that a tensor's entries are unrelated to their neighbours, so that it needs less of a ladder.

The cheapest entries of such a cost join every bin to many others, and a plan pays only those. All the rest are like
masks: the ladder ignores them, and starts again from the whole range if they turn out to be paid.
"""

import functools
import math
from typing import Any

import numpy as np

from ..._base.tensors import Shape

# A cost with a narrower range in units of eps has no ladder. One with fewer entries climbs it as fast as it is sampled.
_TALL, _FEWEST_ENTRIES = 125.0, 2**15
# Unrelated entries show a correlation of about 0.04 in a sample of this size, and sums of pairs at least 0.33.
_SAMPLES, _UNRELATED = 512, 0.15
# A plan is taken to need this many entries through each bin, and at least this share of all, which a sample can see.
_ENTRIES_PER_BIN, _LEAST_SHARE = 32, 0.02
# Where those take up more of the range, they lie in a thin tail, and the potentials have far to go after all.
_WORTHWHILE = 0.1


def paid_spread(tensors: np.ndarray, weights: np.ndarray, items: Any) -> np.ndarray:
    """`items.effective_range` for tensors `(items or 1, *sizes)`, lowered to the range of what a plan is likely to
    pay.
    """
    sizes = tensors.shape[1:]
    if math.prod(sizes) < _FEWEST_ENTRIES or not (items.effective_range > _TALL * items.eps).any():
        return items.effective_range
    sample = tensors.reshape(len(tensors), -1).take(_places(sizes), 1).astype(np.float64)
    with np.errstate(all="ignore"):
        centred = sample - sample[:, :1].sum(2, keepdims=True) / _SAMPLES
        products = np.abs(np.einsum("bak,bk->ba", centred, centred[:, 0]))
    is_noise = products[:, 1:].max(1) < _UNRELATED * products[:, 0]
    if not is_noise.any():
        return items.effective_range
    # Bins count by their weight: a few heavy ones leave a plan little choice.
    bins = 1 / np.square(weights).sum(2)
    shares = np.minimum(np.maximum(_ENTRIES_PER_BIN * bins.max(1) / bins.prod(1), _LEAST_SHARE), 1)
    ranked = np.sort(sample[:, 0])
    levels = ranked[np.arange(len(weights)) % len(ranked), (shares * (_SAMPLES - 1)).astype(np.int64)]
    paid = np.maximum(levels - items.cost_min, items.eps)
    return np.where(is_noise & (shares < 1) & (paid < _WORTHWHILE * items.effective_range), paid, items.effective_range)


@functools.lru_cache(maxsize=64)
def _places(sizes: Shape) -> np.ndarray:
    """`(1 + axes, samples)` flat indices: of some entries, and for each axis, of another entry on their line."""
    generator = np.random.default_rng(0)
    bins = np.stack([generator.integers(size, size=_SAMPLES) for size in sizes])
    places = [np.ravel_multi_index(tuple(bins), sizes)]
    for axis, size in enumerate(sizes):
        if size > 1:
            moved = bins.copy()
            moved[axis] += generator.integers(1, size, size=_SAMPLES)
            places.append(np.ravel_multi_index(tuple(moved), sizes, mode="wrap"))
    return np.stack(places)

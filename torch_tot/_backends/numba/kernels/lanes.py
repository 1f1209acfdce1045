"""Small matrices with a problem in each vector lane: entry `k` of all eight problems lies at `k·LANES`.

The rows are padded with zeros to a multiple of `ROWS`. No lane ever reads another, so no answer depends on its
neighbours.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.functions import compiled
from ..runtime.memory import Pointer, at, padded, scratch
from ..runtime.simd import LANES, like, load, store
from ..runtime.team import Threads

# So many rows go through a product together, since one sum alone would wait for each of its own additions.
ROWS = 4
# A task has about so many entries in each lane, and a thread is woken for no fewer tasks than the second figure.
_TASK_ENTRIES, _TASKS_PER_THREAD = 2**10, 4


class LaneBatch(NamedTuple):
    """`total` problems of `height` by `width`, whose packed vectors have `length` entries for each axis.

    Attributes:
        numbers: 0, 1, 2... and then the last again, up to whole lanes. It is what `gather` takes.
        rows: The height with its padding.
        task_problems: How many a thread takes at a time.
    """

    numbers: Pointer
    total: int
    height: int
    rows: int
    width: int
    length: int
    task_problems: int


def lane_batch(total: int, height: int, width: int) -> LaneBatch:
    """The layout of so many problems."""
    numbers, rows = np.minimum(np.arange(padded(total), dtype=np.int64), total - 1), -(-height // ROWS) * ROWS
    task_problems = LANES * max(_TASK_ENTRIES // (height * width), 1)
    return LaneBatch(numbers, total, height, rows, width, max(height, width), task_problems)


def threads_for(batch: LaneBatch, threads: Threads) -> Threads:
    """Those that the batch can keep busy."""
    return threads._replace(limit=max(min(threads.limit, batch.total // (_TASKS_PER_THREAD * batch.task_problems)), 1))


def lane_arrays(count: int, entries: int, dtype: type | np.dtype) -> np.ndarray:
    """Scratch for `count` arrays of so many entries in each lane."""
    return scratch(count * entries * LANES, dtype=dtype).reshape(count, -1)


@compiled
def row_sums(batch: LaneBatch, matrix: Pointer, vector: Pointer, out: Pointer) -> None:
    """`out = matrix @ vector`."""
    step = batch.width * LANES
    for row in range(0, batch.rows, ROWS):
        block = at(matrix, row * step)
        first = second = third = fourth = like(matrix, 0.0)
        for k in range(0, step, LANES):
            factor = load(vector, k)
            first, second = first + factor * load(block, k), second + factor * load(block, step + k)
            third, fourth = third + factor * load(block, 2 * step + k), fourth + factor * load(block, 3 * step + k)
        store(out, row * LANES, first)
        store(out, (row + 1) * LANES, second)
        store(out, (row + 2) * LANES, third)
        store(out, (row + 3) * LANES, fourth)


@compiled
def column_sums(batch: LaneBatch, matrix: Pointer, vector: Pointer, out: Pointer) -> None:
    """`out = vector @ matrix`. The vector is finite in the rows of padding too."""
    step = batch.width * LANES
    for row in range(0, batch.rows, ROWS):
        block, factors = at(matrix, row * step), at(vector, row * LANES)
        first, second = load(factors, 0), load(factors, LANES)
        third, fourth = load(factors, 2 * LANES), load(factors, 3 * LANES)
        for k in range(0, step, LANES):
            sums = load(out, k) if row else like(matrix, 0.0)
            sums = sums + first * load(block, k) + second * load(block, step + k)
            store(out, k, sums + third * load(block, 2 * step + k) + fourth * load(block, 3 * step + k))

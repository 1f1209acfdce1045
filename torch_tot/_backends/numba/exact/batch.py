"""A batch of exact problems, its results, and sharing it out among threads."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.cache import Entry
from ..runtime.functions import with_methods
from ..runtime.memory import Pointer, at
from ..runtime.team import ANY_TEAM, Threads, ThreadTeam, run_team

# A thread is woken for no less than this many arithmetic operations.
_WORK_PER_THREAD = 4e5


@with_methods
class Batch(NamedTuple):
    """Problems of `rows` by `columns` bins.

    Attributes:
        weights: `(total, 2, the longer side)`. Each histogram sums to 1, and is padded with empty bins.
        tol: The marginal error that is allowed.
        rounding: The share of itself by which a weight may be off.
        strict_entries: Up to this many pairs of occupied bins, a slower solver can take over. So the whole plan must
            be proven there, and beyond that its value.
    """

    weights: Pointer
    total: int
    rows: int
    columns: int
    tol: float
    rounding: float
    strict_entries: int

    def width(self) -> int:
        """The distance from the rows to the columns, in weights and in potentials."""
        return max(self.rows, self.columns)

    def own(self, packed: Pointer, item: int) -> Pointer:
        """One item's part of an array that is laid out like the weights."""
        return at(packed, 2 * item * self.width())


class Optima(NamedTuple):
    """Per problem. The plan has `masses` at the flat indices `cells`. Nothing counts unless it `is_proven`."""

    potentials: Pointer
    value: Pointer
    error: Pointer
    iterations: Pointer
    infeasible: Pointer
    cells: Pointer
    masses: Pointer
    is_proven: Pointer


def run(
    entry: Entry,
    variant: Hashable,
    cost: Any,
    batch: Batch,
    new_memory: Callable[[], Any],
    threads: Threads,
    work: float,
) -> Optima:
    """Call `entry(cost, batch, optima, memory, team)` on as many threads as `work` operations can keep busy."""
    total, capacity = batch.total, batch.rows + batch.columns
    optima = Optima(
        potentials=np.zeros(batch.weights.shape),
        value=np.zeros(total),
        error=np.zeros(total),
        iterations=np.zeros(total, np.int64),
        infeasible=np.zeros(total, np.bool_),
        cells=np.zeros((total, capacity), np.int64),
        masses=np.zeros((total, capacity)),
        is_proven=np.zeros(total, np.bool_),
    )
    count = max(min(threads.limit, total, int(work / _WORK_PER_THREAD)), 1)
    memories = [new_memory() for _ in range(count)]
    function = entry.for_arguments(variant, cost, batch, optima, memories[0], ANY_TEAM)

    def serve(team: ThreadTeam) -> None:
        function(cost, batch, optima, memories.pop(), team)

    run_team(serve, threads.only(count), problems=total)
    return optima

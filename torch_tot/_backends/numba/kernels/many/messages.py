"""The memory of a tree's messages, and keeping them up to date."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.functions import compiled
from ...runtime.memory import Pointer, Record, at, new_record, padded, record, scratch, whole_lanes
from ...runtime.simd import LANES, Lanes, doubles, load, store
from ...runtime.team import MOST_CHUNKS, share
from ..product import BLOCK_TERMS, TILE_ROWS
from . import program as column
from .axes import APART
from .joins import Join, join_kept, join_kept_logs, join_summed, join_summed_logs
from .product import PACKED_PANELS, join_product
from .program import COLUMNS, NONE, ContractionPlan

# What the messages hold: plain numbers in float32 or float64, or logarithms.
SINGLE, DOUBLE, LOGS = range(3)
# Fewer operations are not worth handing to another thread.
CHUNK_WORK = 2**17

_STATE = record(built_eps=float, allows_single=int, mode=int, level=float, chunks=int)


class MessageStore(NamedTuple):
    """One thread's messages.

    Attributes:
        state: The factors were divided by `exp(level)`. A message is on offer in so many `chunks`.
        singles: All `length` numbers of the messages, and `doubles` the same memory. Padding stands for no mass.
        levels: The logarithm of what the marginal at each position was divided by.
        pending: A stack of messages.
        line: Scratch for a vector along one axis, and `indices` for a number for each bin of each axis.
        packed: Scratch for each chunk, `packed_length` apart.
    """

    state: Record
    singles: Pointer
    doubles: Pointer
    length: int
    is_valid: Pointer
    levels: Pointer
    pending: Pointer
    line: Pointer
    indices: Pointer
    packed_singles: Pointer
    packed_doubles: Pointer
    packed_length: int


def new_message_store(program: ContractionPlan, entries: int, sizes: Sequence[int], precision: type) -> MessageStore:
    """Room for messages of so many entries in all, on axes of these sizes."""
    state, memory, width = new_record(_STATE), scratch(entries), padded(max(sizes))
    state["allows_single"] = precision is np.float32
    terms = min(int(program.messages[:, column.PRODUCT_TERMS].max()), BLOCK_TERMS)
    packed_length = 2 * LANES * ((PACKED_PANELS + 1) * terms + TILE_ROWS) + 2 * APART
    packed = scratch(MOST_CHUNKS, packed_length)
    return MessageStore(
        state=state,
        singles=memory.view(np.float32),
        doubles=memory,
        length=entries,
        is_valid=scratch(program.total, dtype=np.int64),
        levels=scratch(len(sizes)),
        pending=scratch(program.total + 1, dtype=np.int64),
        line=scratch(width),
        indices=scratch(len(sizes), width, dtype=np.int64),
        packed_singles=packed.view(np.float32),
        packed_doubles=packed,
        packed_length=packed_length,
    )


@compiled
def read(workspace: MessageStore, start: int) -> Lanes:
    """Eight numbers of a message."""
    return doubles(load(workspace.singles, start)) if workspace.state.mode == SINGLE else load(workspace.doubles, start)


@compiled
def write(workspace: MessageStore, start: int, values: Lanes) -> None:
    """The inverse of `read`."""
    if workspace.state.mode == SINGLE:
        store(workspace.singles, start, values)
    else:
        store(workspace.doubles, start, values)


@compiled
def forget_users(program: ContractionPlan, workspace: MessageStore, leaf: int) -> None:
    """Note that a leaf has been written, and that all that was computed from it is out of date."""
    workspace.is_valid[leaf], workspace.pending[0], height = 1, leaf, 1
    while height:
        height -= 1
        row = at(program.messages, workspace.pending[height] * COLUMNS)
        for place in range(column.FIRST_USER, column.SECOND_USER + 1):
            if row[place] != NONE and workspace.is_valid[row[place]]:
                workspace.is_valid[row[place]], workspace.pending[height] = 0, row[place]
                height += 1


@compiled
def update(log_kernel: Any, wanted: int) -> int:
    """Bring a message of a `Network` up to date, after those that it is joined from. Returns where it starts."""
    workspace, messages = log_kernel.workspace, log_kernel.factors.program.messages
    workspace.pending[0], height = wanted, 0 if workspace.is_valid[wanted] else 1
    while height:
        message = workspace.pending[height - 1]
        row = at(messages, message * COLUMNS)
        source = row[column.RIGHT] if workspace.is_valid[row[column.LEFT]] else row[column.LEFT]
        if workspace.is_valid[source]:
            workspace.state.chunks = max(min(row[column.WORK] // CHUNK_WORK, MOST_CHUNKS), 1)
            share(log_kernel, log_kernel.axes.chunks, message, workspace.state.chunks)
            workspace.is_valid[message] = 1
            height -= 1
        else:
            workspace.pending[height] = source
            height += 1
    return messages[wanted * COLUMNS + column.START]


@compiled
def join_chunk(program: ContractionPlan, workspace: MessageStore, message: int, chunk: int) -> None:
    """Compute one chunk of a message."""
    row, chunks = at(program.messages, message * COLUMNS), workspace.state.chunks
    if workspace.state.mode == SINGLE:
        packed = at(workspace.packed_singles, chunk * workspace.packed_length)
        _join_numbers(program, _join(program, row, workspace.singles), chunk, chunks, packed)
    elif workspace.state.mode == DOUBLE:
        wide = at(workspace.packed_doubles, chunk * workspace.packed_length)
        _join_numbers(program, _join(program, row, workspace.doubles), chunk, chunks, wide)
    else:
        join, count = _join(program, row, workspace.doubles), row[column.LINES]
        for line in range(chunk * count // chunks, (chunk + 1) * count // chunks):
            offsets = at(program.lines, 3 * (row[column.FIRST_LINE] + line))
            if row[column.INNER]:
                join_summed_logs(join, offsets)
            else:
                join_kept_logs(join, offsets)


@compiled
def _join(program: ContractionPlan, row: Pointer, memory: Pointer) -> Join:
    left = at(memory, program.messages[row[column.LEFT] * COLUMNS + column.START])
    right = at(memory, program.messages[row[column.RIGHT] * COLUMNS + column.START])
    return Join(row, at(program.terms, 2 * row[column.FIRST_TERM]), left, right, at(memory, row[column.START]))


@compiled
def _join_numbers(program: ContractionPlan, join: Join, chunk: int, chunks: int, packed: Pointer) -> None:
    row = join.row
    if row[column.BATCHES]:
        join_product(join, program.products, chunk, chunks, packed)
        return
    count = row[column.LINES]
    first, last = whole_lanes(chunk * count // chunks), min(whole_lanes((chunk + 1) * count // chunks), count)
    lines = at(program.lines, 3 * (row[column.FIRST_LINE] + first))
    if row[column.INNER]:
        join_summed(join, lines, last - first)
    else:
        join_kept(join, lines, last - first)

"""The entry point that reads what plans put on each factor, which is the first derivative of the value."""

from typing import NamedTuple

import numpy as np

from ...runtime.cache import Entry
from ...runtime.functions import FIRST, YES, compiled
from ...runtime.memory import Pointer, at
from ...runtime.simd import LANES
from ...runtime.team import Threads, ThreadTeam, next_task, poll_interrupt, steal_work
from ...solver.kernel_spec import KernelSpec
from ...solver.workspace import Workspace, run
from .axes import choose_bins, read_incoming
from .factors import mass_scale, read_masses
from .messages import update
from .network import Network
from .program import COLUMNS, LENGTH, LINES


class _Job(NamedTuple):
    """`logs` and `is_occupied` are `(items, axes, width)`, and `out` is `(items, entries)`."""

    logs: Pointer
    is_occupied: Pointer
    width: int
    eps: Pointer
    out: Pointer
    entries: int
    total: int


def factors_vjp(spec: KernelSpec, logs: np.ndarray, eps: np.ndarray, entries: int, threads: Threads) -> np.ndarray:
    """For each plan `exp(⊕logs − cost/eps)` on a `network`, its mass on the `entries` of all factors, end to end."""
    count, workspace = len(logs), entries + LANES
    job = _Job(
        logs, (logs > -np.inf).astype(np.float64), logs.shape[2], eps, np.empty((count, workspace)), workspace, count
    )
    run(_work, spec, threads, count, count, lambda: (job,))
    return job.out[:, :entries]


@Entry
def _work(workspace: Workspace, team: ThreadTeam, job: _Job) -> None:
    """The gradient in a cost's factors."""
    log_kernel = workspace.structure.log_kernel
    axes = log_kernel.axes
    if workspace.assists:
        steal_work(log_kernel, axes.chunks, team)
        return
    item = next_task(team)
    while item < job.total:
        axes.state.item, axes.state.eps = item, job.eps[item]
        for position in range(axes.total):
            start = (item * axes.total + axes.order[position]) * job.width
            choose_bins(axes, position, at(job.is_occupied, start), YES)
            for k in range(position * axes.width, position * axes.width + axes.occupied[position]):
                axes.logs[k] = job.logs[start + axes.bins[k]]
        log_kernel.begin()
        read_incoming(log_kernel, FIRST, workspace.structure.buffers.incoming)
        _write_masses(log_kernel, at(job.out, item * job.entries))
        poll_interrupt(team, axes.chunks, log_kernel.sweep_work())
        item = next_task(team)


@compiled
def _write_masses(log_kernel: Network, out: Pointer) -> None:
    workspace, program, scale = (
        log_kernel.workspace,
        log_kernel.factors.program,
        mass_scale(log_kernel.workspace, log_kernel.axes),
    )
    for leaf in range(log_kernel.axes.total, program.leaves):
        row = at(program.messages, leaf * COLUMNS)
        update(log_kernel, program.inward[leaf])
        for line in range(row[LINES]):
            read_masses(program, workspace, leaf, line, scale, out)
            out = at(out, row[LENGTH])

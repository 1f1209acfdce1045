"""The entry point that finds the potentials of a batch of problems with many marginals."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...runtime.cache import Entry
from ...runtime.functions import YES, compiled
from ...runtime.memory import Pointer, at, whole_lanes
from ...runtime.team import Threads, ThreadTeam, next_task, poll_interrupt, steal_work
from ...solver.kernel_spec import KernelSpec
from ...solver.loop import COLD, WARM, Solver, iterate
from ...solver.problems import DualArrays, Items, setting_of
from ...solver.side import NOTHING, load_part
from ...solver.termination import Termination
from ...solver.workspace import Workspace, run
from .axes import choose_bins, read_incoming
from .many import Many, set_part


class Job(NamedTuple):
    """What all threads of a call share. `weights` are `(items, axes, width)`, like the potentials."""

    weights: Pointer
    width: int
    items: Items
    stop: Termination
    start: int
    extends: bool
    duals: DualArrays


def solve(
    spec: KernelSpec,
    weights: np.ndarray,
    items: Items,
    stop: Termination,
    threads: Threads,
    start: np.ndarray | None,
    extends: bool,
) -> DualArrays:
    """Solve each item, from `start` if there is one. Empty bins get their potentials only if it `extends`."""
    count, potentials = items.total, np.zeros(weights.shape) if start is None else np.where(weights > 0, start, 0.0)
    status = np.empty(count), np.empty(count, np.int64), np.empty(count, np.bool_)
    duals = DualArrays(potentials, np.empty(count), *status)
    job = Job(weights, weights.shape[2], items, stop, COLD if start is None else WARM, extends, duals)
    run(_work, spec, threads, count, count, lambda: (job,))
    return duals


@Entry
def _work(workspace: Workspace, team: ThreadTeam, job: Job) -> None:
    """The solver of many marginals."""
    many = workspace.structure
    if workspace.assists:
        steal_work(many.log_kernel, many.pair.chunks, team)
        return
    item = next_task(team)
    while item < job.items.total:
        _solve(many, workspace.solver, team, job, item)
        item = next_task(team)


@compiled
def _solve(many: Many, solver: Solver, team: ThreadTeam, job: Job, item: int) -> None:
    log_kernel, rows, columns, duals = many.log_kernel, many.pair.rows, many.pair.columns, job.duals
    axes, setting = log_kernel.axes, setting_of(job.items, item)
    weights = at(job.weights, item * axes.total * job.width)
    potentials, unit = at(duals.potentials, item * axes.total * job.width), setting.eps / job.items.eps[item]
    axes.state.item, axes.state.low = item, setting.cost_min if job.start == COLD else math.nan
    for position in range(axes.total):
        side, part, axis = columns if position else rows, max(position - 1, 0), axes.order[position]
        own = at(weights, axis * job.width)
        load_part(side, part, own, axes.sizes[position], job.items.rho[item * axes.total + axis])
        choose_bins(axes, position, own, YES)
        for k in range(whole_lanes(axes.occupied[position]) if position else 0):
            given = potentials[axis * job.width + side.bins[side.starts[part] + k]] / unit
            solver.trial[side.starts[part] + k] = given if k < axes.occupied[position] else 0.0
    log_kernel.begin()
    result = iterate(many, solver, team, setting, job.stop, job.start, not YES)

    has_potentials = result.error < math.inf
    duals.value[item], duals.error[item] = result.value if has_potentials else 0.0, result.error
    duals.iterations[item], duals.infeasible[item] = result.iterations, result.is_infeasible
    for position in range(axes.total):
        side, part = columns if position else rows, max(position - 1, 0)
        set_part(log_kernel, position, side, part, side.potentials)
        for k in range(side.starts[part], side.starts[part] + axes.occupied[position]):
            found = unit * side.potentials[k] if has_potentials else 0.0
            potentials[axes.order[position] * job.width + side.bins[k]] = found
    for position in range(axes.total if has_potentials and job.extends else 0):
        if axes.occupied[position] < axes.sizes[position]:
            start = axes.order[position] * job.width
            _complete(log_kernel, position, at(weights, start), unit, many.buffers.incoming, at(potentials, start))
            side = columns if position else rows
            set_part(log_kernel, position, side, max(position - 1, 0), side.potentials)
            poll_interrupt(team, axes.chunks, log_kernel.sweep_work())


@compiled
def _complete(log_kernel: Any, position: int, weights: Pointer, unit: float, incoming: Pointer, out: Pointer) -> None:
    """Write `unit` times the potentials that fit an axis's empty bins, by letting them stand in for the others."""
    axes = log_kernel.axes
    choose_bins(axes, position, weights, not YES)
    log_kernel.begin()
    read_incoming(log_kernel, position, incoming)
    for k in range(axes.occupied[position]):
        out[axes.bins[position * axes.width + k]] = -unit * incoming[k] if incoming[k] > NOTHING else 0.0
    choose_bins(axes, position, weights, YES)

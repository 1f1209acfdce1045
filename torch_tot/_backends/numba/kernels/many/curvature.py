"""The linear system of a Newton step (see `newton.py`), from the plan's two-way marginals.

They are the rows of `joint`: one for each bin of each position, laid out like the columns, with entries at the later
positions only. Products with them are far cheaper than sweeps, so conjugate gradients are tried before factoring.
"""

import math
from typing import Any, NamedTuple

from ...runtime.elementary import exp
from ...runtime.functions import FIRST, compiled
from ...runtime.memory import Pointer, at, whole_lanes
from ...runtime.simd import LANES, load, store, where_positive
from ...runtime.team import ThreadTeam, poll_interrupt
from ...runtime.vectors import add_multiple, copy, dot, fill
from ...solver.newton import (
    LEAST_TAU,
    MOST_FACTORED,
    Newton,
    conjugate_gradients,
    solve_hessian,
    start_hessian,
    subtract_square,
)
from ...solver.pair import Pair
from ...solver.side import LOG_ZERO, relaxation
from .axes import Joint, joint_row, read_incoming

# Smaller entries of the scaled system cannot matter, and their products would be subnormal.
_NEGLIGIBLE = 1e-30
# Conjugate gradients stop at this share of the residual, and usually take this many products.
_ACCURACY, _USUAL_PRODUCTS = 0.02, 30
# A product takes about as long as factoring does for this many columns.
_COLUMNS_PER_PRODUCT = 3


class _System(NamedTuple):
    pair: Pair
    joint: Joint
    team: ThreadTeam


@compiled
def system_work(pair: Pair) -> float:
    """About how many operations a solve takes, on the scale of `sweep_work`."""
    rows, count = pair.rows.sizes.occupied, pair.columns.sizes.occupied
    return 4.0 * count * (rows + count / 2) * min(_USUAL_PRODUCTS, count / _COLUMNS_PER_PRODUCT)


@compiled
def fill_by_conditioning(
    log_kernel: Any, pair: Pair, joint: Joint, team: ThreadTeam, kept: Pointer, incoming: Pointer
) -> None:
    """Find each row as the marginals of a plan in which that bin is its axis's only one. A free axis needs none."""
    axes = log_kernel.axes
    for position in range(axes.total - 1):
        if 1 - relaxation(pair.columns if position else pair.rows, max(position - 1, 0), pair.state.eps) < LEAST_TAU:
            continue
        logs, count = at(axes.logs, position * axes.width), axes.occupied[position]
        # What underflows below is nothing beside a bin's own mass, which the log-kernel has verified here.
        read_incoming(log_kernel, position, incoming)
        copy(logs, kept, count)
        for own in range(count):
            fill(logs, LOG_ZERO, count)
            logs[own] = kept[own]
            log_kernel.changed(position)
            for later in range(position + 1, axes.total):
                log_kernel.incoming(later, incoming)
                out = at(joint_row(joint, position, own), joint.starts[later - 1])
                for k in range(0, axes.occupied[later], LANES):
                    store(out, k, exp(load(incoming, k) + load(axes.logs, later * axes.width + k)))
            poll_interrupt(team, axes.chunks, log_kernel.coupling_work() / joint.width)
        copy(kept, logs, count)
        log_kernel.changed(position)


@compiled
def scale_system(pair: Pair, joint: Joint, newton: Newton) -> None:
    """Scale `joint` as the system is. That is symmetric in the steps times the roots of each part's `tau`."""
    rows, columns, eps, scales = pair.rows, pair.columns, pair.state.eps, newton.direction
    for part in range(columns.sizes.parts):
        root = math.sqrt(max(1 - relaxation(columns, part, eps), LEAST_TAU))
        for k in range(columns.starts[part], columns.starts[part + 1]):
            scales[k] = newton.scales[k] * root
            newton.residual[k] *= root
            newton.scales[k] /= root
    tau = 1 - relaxation(rows, FIRST, eps)
    for row in range(joint.rows + columns.starts[columns.sizes.parts - 1]):
        line = at(joint.entries, row * joint.width)
        factor = math.sqrt(tau / rows.weights[row]) if row < joint.rows else scales[row - joint.rows]
        for k in range(0, joint.width, LANES):
            entries = factor * load(line, k) * load(scales, k)
            store(line, k, where_positive(entries - _NEGLIGIBLE, entries, 0.0))


@compiled
def solve_by_products(pair: Pair, joint: Joint, newton: Newton, team: ThreadTeam) -> bool:
    """Conjugate gradients, for as long as factoring would take. False if factoring has to finish the job."""
    system, count, residual = _System(pair, joint, team), joint.width, newton.ahead
    copy(newton.residual, residual, count)
    stop, most = _ACCURACY**2 * dot(residual, residual, count), count // _COLUMNS_PER_PRODUCT
    return conjugate_gradients(system, _multiply, _dot, newton, residual, count, stop, most) or count > MOST_FACTORED


@compiled
def _dot(system: _System, first: Pointer, second: Pointer) -> float:
    return dot(first, second, system.joint.width)


@compiled
def _multiply(system: _System, vector: Pointer, out: Pointer) -> None:
    joint, parts = system.joint, system.pair.columns.sizes.parts
    poll_interrupt(system.team, system.pair.chunks, 4.0 * joint.width * (joint.rows + joint.width))
    copy(vector, out, joint.width)
    for row in range(joint.rows):
        line = at(joint.entries, row * joint.width)
        add_multiple(out, -dot(line, vector, joint.width), line, out, joint.width)
    for part in range(parts - 1):
        later = joint.starts[part + 1]
        for k in range(joint.starts[part], later):
            line, count = at(joint.entries, (joint.rows + k) * joint.width + later), joint.width - later
            out[k] += dot(line, at(vector, later), count)
            add_multiple(at(out, later), vector[k], line, at(out, later), count)


@compiled
def solve_by_factoring(pair: Pair, joint: Joint, newton: Newton, team: ThreadTeam) -> bool:
    """False if the system is not positive."""
    columns = pair.columns
    count = columns.sizes.occupied
    start_hessian(newton.hessian, count)
    for column in range(columns.starts[columns.sizes.parts - 1]):
        for k in range(column + 1, count):
            newton.hessian[k * whole_lanes(count) + column] = joint.entries[(joint.rows + column) * joint.width + k]
    for row in range(joint.rows):
        subtract_square(newton.hessian, at(joint.entries, row * joint.width), count)
        poll_interrupt(team, pair.chunks, 1.0 * count * count)
    return solve_hessian(newton, count, team, pair.chunks)

"""Newton steps on a line, in the time of one sweep.

A sweep smooths the potentials as diffusion would, so the Hessian is nearly the Laplacian of a chain. What each link
conducts is measured: tilt the potentials, and see how much mass crosses it.
"""

from typing import Any

from ....constants import NEWTON_REACH
from ...runtime.elementary import exp
from ...runtime.functions import FIRST, compiled
from ...runtime.memory import Pointer
from ...runtime.simd import LANES, load, store
from ...runtime.vectors import copy
from ...solver.newton import Newton
from ...solver.side import DOUBLE_RESOLUTION, mean_size

# A link conducts at least this share of a marginal's rounding error, under which the measure is noise.
_NOISE = 0.1


@compiled
def propose_on_line(
    structure: Any, newton: Newton, swept: Pointer, ridge: float, resolution: float, trial: Pointer
) -> None:
    """Propose a Newton step in `trial`, for constrained marginals on a line."""
    columns = structure.pair.columns
    count, weights = columns.sizes.occupied, columns.weights
    marginal, reweighted, links = newton.residual, newton.image, newton.direction
    noise = _NOISE * (resolution + DOUBLE_RESOLUTION * mean_size(columns))
    copy(columns.potentials, newton.origin, count)
    copy(columns.potentials, newton.probe, count)
    for k in range(count):
        newton.probe[k] += k / count
    structure.sweep(newton.probe, newton.ahead, FIRST + 1)
    for k in range(0, count, LANES):
        store(marginal, k, load(weights, k) * exp(load(newton.origin, k) - load(swept, k)))
        store(reweighted, k, load(weights, k) * exp(load(newton.probe, k) - load(newton.ahead, k)))

    # Eliminate the bins from the left. Each then hangs on the next by its link, and on nothing else but its `anchor`.
    crossing = anchor = pull = 0.0
    for k in range(count):
        crossing += marginal[k] - reweighted[k]
        links[k] = count * max(crossing, noise) if k + 1 < count else 0.0
        anchor, pull = anchor + ridge * weights[k], pull + weights[k] - marginal[k]
        tau = 1 / (anchor + links[k])
        newton.step[k], links[k] = pull * tau, links[k] * tau
        anchor, pull = anchor * links[k], pull * links[k]
    step = 0.0
    copy(swept, trial, count)
    for k in range(count - 1, -1, -1):
        step = newton.step[k] + links[k] * step
        trial[k] += min(max(step, -NEWTON_REACH), NEWTON_REACH)

"""The iterative methods by name."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import slices, to_device, to_host
from ..._costs.clouds import PointCloud, kept_pairs
from ..._costs.dense import Dense
from ..._problem.centering import CostBounds
from ..._problem.duals import Duals, joined
from ..._problem.problem import Problem
from ..constants import SINGLE_TOL
from .accelerated import AcceleratedSinkhorn
from .greedy import Greedy
from .loop import StepRule, Termination, iterate
from .scales import Scales, eps_scale, read_scales
from .sinkhorn import Sinkhorn

# The default `max_iter` of each method. Greedy gets this many for each axis.
MAX_ITER = {"auto": 5_000, "sinkhorn": 10_000, "greedy": 10_000, "newton": 2_000}
# The methods that are the same differentiable step over and over, so that autograd can unroll them.
PLAIN: dict[str, type[Sinkhorn]] = {"sinkhorn": Sinkhorn, "greedy": Greedy}
# The other methods, built from the problem, its scales, a warm start or None, and the stopping rule.
OTHERS: dict[str, Callable[..., StepRule]] = {
    "auto": partial(AcceleratedSinkhorn, newton=False),
    "newton": partial(AcceleratedSinkhorn, newton=True),
}
# Larger batches are solved in parts, since a solver holds some thirty copies of the potentials.
_BINS_AT_ONCE = 2**20
# A solve takes many operations for each part, so it copies this many times the points that a single pass would.
_GATHERED_PARTS = 4


def run(method: str, stop: Termination, problem: Problem, bounds: CostBounds, start: Tensor | None = None) -> Duals:
    """Solve a centred problem that has no unreachable bin, from the potentials `start` or from cold."""
    parts = slices(len(problem), _problems_at_once(problem))
    if len(parts) > 1:
        duals = [run(method, stop, problem.take(p), bounds.take(p), None if start is None else start[p]) for p in parts]
        return joined(duals)
    scales = read_scales(problem, bounds)
    if isinstance(problem.cost, PointCloud):
        problem, scales = _with_distances(problem, problem.cost, scales, stop)
    eps = np.minimum(_largest_useful_eps(problem, scales), scales.eps)
    if (eps < scales.eps).any():
        ratio, asked, callback = (
            to_device(eps / scales.eps, problem.eps)[:, None, None],
            scales.eps.max(),
            stop.callback,
        )
        if callback is not None:
            stop = replace(stop, callback=lambda progress: callback(replace(progress, eps=float(asked))))
        lowered = replace(problem, eps=to_device(eps, problem.eps))
        outcome = _iterate(method, stop, lowered, scales._replace(eps=eps), None if start is None else start / ratio)
        return outcome._replace(potentials=outcome.potentials * ratio)
    return _iterate(method, stop, problem, scales, start)


def _problems_at_once(problem: Problem) -> int:
    """Clouds go in parts whose distances fit, so that the size of a batch never decides whether those are kept."""
    most, cost = _BINS_AT_ONCE // problem.weights[0].numel(), problem.cost
    if isinstance(cost, PointCloud) and not cost.is_storable(len(problem.eps)):
        most = min(most, kept_pairs() // math.prod(cost.sizes))
    if isinstance(cost, PointCloud) and cost.index is not None:
        most = min(most, _GATHERED_PARTS * cost.gathered_at_once())
    return most


def _with_distances(problem: Problem, cost: PointCloud, scales: Scales, stop: Termination) -> tuple[Problem, Scales]:
    """The problem in the precision that it needs, and on its matrices if they fit. Their range is then known."""
    if stop.single and stop.tol >= SINGLE_TOL:
        cost = cost.in_single_if_enough(scales.cost_min + scales.cost_range, scales.eps)
    if not cost.is_storable():
        return replace(problem, cost=cost.gathered()), scales
    matrices = cost.dense()
    measured = to_host(matrices.amax((1, 2)).to(problem.eps.dtype) - matrices.amin((1, 2)))
    return replace(problem, cost=Dense(matrices)), scales._replace(cost_range=np.fmin(scales.cost_range, measured))


def _iterate(method: str, stop: Termination, problem: Problem, scales: Scales, start: Tensor | None) -> Duals:
    rule: StepRule
    # Inference mode shortens every dispatch. A callback must not inherit it.
    with torch.inference_mode() if stop.callback is None else contextlib.nullcontext():
        if method in PLAIN:
            rule = PLAIN[method](problem, PLAIN[method].start(problem) if start is None else start)
        else:
            rule = OTHERS[method](problem, scales, start, stop)
        found = iterate(rule, scales, stop)
    return found._replace(potentials=found.potentials.clone())


def _largest_useful_eps(problem: Problem, scales: Scales) -> np.ndarray:
    """The value is eps times a sum of logarithms, so a huge eps would magnify their rounding.

    Past this one, the potentials in the cost's units change by less than that rounding. Around forbidden tuples they
    grow with eps without end.
    """
    with np.errstate(over="ignore"):
        size = (scales.cost_range + abs(scales.cost_min) + abs(scales.offset)) / math.sqrt(
            torch.finfo(problem.eps.dtype).eps
        )
    size = eps_scale(problem, np.where(scales.finite_max < math.inf, math.inf, size))
    return np.where(size == 0, 1, size)

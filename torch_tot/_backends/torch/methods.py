"""The iterative methods by name."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import slices, to_device
from ..._problem.outcome import Outcome
from ..._problem.problem import Problem
from ..._problem.survey import Survey
from .accelerated import Staged
from .greedy import Greedy
from .loop import StepRule, Stopping, iterate
from .scales import Scales, eps_scale, read_scales
from .sinkhorn import Sinkhorn

# The default `max_iter` of each method. Greedy gets this many for each axis.
MAX_ITER = {"auto": 5_000, "sinkhorn": 10_000, "greedy": 10_000, "newton": 2_000}
# The methods that are the same differentiable step over and over, so that autograd can unroll them.
PLAIN: dict[str, type[Sinkhorn]] = {"sinkhorn": Sinkhorn, "greedy": Greedy}
# The other methods, built from the problem, its scales, a warm start or None, and the stopping rule.
OTHERS: dict[str, Callable[..., StepRule]] = {
    "auto": partial(Staged, newton=False),
    "newton": partial(Staged, newton=True),
}
# Larger batches are solved in parts, since a solver holds some thirty copies of the potentials.
_BINS_AT_ONCE = 2**20


def run(method: str, stopping: Stopping, problem: Problem, survey: Survey, start: Tensor | None = None) -> Outcome:
    """Solve a surveyed problem that has no dead bin, from the potentials `start` or from cold."""
    parts = slices(len(problem), _BINS_AT_ONCE // problem.weights[0].numel())
    if len(parts) > 1:
        outcomes = [
            run(method, stopping, problem.take(p), survey.take(p), None if start is None else start[p]) for p in parts
        ]
        return Outcome(*map(torch.cat, zip(*outcomes)))
    scales = read_scales(problem, survey)
    eps = np.minimum(_largest_useful_eps(problem, scales), scales.eps)
    if (eps < scales.eps).any():
        ratio, asked, callback = (
            to_device(eps / scales.eps, problem.eps)[:, None, None],
            scales.eps.max(),
            stopping.callback,
        )
        if callback is not None:
            stopping = replace(stopping, callback=lambda progress: callback(replace(progress, eps=float(asked))))
        lowered = replace(problem, eps=to_device(eps, problem.eps))
        outcome = _iterate(
            method, stopping, lowered, scales._replace(eps=eps), None if start is None else start / ratio
        )
        return outcome._replace(potentials=outcome.potentials * ratio)
    return _iterate(method, stopping, problem, scales, start)


def _iterate(method: str, stopping: Stopping, problem: Problem, scales: Scales, start: Tensor | None) -> Outcome:
    rule: StepRule
    # Inference mode shortens every dispatch. A callback must not inherit it.
    with _inference_mode() if stopping.callback is None else contextlib.nullcontext():
        if method in PLAIN:
            rule = PLAIN[method](problem, PLAIN[method].start(problem) if start is None else start)
        else:
            rule = OTHERS[method](problem, scales, start, stopping)
        potentials, *numbers = iterate(rule, scales, stopping)
    return Outcome(potentials.clone(), *(to_device(field, potentials) for field in numbers))


@contextlib.contextmanager
def _inference_mode() -> Iterator[None]:
    try:
        with torch.inference_mode():
            yield
    except RuntimeError as error:
        if "do not track version counter" not in str(error):
            raise
        raise RuntimeError(
            "torch_tot cannot run under selective activation checkpointing whose policy saves the operations of its "
            "iterations, which no backward pass needs. Solve outside that region, or checkpoint without context_fn."
        ) from error


def _largest_useful_eps(problem: Problem, scales: Scales) -> np.ndarray:
    """The value is eps times a sum of logarithms, so a huge eps would magnify their rounding.

    Past this one, the potentials in the cost's units change by less than that rounding. Around forbidden tuples they
    grow with eps without end.
    """
    with np.errstate(over="ignore"):
        size = (scales.spread + abs(scales.low) + abs(scales.offset)) / math.sqrt(torch.finfo(problem.eps.dtype).eps)
    size = eps_scale(problem, np.where(scales.ceiling < math.inf, math.inf, size))
    return np.where(size == 0, 1, size)

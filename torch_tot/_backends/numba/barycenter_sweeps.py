"""A barycentre's sweeps on the compiled core: its tensors as arrays, and the constants that both back ends share."""

import torch
from torch import Tensor

from ..._problem.barycenter import BarycenterIterate, BarycenterProblem, void
from ..torch.barycenter.sweeps import DELAY, LARGEST_EXPONENT, LARGEST_SCALING, LEAST_SCALING, SETBACK, SHRINK
from . import loading


def sweep_compiled(problem: BarycenterProblem, trial: Tensor, tol: float, budget: int) -> BarycenterIterate:
    """Sweep each item until its error is within `tol`, at most `budget` times and at least once."""
    core, dtype = loading.load("barycenter.api"), trial.dtype
    vectors = map(loading.as_array, (problem.histograms, problem.weights, problem.shares))
    batch = core.BarycenterArrays(
        *vectors, [logits.numpy(force=True) for logits in problem.logits], problem.is_symmetric
    )
    rules = core.SweepRules(
        debias=problem.debias,
        is_skewed=problem.is_skewed,
        tol=float(tol),
        budget=budget,
        void=void(trial),
        least_scaling=LEAST_SCALING[dtype],
        largest_scaling=LARGEST_SCALING,
        largest_exponent=LARGEST_EXPONENT[dtype],
        shrink=SHRINK,
        delay=DELAY,
        setback=SETBACK,
    )
    return BarycenterIterate(*map(torch.from_numpy, core.sweep(batch, trial.numpy(), rules, loading.threads())))

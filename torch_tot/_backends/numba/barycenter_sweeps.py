"""A barycentre's sweeps on the compiled core, forward and backward: from tensors to the arrays that it takes."""

import numpy as np
import torch
from torch import Tensor

from ..._problem.barycenter import (
    DELAY,
    LARGEST_EXPONENT,
    LARGEST_SCALING,
    LEAST_SCALING,
    SETBACK,
    SHRINK,
    BarycenterIterate,
    BarycenterProblem,
    log_zero_level,
)
from ..torch.barycenter.adjoint import AdjointIterate, AdjointSweep, solve_adjoint_in_torch
from ..torch.barycenter.momentum import CHECK_EVERY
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
        log_zero_level=log_zero_level(trial),
        least_scaling=LEAST_SCALING[dtype],
        largest_scaling=LARGEST_SCALING,
        largest_exponent=LARGEST_EXPONENT[dtype],
        shrink=SHRINK,
        delay=DELAY,
        setback=SETBACK,
    )
    return BarycenterIterate(*map(torch.from_numpy, core.sweep(batch, trial.numpy(), rules, loading.threads())))


def solve_adjoint_compiled(sweep: AdjointSweep, tol: float, budget: int) -> AdjointIterate:
    """Sweep each item from no change until its residual is within `tol`, or the budget is spent."""
    core, linear, problem = loading.load("barycenter.api"), sweep.linear, sweep.linear.problem
    means = [linear.inward, linear.outward, *([linear.columns] if problem.is_skewed else [])]
    matrices = [[own.matrices for own in mean.passes if own.matrices is not None] for mean in means]
    if any(len(own) < len(problem.logits) for own in matrices):
        # Matrices that are too large to keep are made again in each sweep, which only PyTorch does.
        return solve_adjoint_in_torch(sweep, tol, budget)
    passes = [
        core.new_passes([factor.numpy() for factor in mean.factors], [matrix.numpy() for matrix in own])
        for mean, own in zip(means, matrices)
    ]
    inverse, empty_bins, capacitance = passes[0], np.zeros((1, 1, 0), np.int64), np.zeros(1)
    if (own := sweep.deconvolution) is not None:
        ones, last_axis_first = np.ones(linear.scaling.shape), [matrices[:, None].numpy() for matrices in own.inverses]
        inverse = core.new_passes([ones] * (len(last_axis_first) + 1), last_axis_first)
        empty_bins, capacitance = own.empty_bins.numpy(), own.capacitance.numpy().ravel()
    found = AdjointIterate(sweep.offsets.new_empty(sweep.offsets.shape), sweep.offsets.new_empty(len(sweep.offsets)))
    vectors = {
        "weights": problem.weights,
        "scaling": linear.scaling,
        "smoothed_slope": linear.smoothed_slope,
        "mean_slope": linear.mean_slope,
        "row_sums": linear.row_sums.expand_as(linear.scaling),
        "offsets": sweep.offsets,
        "kept": sweep.kept,
        "steps": sweep.steps,
        "metric": sweep.metric,
        "first_step": sweep.first_step,
    }
    job = core.AdjointJob(
        items=len(found.change),
        members=problem.histograms.shape[1],
        layout=core.new_layout([logits.shape[1] for logits in problem.logits]),
        debias=problem.debias,
        is_skewed=problem.is_skewed,
        inward=passes[0],
        outward=passes[1],
        columns=passes[-1],
        deconvolves=own is not None,
        inverse=inverse,
        most_empty=empty_bins.shape[2],
        empty_bins=empty_bins.ravel(),
        capacitance=capacitance,
        allowance=sweep.allowance,
        resolution=sweep.resolution,
        tol=float(tol),
        budget=budget,
        check_every=CHECK_EVERY,
        delay=DELAY,
        setback=SETBACK,
        changes=found.change.numpy(),
        residuals=found.residuals.numpy(),
        **{name: loading.as_array(tensor) for name, tensor in vectors.items()},
    )
    core.solve_adjoint(job, loading.threads())
    return found

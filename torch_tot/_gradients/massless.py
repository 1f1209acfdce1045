"""Under `rho`, the potentials of bins that have weight but get almost no mass.

No error can see whether they fit. But the slopes in light and empty bins' weights are exponential in them.
"""

import math

import torch
from torch import Tensor

from .._problem.problem import Problem
from .._problem.reweighting import log_targets, reweight

# Sweeps end once no potential moves by more than the first figure, or after so many.
_SETTLED, _MOST_SWEEPS = 1e-6, 20
# A share of the mass that is under the rounding of any error. It is well over the weight at which float32 sweeps hold
# lighter bins, since a bin that is fed by those seems to have as much.
_MASSLESS = 1e-16


def refit_massless(problem: Problem, potentials: Tensor, *, keeps_error: bool = False) -> Tensor | None:
    """The potentials with those bins and the empty ones fitted in exact arithmetic; `None` if there is no such bin.

    If it `keeps_error`, no bin is fitted whose change could raise the plan's marginal error.
    """
    relaxation = problem.relaxation()
    is_massless = log_targets(problem.weights.log(), relaxation, potentials).nan_to_num_(neginf=0) < math.log(_MASSLESS)
    if not is_massless.any():
        return None
    potentials = potentials.masked_fill(problem.weights == 0, 0)
    plan = problem.plan(potentials)
    # A bin that asks for too little to show in the error may be getting far less still.
    gets_nothing = (plan.marginals() < _MASSLESS) & (problem.weights > 0)
    # Mass that a fit adds or removes leaves the error of its own marginal, and may enter that of every other.
    is_massless = is_massless & gets_nothing if keeps_error and len(plan.weights) > 2 else is_massless | gets_nothing
    for _ in range(_MOST_SWEEPS):
        before = potentials.clone()
        for axis, weights in enumerate(plan.weights):
            own = slice(None), axis, slice(weights.shape[1])
            potentials[own] = torch.where(is_massless[own], plan.c_transform(axis), potentials[own])
            plan.set(axis, potentials[own] + reweight(weights, relaxation[:, axis], potentials[own]).logs)
        if (potentials - before).abs().max() <= _SETTLED:
            break
    return plan.extended_to_empty_bins(potentials)

"""The compiled core on plans that are written out: their tensors as its arrays."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._base.products import outer
from ..._base.tensors import NUMPY_DTYPES, pack, unpack
from ..._problem.written_out import Adjoint, Multipliers, PlanFormula, Upstream
from .loading import as_array, contiguous, for_each, load, threads

# Eight plans of up to so many entries, one in each lane, stay in a core's own cache.
LANE_ENTRIES = 2**14


def plans(formula: PlanFormula) -> Tensor:
    """The plans. Those of many marginals are matrices whose rows are the bins of their first axes."""
    (count, *sizes), logs = formula.shape, formula.logs
    half = (len(sizes) + 1) // 2
    if len(sizes) > 2:
        vectors = unpack(logs, sizes)
        logs = pack([outer(torch.add, vectors[:half]), outer(torch.add, vectors[half:])])
    costs = as_array(formula.cost).reshape(len(formula.cost), math.prod(sizes[:half]), -1)
    # NumPy asks for huge pages, whose first use takes a fraction of the time.
    out: np.ndarray = np.empty((count, *costs.shape[1:]), NUMPY_DTYPES[formula.dtype])
    load().weighted_plans(costs, as_array(logs), for_each(formula.eps, count), np.ones(count), out, threads())
    return torch.from_numpy(out.reshape(formula.shape))


def plans_vjp(formula: PlanFormula, upstream: Upstream) -> Adjoint:
    """The backward pass through the plans of matrices that have at most `LANE_ENTRIES`."""
    api, count, probe = load(), len(formula.logs), upstream.probe
    inputs = api.PlanInputs(
        costs=as_array(formula.cost),
        cost_stride=math.prod(formula.shape[1:]) if len(formula.cost) > 1 else 0,
        logs=as_array(formula.logs),
        eps=for_each(formula.eps, count),
        upstream=as_array(upstream.gradient.expand(formula.shape)),
        is_logarithm=upstream.is_logarithm,
        scale=for_each(upstream.scale, count),
        tau=np.ones((count, 2, 1)) if upstream.tau is None else for_each(upstream.tau, count),
        probe=np.empty((0, 0, 0)) if probe is None else contiguous(probe.numpy()),
        systems=1 if probe is None else 2,
        accuracy=formula.accuracy,
    )
    found = api.plans_vjp(inputs, threads())
    solved = [Multipliers(*map(torch.from_numpy, arrays)) for arrays in zip(found.solutions, found.misfits)]
    gradient, gross, net = map(torch.from_numpy, (found.gradient, found.gross, found.net))
    return Adjoint(gradient, gross, net, solved[0], None if probe is None else solved[1])

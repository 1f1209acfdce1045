"""From the potentials of an earlier solution to a start for the solvers."""

import numpy as np
import torch
from torch import Tensor

from .._base.tensors import Shape, batch_item, from_host
from .._problem.centering import CostBounds
from .._problem.problem import Problem


def check_init(init: Tensor, batch: Shape) -> None:
    """Refuse packed potentials that are not finite."""
    if not init.isfinite().all():
        item, axis, _ = (~init.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"init[{axis}]{batch_item(item, batch)} has NaN or an infinity; expected finite potentials.")


def warm_start(init: Tensor, problem: Problem, bounds: CostBounds) -> Tensor:
    """Packed potentials in the cost's units, as those of a centred problem of mass 1 in units of `eps`."""
    problem = problem.detach()
    weights, eps = problem.weights, problem.eps
    offset, cost_min, cost_range = from_host(np.array([bounds.offset, bounds.cost_min, bounds.cost_range]), weights)
    if bounds.shifts is not None:
        init = init - bounds.shifts
    if problem.rho is not None:
        tau = 1 - problem.relaxation()
        init = torch.where(tau > 0, init / tau, 0)
    # Large constants would cost digits. Their sum estimates the value, which lies within the cost's range.
    means = (init * weights).sum(-1, keepdim=True)
    total = means.sum((1, 2)) - offset
    reach = cost_range * len(problem.cost.tensors) + eps * torch.special.entr(weights).sum((1, 2))
    share = total.clamp(cost_min, cost_min + reach) / weights.shape[1]
    return (init - means + share[:, None, None]) / eps[:, None, None]

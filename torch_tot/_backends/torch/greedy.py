"""The greedy Sinkhorn algorithm of the paper's section 3.3, in the log domain. One iteration is one axis."""

import torch
from torch import Tensor

from ..._base.tensors import pack
from ..._problem.plan import Plan
from ..._problem.problem import Problem
from .sinkhorn import Sinkhorn


class Greedy(Sinkhorn):
    """Fit the axis whose marginal is furthest from being a multiple of its target."""

    may_stop_at_start = True

    @staticmethod
    def start(problem: Problem) -> Tensor:
        """The potentials of `exp(−C/eps)` over the bins that have mass, divided by its sum."""
        potentials = -problem.weights.masked_fill(problem.weights == 0, 1).log()
        share = problem.plan(potentials).log_mass() / potentials.shape[1]
        return potentials - share[:, None, None]

    @staticmethod
    def advance(problem: Problem, plan: Plan) -> Tensor:
        fitted = pack([plan.c_transform(axis) for axis in range(len(plan.weights))])
        potentials, weights = pack(plan.potentials), pack(plan.weights).detach()
        # The marginal is weights·exp(potentials − fitted). Only its direction matters, and that cannot overflow.
        logs = (potentials - fitted).detach().masked_fill(weights == 0, 0) + weights.log()
        marginals = logs.softmax(-1)
        multiple = (marginals * weights).sum(-1, keepdim=True) / weights.square().sum(-1, keepdim=True)
        chosen = (marginals - multiple * weights).abs().sum(-1).argmax(1)
        is_chosen = chosen[:, None] == torch.arange(len(plan.weights), device=chosen.device)
        potentials = torch.where(is_chosen[..., None], fitted, potentials)
        for axis in chosen.unique().tolist():
            plan.set(axis, potentials[:, axis, : plan.weights[axis].shape[1]])
        return potentials

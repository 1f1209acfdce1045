"""Damped Newton steps on the dual: `(H + damping·‖r‖₁·diag(p))·step = r`, with `r` the marginals' error."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._base.tensors import to_device
from ..._base.work import work
from ..._problem.problem import Problem
from ..constants import (
    CG_ACCURACY,
    CG_PRODUCTS,
    FIRST_DAMPING,
    LEAST_DAMPING,
    MOST_DAMPING,
    NEWTON_REACH,
    RELAX,
    RIDGE_ROUNDINGS,
    STIFFEN,
)
from .counts import direct_solve_work, sweep_work
from .evaluator import Evaluator
from .hessian import Factored, conjugate_gradients, one_way

# Besides its sweeps, a product takes about so many operations on vectors.
_CG_OPERATIONS = 40
# Nothing waits to see them stop, so a step gets this many products, and later this multiple of what the last one took.
_FIRST_PRODUCTS, _MORE_PRODUCTS = 40, 1.5


def step_work(problem: Problem) -> float:
    """The `work` of one step, by the cheaper way to solve its system."""
    return min(direct_solve_work(problem), _iterative_work(problem))


def _iterative_work(problem: Problem) -> float:
    return CG_PRODUCTS * (2 * sweep_work(problem.cost, len(problem)) + work(operations=_CG_OPERATIONS))


class Newton:
    """Holds each problem's damping."""

    def __init__(self, weights: Tensor) -> None:
        self._damping = np.full(len(weights), FIRST_DAMPING)
        self._products = _FIRST_PRODUCTS
        # What the last proposal has to tell the host: whose system could not be factored, or the products each took.
        self._report: list[Tensor] = []
        self._was_direct = True

    def keep(self, index: np.ndarray) -> None:
        """Go on with these problems only."""
        self._damping, self._report = self._damping[index], [part[index] for part in self._report]

    def restart(self) -> None:
        """Prepare for a new eps."""
        # The first sweep of a stage relaxes the damping again.
        self._damping = self._damping.clip(FIRST_DAMPING / STIFFEN, FIRST_DAMPING) * RELAX

    def observe(self, result: Tensor, change: Tensor, weighted: Tensor) -> list[Tensor]:
        """The report of the last proposal, if there was one, for `learn`."""
        return self._report

    def learn(self, report: np.ndarray, has_fallen: np.ndarray) -> np.ndarray:
        """Adapt to the fate of the last proposal. Returns whose is rejected."""
        has_failed = report.any(1) & self._was_direct
        if report.size and not self._was_direct:
            self._products = min(math.ceil(_MORE_PRODUCTS * (report.max() + 1)), CG_PRODUCTS)
        rejected = has_fallen & ~has_failed & (self._damping < MOST_DAMPING)
        self._damping = (self._damping * np.where(rejected | has_failed, STIFFEN, 1 / RELAX)).clip(
            LEAST_DAMPING, MOST_DAMPING
        )
        self._report = []
        return rejected

    def propose(self, evaluator: Evaluator, potentials: Tensor) -> Tensor:
        """The potentials after one step. With the stiffest damping they stay put, which leaves a plain sweep."""
        problem = evaluator.problem
        weights, sizes = problem.targets(potentials), problem.cost.sizes
        damping, moves = to_device(np.stack([self._damping, self._damping < MOST_DAMPING]), weights)[..., None, None]
        self._was_direct = is_direct = direct_solve_work(problem) <= _iterative_work(problem)
        # The sweep that follows is checked, and judges the step.
        pairs = evaluator.pairs(potentials, checked=False) if is_direct else None
        marginals = evaluator.marginals(potentials, checked=False) if pairs is None else one_way(pairs, len(sizes))
        residual = weights - marginals
        error = torch.linalg.vector_norm(residual, 1, (1, 2), keepdim=True)
        ridge = (damping * error).clamp_(min=RIDGE_ROUNDINGS * evaluator.resolution)
        # A bin far short of its mass would ask for a step of weights/marginals, where its logarithm is enough.
        diagonal = marginals.maximum(weights / 2).addcmul_(ridge, weights)
        tau = None if problem.rho is None else problem.tau()
        if tau is not None:
            # The system is in the plan's own potentials, which a penalised marginal moves by only this share.
            diagonal /= tau
        if pairs is None:
            plain = evaluator if tau is None else Evaluator(problem.constrained(), support=evaluator.support)
            origin = problem.reweighted(potentials)

            def product(vector: Tensor) -> Tensor:
                length = evaluator.resolution ** (1 / 3) / vector.abs().amax((1, 2), keepdim=True).clamp_(min=1e-30)
                ahead, behind = (plain.marginals(origin + side * length * vector, checked=False) for side in (1, -1))
                return (ahead - behind) / (2 * length) + (diagonal - marginals) * vector

            tolerance = CG_ACCURACY * error.flatten()
            step, _, products = conjugate_gradients(product, residual, diagonal, tolerance, self._products, False)
            self._report = [products[:, 0]]
        else:
            system = Factored(pairs, diagonal, sizes)
            step, self._report = system.solve(residual), [system.failed[:, None]]
        if tau is not None:
            step /= tau
        return potentials.addcmul(step.nan_to_num_(0, 0, 0).clamp_(-NEWTON_REACH, NEWTON_REACH), moves)

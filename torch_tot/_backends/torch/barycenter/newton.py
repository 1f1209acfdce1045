"""Damped Newton steps, which finish a small problem where sweeps are slow.

A kernel that is several bins wide hardly sees the scaling's fine detail, so sweeps take long to settle which bins are
empty. A step here settles that exactly for the linearised problem, as nonnegative least squares.
"""

import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from ...._problem.barycenter import SCALING, BarycenterIterate, BarycenterProblem, Sweeper
from .linear import Linearization, unknowns_of
from .sweeps import LEAST_SCALING

_MOST_STEPS = 60
# They follow each step, to mend the bins that are too light for it to see, and to measure it.
_SWEEPS = 4
# The damping falls by this factor after a step that is kept, and rises by it after one that is not.
_DAMPING_FACTOR = 10.0
# The least damping, in roundings. It keeps the constants that the potentials are free to exchange from drifting.
_LEAST_DAMPING = 100.0
# The error is not what a step minimises, so one is kept unless it leaves this many times the least error so far.
_SETBACK = 10.0
# Exchanges of the active set that one bin may cause.
_EXCHANGES = 30


def finish(
    problem: BarycenterProblem, best: BarycenterIterate, sweep: Sweeper, tol: float, budget: int
) -> BarycenterIterate:
    """Improve one item within `budget` iterations, of which a step is one."""
    current, damping, spent = best, min(float(best.error), 1.0), best.iterations.clone()
    least_damping = _LEAST_DAMPING * torch.finfo(best.state.dtype).eps
    system = None
    for _ in range(min(_MOST_STEPS, budget // (_SWEEPS + 1))):
        system = system or _NewtonSystem(problem, current.state)
        trial = system.step(max(damping, least_damping))
        found = None if trial is None else sweep(problem, trial, tol, _SWEEPS)
        spent += 1 if found is None else 1 + found.iterations
        if found is not None and found.error < _SETBACK * best.error:
            current, system, damping = found, None, max(damping / _DAMPING_FACTOR, least_damping)
            best = found if found.error < best.error else best
        else:
            damping *= _DAMPING_FACTOR
        if best.error <= tol:
            break
    return best._replace(iterations=spent)


class _NewtonSystem:
    def __init__(self, problem: BarycenterProblem, state: Tensor) -> None:
        self._linear = linear = Linearization(problem, state)
        is_scaling = torch.zeros_like(state, dtype=torch.bool)
        is_scaling[:, SCALING] = problem.debias
        self._free = (unknowns_of(problem) & ~is_scaling).flatten().nonzero()[:, 0]
        unknowns = torch.cat([self._free, is_scaling.flatten().nonzero()[:, 0]])
        # On the CPU, as SciPy needs.
        self._matrix, self._residuals = linear.matrix(unknowns).cpu(), linear.residuals.flatten()[unknowns].cpu()

    def step(self, damping: float) -> Tensor | None:
        """The next state, or `None` if this damping is too little."""
        linear, free, residuals = self._linear, len(self._free), self._residuals
        matrix, state = self._matrix.clone(), linear.state.clone()
        matrix.diagonal().add_(damping)
        sides = torch.cat([residuals[:free, None], matrix[:free, free:]], 1)
        solved = torch.linalg.solve_ex(matrix[:free, :free], sides).result
        change, responses = -solved[:, 0], -solved[:, 1:]
        if linear.problem.debias:
            scaling, row_sums = linear.scaling.flatten().cpu(), linear.row_sums.flatten().cpu()
            hessian = row_sums[:, None] * (matrix[free:, free:] + matrix[free:, :free] @ responses)
            gradient = row_sums * (residuals[free:] + matrix[free:, :free] @ change)
            stepped = _nonnegative_minimum((hessian + hessian.mT) / 2, gradient, scaling)
            if stepped is None:
                return None
            change = change + responses @ (stepped - scaling)
            state[:, SCALING] = stepped.clamp(min=LEAST_SCALING[state.dtype]).to(state.device)
        state.view(-1)[self._free] += change.to(state.device)
        return state if state.isfinite().all() else None


def _nonnegative_minimum(hessian: Tensor, gradient: Tensor, point: Tensor) -> Tensor | None:
    """Where the quadratic with these derivatives at `point` is least, if it is convex."""
    from scipy.optimize import nnls

    lower, failed = torch.linalg.cholesky_ex(hessian)
    target = lower.mT @ point - torch.linalg.solve_triangular(lower, gradient[:, None], upper=False)[:, 0]
    if failed or not target.isfinite().all():
        return None
    try:
        solution, _ = nnls(lower.mT.numpy(), target.numpy(), maxiter=_EXCHANGES * len(point))
    except (RuntimeError, LinAlgError):
        return None
    return torch.from_numpy(solution).to(point.dtype)

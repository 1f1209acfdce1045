"""The compiled core's backward pass on a grid: its tensors as the core's arrays."""

import numpy as np
import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..._problem.written_out import AdjointSystem
from .loading import as_array, for_each, load, threads


def solve_adjoint(problem: Problem, system: AdjointSystem) -> Tensor:
    """The packed solution, which is 0 at empty bins."""
    api, (count, _, cells) = load(), problem.weights.shape
    systems = api.GridSystems(
        weights=as_array(problem.weights),
        potentials=as_array(system.potentials),
        eps=for_each(problem.eps, count),
        tau=np.ones((count, 2, 1)) if system.tau is None else for_each(system.tau, count),
        rhs=as_array(system.rhs),
        tolerance=as_array(system.tolerance),
        solution=np.zeros((count, 2, cells)),
        ridge=system.ridge,
        products=system.products,
        cells=cells,
        total=count,
    )
    api.grid_adjoint(api.grid([as_array(own) for own in problem.cost.grid_profiles() or []]), systems, threads())
    return torch.from_numpy(systems.solution)

"""What stored files need in order to load: the paths that released pickles name, and leave to build the costs."""

import sys

import torch

from ._backends.scipy import linear_program
from ._backends.torch import loop
from ._contraction import tree
from ._costs import factor_graph
from ._costs.factored import FactoredCost
from ._costs.grid import Grid
from ._costs.pairwise import Pairwise
from ._costs.points import Points
from ._problem import duals, problem
from ._problem.duals import Duals
from ._toolbox import approximate

# These hold only tensors and plain values, and run no code when they are loaded.
SAFE_TO_LOAD = [FactoredCost, Grid, Points]
_MOVED = {
    "_solve": "_driver",
    "_solve.solution": "_driver.solution",
    "_solve.core": "_backends.numba.backend",
    "_solve.options": "_backends.options",
    "_sets": "_driver.sets",
    "_sets.distance": "_driver.sets.distance",
}


def keep_released_paths() -> None:
    """Let `pickle` import the classes that have moved, and `torch.load` build the costs with `weights_only=True`."""
    sys.modules["torch_tot._costs.problem"] = problem
    sys.modules["torch_tot._costs.tree"] = tree
    sys.modules["torch_tot._solvers"] = sys.modules["torch_tot._backends.torch"]
    sys.modules["torch_tot._solvers.loop"] = loop
    sys.modules["torch_tot._solvers.linear_program"] = linear_program
    vars(loop)["Outcome"] = Duals
    sys.modules["torch_tot._problem.outcome"] = duals
    sys.modules["torch_tot._costs.network"] = factor_graph
    vars(duals)["Outcome"] = Duals
    vars(factor_graph)["Network"] = factor_graph.FactorGraph
    vars(linear_program)["ExactOutcome"] = linear_program.ExactDuals
    for old, new in _MOVED.items():
        sys.modules[f"torch_tot.{old}"] = sys.modules[f"torch_tot.{new}"]
    vars(approximate)["Approximation"] = approximate.Certificate
    torch.serialization.add_safe_globals([*SAFE_TO_LOAD, Pairwise])

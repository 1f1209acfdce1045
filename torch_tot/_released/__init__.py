"""What stored files need in order to load: the paths that released pickles name, and leave to build the costs."""

import sys
import types
from typing import Any

import torch

from .._api.sets import Matching
from .._contraction.tree import Tree
from .._costs import block_tree, clouds, factor_graph, separable_grid
from .._costs.factored import FactoredCost
from .._costs.grid import Grid
from .._costs.pairwise import Pairwise
from .._costs.points import Points
from .._gradients import outputs
from .._problem.duals import Duals
from .._problem.problem import Problem
from .._toolbox import approximate
from .solutions import DenseOptimum, Record, ReleasedSolution, ReleasedSource

# These hold only tensors and plain values, and run no code when they are loaded.
SAFE_TO_LOAD = [FactoredCost, Grid, Points]

# The modules that a release had, with what stands for each class that its pickles name there.
_GONE: dict[str, dict[str, Any]] = {
    "_costs.glued": {"Glued": block_tree.BlockTreeCost, "Group": block_tree.Group},
    "_costs.network": {"Network": factor_graph.FactorGraph},
    "_costs.offsets": {"Offsets": separable_grid.SeparableGrid},
    "_costs.problem": {"Problem": Problem},
    "_costs.tree": {"Tree": Tree},
    "_problem.outcome": {"Outcome": Duals},
    "_sets": {},
    "_sets.distance": {"Matching": Matching},
    "_solve": {},
    "_solve.core": {"Core": Record},
    "_solve.options": {"Options": Record},
    "_solve.solution": {"Solution": ReleasedSolution, "Source": ReleasedSource},
    "_solvers": {},
    "_solvers.linear_program": {"ExactOutcome": Duals, "Optimum": DenseOptimum},
    "_solvers.loop": {"Outcome": Duals},
}


def keep_released_paths() -> None:
    """Let `pickle` import the classes that have moved, and `torch.load` build the costs with `weights_only=True`."""
    for path, classes in _GONE.items():
        module = sys.modules[f"torch_tot.{path}"] = types.ModuleType(f"torch_tot.{path}")
        vars(module).update(classes)
    vars(clouds)["Clouds"] = clouds.PointCloud
    vars(outputs)["EmptyOutputs"] = Record
    vars(approximate)["Approximation"] = approximate.Certificate
    torch.serialization.add_safe_globals([*SAFE_TO_LOAD, Pairwise])

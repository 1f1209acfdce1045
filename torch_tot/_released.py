"""What stored files need in order to load: the paths that released pickles name, and leave to build the costs."""

import sys

import torch

from ._backends.scipy import linear_program
from ._backends.torch import loop
from ._contraction import tree
from ._costs.factored import FactoredCost
from ._costs.grid import Grid
from ._costs.pairwise import Pairwise
from ._costs.points import Points
from ._problem import problem
from ._problem.outcome import Outcome
from ._toolbox import approximate

# These hold only tensors and plain values, and run no code when they are loaded.
SAFE_TO_LOAD = [FactoredCost, Grid, Points]


def keep_released_paths() -> None:
    """Let `pickle` import the classes that have moved, and `torch.load` build the costs with `weights_only=True`."""
    sys.modules["torch_tot._costs.problem"] = problem
    sys.modules["torch_tot._costs.tree"] = tree
    sys.modules["torch_tot._solvers"] = sys.modules["torch_tot._backends.torch"]
    sys.modules["torch_tot._solvers.loop"] = loop
    sys.modules["torch_tot._solvers.linear_program"] = linear_program
    vars(loop)["Outcome"] = Outcome
    vars(approximate)["Approximation"] = approximate.Certificate
    torch.serialization.add_safe_globals([*SAFE_TO_LOAD, Pairwise])

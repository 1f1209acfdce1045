"""Entropic multi-marginal optimal transport as a differentiable PyTorch layer, and a loss on sets of histograms."""

from ._base.errors import ConvergenceError, ConvergenceWarning
from ._base.limits import limits
from ._costs.factored import FactoredCost
from ._costs.grid import Grid
from ._costs.pairwise import pairwise_cost
from ._modules import SetWassersteinLoss, TensorOT
from ._sets.distance import match_sets, set_distance
from ._solve.solution import Solution
from ._solve.solve import solve
from ._toolbox.approximate import approximate
from ._toolbox.rounding import round_plan

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "FactoredCost",
    "Grid",
    "SetWassersteinLoss",
    "Solution",
    "TensorOT",
    "approximate",
    "limits",
    "match_sets",
    "pairwise_cost",
    "round_plan",
    "set_distance",
    "solve",
]

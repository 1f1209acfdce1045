"""Entropic multi-marginal optimal transport as a differentiable PyTorch layer, and a loss on sets of histograms."""

from . import theory
from ._api.assign import assign
from ._api.barycenter import barycenter
from ._api.sets import Matching, distance, match_sets, set_distance
from ._api.solution import Solution
from ._api.solve import solve
from ._backends.preference import backend
from ._base.errors import ConvergenceError, ConvergenceWarning
from ._base.limits import limits
from ._costs.factored import FactoredCost
from ._costs.grid import Grid
from ._costs.pairwise import pairwise_cost
from ._costs.points import Points
from ._driver.progress import progress
from ._modules import SetWassersteinLoss, TensorOT, WassersteinLoss
from ._released import keep_released_paths as _keep_released_paths
from ._toolbox.approximate import Certificate, approximate
from ._toolbox.rounding import round_plan
from ._toolbox.scalable import is_scalable
from ._toolbox.scaling import Scaling, scale_tensor

_keep_released_paths()

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "ConvergenceError",
    "ConvergenceWarning",
    "FactoredCost",
    "Grid",
    "Matching",
    "Points",
    "Scaling",
    "SetWassersteinLoss",
    "Solution",
    "TensorOT",
    "WassersteinLoss",
    "approximate",
    "assign",
    "backend",
    "barycenter",
    "distance",
    "is_scalable",
    "limits",
    "match_sets",
    "pairwise_cost",
    "progress",
    "round_plan",
    "scale_tensor",
    "set_distance",
    "solve",
    "theory",
]

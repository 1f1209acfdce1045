"""All that the rest of the library uses of the core."""

from .board import Sets
from .cloud import clouds
from .descent import Descent, Edges
from .grids.structure import grid
from .loop import Goal
from .machine.team import Threads
from .plans import weighted_plans
from .problems import Histograms, Items
from .pulls import pulls
from .solve import match_sets, new_tables, solve
from .table import matrices
from .tiles import tiled_clouds

__all__ = [
    "Descent",
    "Edges",
    "Goal",
    "Histograms",
    "Items",
    "Sets",
    "Threads",
    "clouds",
    "grid",
    "match_sets",
    "matrices",
    "new_tables",
    "pulls",
    "solve",
    "tiled_clouds",
    "weighted_plans",
]

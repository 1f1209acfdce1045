"""All that the rest of the library uses of the core."""

from .board import Sets
from .cloud import clouds
from .descent import Descent, Edges
from .exponentials import exponentiate, is_worth_sharing
from .grids.structure import grid
from .loop import Goal
from .machine.team import Threads
from .plans import weighted_plans
from .problems import Histograms, Items
from .pulls import pulls
from .solve import NO_TABLES, Listed, new_tables, solve
from .table import matrices
from .tiles import tiled_clouds

__all__ = [
    "NO_TABLES",
    "Descent",
    "Edges",
    "Goal",
    "Histograms",
    "Items",
    "Listed",
    "Sets",
    "Threads",
    "clouds",
    "exponentiate",
    "grid",
    "is_worth_sharing",
    "matrices",
    "new_tables",
    "pulls",
    "solve",
    "tiled_clouds",
    "weighted_plans",
]

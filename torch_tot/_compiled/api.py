"""All that the rest of the library uses of the core."""

from .grid import grid
from .loop import Goal
from .machine.team import Threads
from .matching import Sets
from .plans import weighted_plans
from .problems import Histograms, Items
from .solve import match_sets, new_tables, solve
from .table import matrices

__all__ = [
    "Goal",
    "Histograms",
    "Items",
    "Sets",
    "Threads",
    "grid",
    "match_sets",
    "matrices",
    "new_tables",
    "solve",
    "weighted_plans",
]

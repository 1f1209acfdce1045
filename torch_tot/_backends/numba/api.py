"""All that the rest of the library uses of the core."""

from .kernels.cloud import clouds
from .kernels.cloud_rows import read_cloud_rows
from .kernels.embeddings import embeddings
from .kernels.embeddings_matrix import embeddings_matrix
from .kernels.embeddings_vjp import embeddings_vjp
from .kernels.embeddings_vjp_memory import Plans
from .kernels.exponentials import exponentiate, is_worth_sharing
from .kernels.grids.adjoint import GridSystems, grid_adjoint
from .kernels.grids.structure import grid
from .kernels.plans import weighted_plans
from .kernels.plans_vjp import PlanInputs, plans_vjp
from .kernels.points_vjp import points_vjp
from .kernels.squares import new_embeddings
from .kernels.table import matrices
from .kernels.tiles import tiled_clouds
from .kernels.tiny import are_tiny, solve_tiny
from .matching.assignment import SetSide
from .matching.matrices import assign
from .runtime.team import Threads
from .solver.problems import Histograms, Items
from .solver.propagation import Edges, MarginalPropagation
from .solver.solve import NO_TABLES, Listed, new_tables, solve
from .solver.termination import Termination

__all__ = [
    "NO_TABLES",
    "Edges",
    "GridSystems",
    "Histograms",
    "Items",
    "Listed",
    "MarginalPropagation",
    "PlanInputs",
    "Plans",
    "SetSide",
    "Termination",
    "Threads",
    "are_tiny",
    "assign",
    "clouds",
    "embeddings",
    "embeddings_matrix",
    "embeddings_vjp",
    "exponentiate",
    "grid",
    "grid_adjoint",
    "is_worth_sharing",
    "matrices",
    "new_embeddings",
    "new_tables",
    "plans_vjp",
    "points_vjp",
    "read_cloud_rows",
    "solve",
    "solve_tiny",
    "tiled_clouds",
    "weighted_plans",
]

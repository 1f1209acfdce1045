"""All that the rest of the library uses of the exact solvers."""

from .axis import convex_axis
from .batch import Batch
from .circle import solve_circles
from .line import solve_lines
from .matrices import solve_matrices
from .permutation import distance_rows, matrix_rows, solve_permutations
from .points_vjp import points_vjp
from .samples import solve_samples

__all__ = [
    "Batch",
    "convex_axis",
    "distance_rows",
    "matrix_rows",
    "points_vjp",
    "solve_circles",
    "solve_lines",
    "solve_matrices",
    "solve_permutations",
    "solve_samples",
]

"""All that the rest of the library uses of the exact solvers."""

from .axis import convex_axis
from .batch import Batch
from .circle import solve_circles
from .line import solve_lines
from .matrices import solve_matrices

__all__ = ["Batch", "convex_axis", "solve_circles", "solve_lines", "solve_matrices"]

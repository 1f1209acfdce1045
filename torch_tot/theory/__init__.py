"""The paper's bounds, its classes of cost tensors, and the partial minimisation algorithm of its appendix."""

from ._bounds import error_bound, iteration_bound
from ._classes import is_bisymmetric, is_bisymmetric_distance, is_distance_tensor, is_weakly_bisymmetric
from ._minimization import partial_minimization
from ._subspaces import partial_minimization_bound

__all__ = [
    "error_bound",
    "is_bisymmetric",
    "is_bisymmetric_distance",
    "is_distance_tensor",
    "is_weakly_bisymmetric",
    "iteration_bound",
    "partial_minimization",
    "partial_minimization_bound",
]

"""All that the rest of the library uses of the core for many marginals."""

from .bottleneck import bottleneck
from .factors_vjp import factors_vjp
from .lines import factor_lines, tensor_lines, term_shapes
from .network import network
from .program import estimate
from .solve import solve
from .stored import stored

__all__ = [
    "bottleneck",
    "estimate",
    "factor_lines",
    "factors_vjp",
    "network",
    "solve",
    "stored",
    "tensor_lines",
    "term_shapes",
]

"""All that the rest of the library uses of the core for many marginals."""

from .bottleneck import bottleneck
from .lines import factor_lines, tensor_lines, term_shapes
from .masses import masses
from .network import network
from .program import estimate
from .solve import solve
from .stored import stored

__all__ = [
    "bottleneck",
    "estimate",
    "factor_lines",
    "masses",
    "network",
    "solve",
    "stored",
    "tensor_lines",
    "term_shapes",
]

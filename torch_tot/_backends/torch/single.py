"""On a device without float64: the results that meet `tol` and yet are not accurate, so that they can be reported."""

import numpy as np
import torch
from torch import Tensor

from ..._base.errors import report_failure
from ..._base.tensors import to_host
from ..._problem.centering import CostBounds
from ..._problem.problem import Problem

# A value is eps times a sum of logarithms, and a slope in a penalised weight is rho times one. Up to these multiples of
# the cost's range, their rounding stays under about 1e-3 of a typical result.
_LARGEST_EPS, _LARGEST_RHO = 10.0, 1e3
# The adjoint's terms are as large as the potentials, in units of eps, and cancel. A slope in eps multiplies them once
# more. Up to these sizes, what is left stays under about 1e-2 of a gradient.
_LARGEST_POTENTIAL, _LARGEST_POTENTIAL_FOR_EPS = 60.0, 15.0

_REMEDY = "This device has no float64. Move the inputs to the CPU, which has."


def report_rounded_values(problem: Problem, bounds: CostBounds, on_failure: str) -> None:
    """Report an `eps` or a `rho` that magnifies the rounding of float32 too much."""
    prices = problem.eps * 0 if problem.rho is None else problem.rho.nan_to_num(posinf=0).amax(1)
    cost_range, (eps, rho) = bounds.cost_range, to_host(torch.stack(torch.broadcast_tensors(problem.eps, prices)))
    for name, price, largest in (("eps", eps, _LARGEST_EPS), ("rho", rho, _LARGEST_RHO)):
        if np.any((price > largest * cost_range) & (cost_range > 0)):
            report_failure(
                f"Rounding may spoil the value or its gradient, since {name} is over {largest:g} times the cost's "
                f"range. {_REMEDY}",
                on_failure,
            )


def report_rounded_adjoint(potentials: Tensor, weights: Tensor, on_failure: str, *, needs_eps: bool) -> None:
    """Report an `eps` that is too small for a gradient whose terms cancel in float32."""
    largest = _LARGEST_POTENTIAL_FOR_EPS if needs_eps else _LARGEST_POTENTIAL
    if (potentials * weights.sign()).abs().max() > largest:
        report_failure(f"Rounding may spoil this gradient, since eps is small beside the cost. {_REMEDY}", on_failure)

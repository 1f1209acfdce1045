"""The potentials of a linear program at the empty bins that its solver left out."""

import math

import torch
from torch import Tensor

from .._base.logspace import is_zero, log_zero
from .._base.tensors import pack, unpack
from .problem import Problem

LEFT_OUT = -math.inf
"""The potential of such a bin. Finding the true one can take longer than the solve, so it waits until it is needed."""

# At this share of the potentials' size as eps, a soft minimum is the hard one to the last digit, and has room to spare.
_VANISHING = {torch.float32: 2.0**-40, torch.float64: 2.0**-200}


def extend_to_empty_bins(problem: Problem, potentials: Tensor) -> Tensor:
    """Give those bins, an axis at a time, the largest potentials with `⊕potentials <= cost`, or 0 if any will do.

    That is a c-transform, which the cost's own reductions give without building it. Potentials are in the cost's units.
    """
    sizes, is_empty = problem.cost.sizes, potentials == LEFT_OUT
    if not is_empty.any():
        return potentials
    largest = potentials.masked_fill(is_empty, 0).abs().amax((1, 2))
    # A power of two, so that dividing by it rounds nothing.
    eps = _VANISHING[potentials.dtype] * largest.masked_fill(largest == 0, 1).log2().ceil().exp2()
    eps = eps.clamp_(min=torch.finfo(eps.dtype).tiny)[:, None]
    logs = unpack((potentials / eps[..., None]).masked_fill_(is_empty, log_zero(eps)), sizes)
    kernel, extended = problem.cost.log_kernel(logs, eps[:, 0]), unpack(potentials, sizes)
    for axis, is_wanted in enumerate(unpack(is_empty, sizes)):
        if is_wanted.any():
            sums = kernel.logsumexp(axis)
            found = (-sums).masked_fill_(is_zero(sums) | (sums.abs() == math.inf), 0)
            kernel.set(axis, torch.where(is_wanted, found, logs[axis]))
            extended[axis] = torch.where(is_wanted, eps * found, extended[axis])
    return pack(extended)

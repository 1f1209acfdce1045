"""A cost and its marginals for the functions that are no operators, and so read values themselves."""

from typing import Any

import torch
from torch import Tensor

from .._api.arguments import finish, read_problem
from .._backends.options import Options
from .._base.tensors import working_dtype
from .._driver.inputs import Inputs
from .._ops.inputs import inputs_of
from .._ops.operands import named


def read_inputs(cost: Any, marginals: Any, name: str = "cost") -> Inputs:
    """Check the types and shapes of a cost, which the user calls `name`, and its marginals, and flatten their batch."""
    given = read_problem(cost, marginals, name)
    return inputs_of(named(given.request.tensors, finish(given.request, Options(), given.dtype, given.batch)))


def as_eps(eps: float | Tensor, device: torch.device) -> Tensor:
    """A checked `eps` as a new tensor of shape `(1,)` in working precision."""
    if isinstance(eps, Tensor):
        return eps.to(device, working_dtype(device), copy=True).reshape(1)
    return torch.full((1,), float(eps), dtype=working_dtype(device), device=device)

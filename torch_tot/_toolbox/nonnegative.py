"""Reading a nonnegative tensor together with marginals of any common mass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.recompute import recompute
from .._base.tensors import batch_item
from .._driver.inputs import Inputs
from .._driver.weights import normalized
from .._problem.cost import Structured
from .inputs import read_inputs


@dataclass(frozen=True)
class Nonnegative:
    """A flat batch in working precision: `tensor`, packed `weights` that sum to 1, and the `mass` that they had."""

    inputs: Inputs
    tensor: Tensor
    weights: Tensor
    mass: Tensor


def read_nonnegative(tensor: Any, marginals: Any, name: str) -> Nonnegative:
    """Check a tensor, which the user calls `name`, and its marginals. `None` takes the mass of the others, or 1."""
    if isinstance(tensor, Structured | dict):
        raise TypeError(f"{name} must be a tensor of nonnegative numbers, not a {type(tensor).__name__}.")
    inputs = read_inputs(tensor, marginals, name)
    count = math.prod(inputs.batch)
    if count > math.prod(np.shape(tensor)[: -len(inputs.sizes)] if isinstance(tensor, Tensor | np.ndarray) else ()):
        entries = count * math.prod(inputs.sizes)
        check_limit("dense_entries", entries, f"{name}, once per batch item, has {{}} entries", "Use a smaller batch")
    raw = inputs.raw_weights
    weights = normalized(raw, None, inputs.describe)
    given = [axis for axis, marginal in enumerate(marginals) if marginal is not None] or [0]
    masses = torch.stack([raw[:, axis].sum(-1) for axis in given], 1)
    flat = inputs.bound_cost().dense().to(raw.dtype).expand(count, *inputs.sizes)
    recompute(partial(_check, inputs, name, given), flat.detach(), masses.detach())
    return Nonnegative(inputs, flat, weights, masses.mean(1))


def shaped(flat: Tensor, inputs: Inputs) -> Tensor:
    """A floating result with the user's batch axes and dtype."""
    return flat.to(inputs.dtype).reshape((*inputs.batch, *flat.shape[1:]))


def _check(inputs: Inputs, name: str, given: Sequence[int], tensor: Tensor, masses: Tensor) -> list[Tensor]:
    low, high = tensor.flatten(1).aminmax(dim=1)
    good = (low >= 0) & high.isfinite()
    if not good.all():
        item = int((~good).nonzero()[0])
        fault = "NaN" if low[item].isnan() else "an infinite entry"
        if low[item] < 0:
            fault = f"a negative entry ({low[item]:.3g})"
        raise ValueError(f"{name} has {fault}{batch_item(item, inputs.batch)}; expected finite numbers >= 0.")
    allowed = max(inputs.slacks)
    agree = masses.amin(1) / masses.amax(1) >= 1 - 2 * allowed
    if not agree.all():
        item = int((~agree).nonzero()[0])
        sums = ", ".join(f"marginals[{axis}] sums to {mass:.6g}" for axis, mass in zip(given, masses[item].tolist()))
        raise ValueError(
            f"The marginals{batch_item(item, inputs.batch)} have different masses: {sums}; expected one finite mass, "
            f"within a share of {allowed:g}. Divide each by its sum."
        )
    return [good]

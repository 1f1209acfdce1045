"""From the arguments of `solve` to a flat `Problem`, refusing what is malformed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.checks import positive_number
from .._base.limits import check_limit
from .._base.opaque import is_followed, opaque
from .._base.tensors import (
    Shape,
    as_tensor,
    as_weights,
    batch_item,
    broadcast_batch,
    common_device,
    flatten_batch,
    floating_dtype,
    pack,
    result_dtype,
    working_dtype,
)
from .._costs.dense import Dense
from .._problem.centering import CostBounds
from .._problem.cost import Cost, Structured
from .._problem.problem import Problem
from .weights import USUAL_REMEDIES, Remedies, checked, normalized, slack


@dataclass(frozen=True)
class Inputs:
    """A cost and marginals whose shapes agree."""

    cost: Tensor | Structured
    marginals: Sequence[Tensor | None]
    slacks: Sequence[float]
    batch: Shape
    sizes: Shape
    dtype: torch.dtype
    device: torch.device

    def bound_cost(self) -> Cost:
        """The cost on the flat batch."""
        if isinstance(self.cost, Structured):
            return self.cost._bind(self.batch, self.sizes, self.device)
        copies = 1 if self.cost.numel() == math.prod(self.sizes) else math.prod(self.batch)
        entries = copies * math.prod(self.sizes)
        # A cost that the user holds in full has shown that it fits.
        if entries > self.cost.numel() or 0 in self.cost.stride():
            check_limit(
                "work_entries",
                entries,
                "Written out for the whole batch, this expanded or broadcast cost has {} entries",
                "Pass a shared cost without batch axes, a sum of small tensors as a FactoredCost, or a smaller batch",
            )
        return Dense(flatten_batch(as_cost_tensor(self.cost, self.dtype), self.batch, len(self.sizes), share=True))

    def raw_weights(self) -> Tensor:
        """The packed marginals as they came, in working precision. `None` has become uniform with mass 1."""
        dtype, count = working_dtype(self.device), math.prod(self.batch)
        entries = count * len(self.sizes) * max(self.sizes)
        check_limit("work_entries", entries, "This batch's marginals hold {} weights", "Solve fewer problems at a time")
        if self._are_constants(dtype):
            packed = np.zeros((*self.batch, len(self.sizes), max(self.sizes)))
            for axis, (marginal, size) in enumerate(zip(self.marginals, self.sizes)):
                packed[..., axis, :size] = 1 / size if marginal is None else marginal.numpy(force=True)
            return torch.from_numpy(packed.reshape(count, *packed.shape[-2:]))
        return pack(
            [
                torch.full((count, size), 1 / size, dtype=dtype, device=self.device)
                if marginal is None
                else flatten_batch(marginal.to(dtype), self.batch, 1)
                for marginal, size in zip(self.marginals, self.sizes)
            ]
        )

    def _are_constants(self, dtype: torch.dtype) -> bool:
        """Whether NumPy may pack the marginals, which it does in a fraction of the time."""
        given = [marginal for marginal in self.marginals if marginal is not None]
        is_plain = self.device.type == "cpu" and dtype == torch.float64 and not is_followed(given)
        return is_plain and all(marginal.dtype in (torch.float32, torch.float64) for marginal in given)

    def weights(self, normalize: bool, remedies: Remedies = USUAL_REMEDIES) -> Tensor:
        """The packed marginals, checked and divided by their sums."""
        return normalized(self.raw_weights(), None if normalize else self.slacks, self.namer(), remedies)

    def masses(self) -> Tensor:
        """The packed marginals, checked and with the mass that they have."""
        return checked(self.raw_weights(), self.namer())

    def namer(self) -> partial[str]:
        """Words for the marginal at a flat batch item and an axis."""
        return partial(_name_marginal, self.batch)


def _name_marginal(batch: Shape, item: int, axis: int) -> str:
    return f"marginals[{axis}]{batch_item(item, batch)}"


def as_cost_tensor(cost: Tensor, dtype: torch.dtype) -> Tensor:
    """A cost in float32 or float64, for results in `dtype`. A large float32 cost is never copied to float64."""
    if cost.dtype in (torch.float32, torch.float64):
        return cost
    return cost.to(dtype if cost.is_floating_point() else working_dtype(cost.device))


def read_inputs(cost: Any, marginals: Any, name: str = "cost") -> Inputs:
    """Check the types and shapes of a cost, which the user calls `name`, and its marginals."""
    if not isinstance(marginals, list | tuple):
        hint = " Split a stacked tensor with marginals.unbind(-2)." if isinstance(marginals, Tensor) else ""
        hint += " Pass list(marginals) if each row is one." if isinstance(marginals, np.ndarray) else ""
        raise TypeError(
            f"marginals must be a list or tuple with one entry per axis, not {type(marginals).__name__}.{hint}"
        )
    axes = len(marginals)
    if axes < 2:
        raise ValueError(f"marginals has {axes} entries; expected at least 2.")
    if isinstance(cost, dict):
        raise TypeError(f"{name} is a dict. Wrap it as tot.FactoredCost({name}).")
    dtype, placed = cost._source() if isinstance(cost, Structured) else (floating_dtype(cost), cost)
    named = {f"marginals[{axis}]": marginal for axis, marginal in enumerate(marginals)}
    device = common_device({name: placed, **named})
    dtypes = [floating_dtype(marginal) for marginal in marginals]
    tensors = [None if marginal is None else as_weights(marginal, key, device) for key, marginal in named.items()]
    known: Sequence[int | None]
    if isinstance(cost, Structured):
        batch, known = cost._shape(axes)
    else:
        cost = as_tensor(cost, name, device)
        if cost.ndim < axes:
            raise ValueError(f"{name} has shape {tuple(cost.shape)}, but {axes} marginals need at least {axes} axes.")
        batch, known = tuple(cost.shape[:-axes]), cost.shape[-axes:]
    sizes = tuple(_size(key, tensor, size, name) for key, tensor, size in zip(named, tensors, known))
    batch = broadcast_batch({name: batch, **{key: t.shape[:-1] for key, t in zip(named, tensors) if t is not None}})
    return Inputs(cost, tensors, [slack(d) for d in dtypes], batch, sizes, result_dtype([dtype, *dtypes]), device)


def _size(key: str, marginal: Tensor | None, expected: int | None, name: str) -> int:
    if marginal is not None:
        if marginal.ndim == 0:
            raise ValueError(
                f"{key} is a single number; expected a histogram. Pass a list of histograms, one per axis."
            )
        check_bins(key, marginal.shape, marginal.shape[-1] if expected is None else expected, name)
        expected = marginal.shape[-1]
    if expected is None:
        raise ValueError(f"{key} is None, but no factor of {name} gives that axis a size. Pass a histogram.")
    if expected == 0:
        raise ValueError(f"{key} has 0 bins; expected at least 1.")
    return expected


def check_bins(key: str, shape: Sequence[int], expected: int, name: str = "cost") -> None:
    """Refuse histograms whose last axis is not the cost's, suggesting `flatten` for images."""
    if shape[-1] != expected:
        image = next((k for k in range(2, len(shape) + 1) if math.prod(shape[-k:]) == expected), None)
        hint = f" If these are images, flatten them with {key}.flatten(-{image})." if image else ""
        raise ValueError(f"{key} has {shape[-1]} bins (shape {tuple(shape)}), but {name} expects {expected}.{hint}")


def check_eps(eps: Any) -> bool:
    """Refuse a bad `eps`, and say whether it is 0. One that `vmap` varies cannot be read here, and must be positive."""
    if not isinstance(eps, Tensor):
        return positive_number(eps, "eps", or_zero=True) == 0
    if eps.numel() != 1 or eps.is_complex():
        raise ValueError(f"eps has shape {tuple(eps.shape)} and dtype {eps.dtype}; expected one real number.")
    if eps.is_meta:
        return False
    try:
        number = eps.detach().item()
    except RuntimeError:
        opaque(_check_varying_eps, eps.detach().reshape(1))
        return False
    return positive_number(number, "eps", or_zero=True) == 0


def _check_varying_eps(eps: Tensor) -> list[Tensor]:
    for extreme in eps.aminmax():
        positive_number(extreme.item(), "eps, which vmap varies,")
    return [eps.clone()]


def as_eps(eps: Any, device: torch.device) -> Tensor:
    """A checked `eps` as a new tensor of shape `(1,)` in working precision."""
    if isinstance(eps, Tensor):
        return eps.to(device, working_dtype(device), copy=True).reshape(1)
    dtype = working_dtype(device)
    if device.type == "cpu" and dtype == torch.float64:
        return torch.from_numpy(np.array([float(eps)]))
    return torch.full((1,), float(eps), dtype=dtype, device=device)


def read_init(init: Any, inputs: Inputs, bounds: CostBounds, problem: Problem) -> Tensor:
    """A warm start as packed potentials in units of `eps`, for the surveyed problem."""
    weights, eps = problem.weights.detach(), problem.eps.detach()
    if not isinstance(init, list | tuple):
        raise TypeError(
            f"init must be the potentials of an earlier solution (solution.potentials), not {type(init).__name__}."
        )
    if len(init) != len(inputs.sizes):
        raise ValueError(f"init has {len(init)} potentials, but marginals has {len(inputs.sizes)} entries.")
    flat = []
    for axis, (potential, size) in enumerate(zip(init, inputs.sizes)):
        tensor = as_tensor(potential, f"init[{axis}]", inputs.device).detach().to(inputs.device, eps.dtype)
        try:
            check_bins(f"init[{axis}]", tensor.shape or (0,), size)
            flat.append(flatten_batch(tensor, inputs.batch, 1))
        except RuntimeError:
            raise ValueError(
                f"init[{axis}] has shape {tuple(tensor.shape)}; expected {(*inputs.batch, size)}."
            ) from None
    (given,) = opaque(partial(_check_init, inputs.batch), pack(flat))
    if bounds.shifts.numel():
        given = given - bounds.shifts
    if problem.rho is not None:
        tau = 1 - problem.detach().softness()
        given = torch.where(tau > 0, given / tau, 0)
    # Large constants would cost digits. Their sum estimates the value, which lies within the cost's range.
    means = (given * weights).sum(-1, keepdim=True)
    total = means.sum((1, 2)) - bounds.offset
    reach = bounds.cost_range * len(problem.cost.tensors) + eps * torch.special.entr(weights).sum((1, 2))
    return (given - means + total.clamp(bounds.cost_min, bounds.cost_min + reach)[:, None, None] / len(flat)) / eps


def _check_init(batch: Shape, potentials: Tensor) -> list[Tensor]:
    if not potentials.isfinite().all():
        item, axis, _ = (~potentials.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"init[{axis}]{batch_item(item, batch)} has NaN or an infinity; expected finite potentials.")
    return [potentials.clone()]

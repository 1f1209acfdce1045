"""Reading the arguments that the public functions share. Types and shapes are checked here, and numbers later."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.options import Options
from .._base.checks import real_number
from .._base.tensors import (
    Shape,
    as_tensor,
    as_weights,
    broadcast_batch,
    common_device,
    floating_dtype,
    result_dtype,
    snapshot,
    working_dtype,
)
from .._base.transforms import is_transformed
from .._ops.call import Request
from .._problem.cost import CostOperands, Structured


def number(value: float, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu") -> Tensor:
    """A Python number as a tensor. As a factor, it can change without the compiler compiling again."""
    if torch.compiler.is_compiling():
        return torch.ones((), dtype=dtype, device=device) * value
    return torch.scalar_tensor(value, dtype=dtype, device=device)


def uniform(bins: int, device: torch.device) -> Tensor:
    """The uniform histogram, which takes no memory."""
    if torch.compiler.is_compiling():
        return (number(1.0, working_dtype(device), device) / bins).expand(bins)
    return number(1 / bins, working_dtype(device), device).expand(bins)


def source_of(cost: Any) -> tuple[torch.dtype | None, Any]:
    """The dtype that a cost insists on, and a tensor on the device that it insists on."""
    return cost._source() if isinstance(cost, Structured) else (floating_dtype(cost), cost)


def device_of(named: dict[str, Any]) -> torch.device:
    """The device of the tensors among the arguments."""
    device = common_device(named)
    if device.type == "meta":
        raise ValueError("The inputs are on the meta device, but solving needs their values. Use a real device.")
    return device


def check_bins(key: str, shape: Sequence[int], expected: int, name: str = "cost") -> None:
    """Refuse histograms whose last axis is not the cost's, suggesting `flatten` for images."""
    if shape[-1] != expected:
        image = next((k for k in range(2, len(shape) + 1) if math.prod(shape[-k:]) == expected), None)
        hint = f" If these are images, flatten them with {key}.flatten(-{image})." if image else ""
        raise ValueError(f"{key} has {shape[-1]} bins (shape {tuple(shape)}), but {name} expects {expected}.{hint}")


def add_cost(request: Request, cost: Tensor | Structured, rank: int) -> None:
    """Add a structured cost, or a tensor with `rank` axes after its batch."""
    parts = cost._operands() if isinstance(cost, Structured) else dense_operands(cost, rank)
    for position, (tensor, own_rank) in enumerate(zip(parts.tensors, parts.ranks)):
        request.add(f"{parts.role}.{position}", tensor, own_rank)
    request.settings["geometry"] = parts.geometry
    request.settings["exposed"] = tuple([f"{parts.role}.{position}" for position in parts.exposed])


def dense_operands(cost: Tensor, rank: int) -> CostOperands:
    """A cost is used where it lies, unless it must be converted or cannot be saved for a backward pass."""
    is_usable = cost.dtype in (torch.float32, torch.float64)
    if not is_usable or (not torch.compiler.is_compiling() and cost.is_inference()):
        return CostOperands({"kind": "dense"}, [snapshot(cost)], [rank])
    return CostOperands({"kind": "dense"}, [cost], [rank], exposed=[0])


def add_weights(request: Request, weights: Sequence[Tensor], ranks: Sequence[int], given: Sequence[Any]) -> None:
    """Add copies of the weights, which were read from the arguments that were `given`."""
    for position, (tensor, rank) in enumerate(zip(weights, ranks)):
        request.add(f"weights.{position}", tensor, rank)
    follows, is_hidden = torch.is_grad_enabled(), is_transformed()
    request.settings["weights_dtypes"] = tuple([str(floating_dtype(value)) for value in given])
    request.settings["learned"] = tuple([is_hidden or (follows and tensor.requires_grad) for tensor in weights])


def read_scalar(value: Any, name: str, hint: str = "") -> float | Tensor:
    """A real number, or a tensor of one as a tensor without axes."""
    if not isinstance(value, Tensor):
        return real_number(value, name)
    if value.numel() != 1 or value.is_complex():
        raise ValueError(
            f"{name} has shape {tuple(value.shape)} and dtype {value.dtype}; expected one real number.{hint}"
        )
    return value.reshape(()) if value.ndim else value


def add_eps(request: Request, eps: Any) -> None:
    """Add `eps`. It is always a tensor, so that a compiled program serves any value of it."""
    value = read_scalar(eps, "eps")
    request.add("eps", value.clone() if isinstance(value, Tensor) else number(value), 0)
    request.settings["may_be_exact"] = True if isinstance(value, Tensor) or value == 0 else False  # noqa: SIM210


def read_rho(rho: Any) -> dict[str, float | Tensor]:
    """The one or more prices in a `rho` that is not `None`, by their names."""
    named = {f"rho[{k}]": price for k, price in enumerate(rho)} if isinstance(rho, (list, tuple)) else {"rho": rho}
    return {
        name: read_scalar(price, name, " For a price on each marginal, pass a list.") for name, price in named.items()
    }


def add_rho(request: Request, rho: Any, marginals: int, device: torch.device) -> None:
    """Add `rho`, if it is given: one price, or one for each of the `marginals`."""
    if rho is None:
        return
    prices = list(read_rho(rho).values())
    if isinstance(rho, (list, tuple)) and len(rho) != marginals:
        raise ValueError(
            f"rho has {len(rho)} entries, but there are {marginals} marginals. Pass one number, or one for each."
        )
    place = device if any(isinstance(price, Tensor) for price in prices) else torch.device("cpu")
    dtype = working_dtype(place)
    tensors = [price.to(place, dtype) if isinstance(price, Tensor) else number(price, dtype, place) for price in prices]
    request.add("rho", torch.stack(tensors), 1)


def finish(request: Request, options: Options, dtype: torch.dtype, batch: Shape) -> str:
    """The text of a call whose operands have all been added."""
    add_options(request, options, dtype, batch)
    return request.text()


def add_options(request: Request, options: Options, dtype: torch.dtype, batch: Shape) -> None:
    """Add the solver's options, the dtype of the results and the user's batch."""
    if torch.jit.is_tracing():
        raise RuntimeError("torch_tot cannot be traced by torch.jit. Use torch.export or torch.compile.")
    request.settings.update(options=options.literals(), dtype=str(dtype), batch_rank=len(batch))


class ProblemArguments(NamedTuple):
    """A cost and its marginals, whose shapes agree. `request` holds them."""

    request: Request
    batch: Shape
    sizes: Shape
    dtype: torch.dtype
    device: torch.device


def read_problem(cost: Any, marginals: Any, name: str = "cost") -> ProblemArguments:
    """Check the types and shapes of a cost, which the user calls `name`, and its marginals."""
    check_containers(cost, marginals, name)
    axes, (dtype, placed) = len(marginals), source_of(cost)
    named = {f"marginals[{axis}]": marginal for axis, marginal in enumerate(marginals)}
    device = device_of({name: placed, **named})
    tensors = [None if marginal is None else as_weights(marginal, key, device) for key, marginal in named.items()]
    known: Sequence[int | None]
    if isinstance(cost, Structured):
        batch, known = cost._shape(axes)
    else:
        cost = as_tensor(cost, name, device)
        if cost.ndim < axes:
            raise ValueError(f"{name} has shape {tuple(cost.shape)}, but {axes} marginals need at least {axes} axes.")
        batch, known = tuple(cost.shape[:-axes]), cost.shape[-axes:]
    sizes = tuple([_size(key, tensor, size, name) for key, tensor, size in zip(named, tensors, known)])
    batch = broadcast_batch({name: batch, **{key: t.shape[:-1] for key, t in zip(named, tensors) if t is not None}})
    request = Request()
    add_cost(request, cost, axes)
    weights = [uniform(size, device) if tensor is None else snapshot(tensor) for tensor, size in zip(tensors, sizes)]
    add_weights(request, weights, [1] * axes, marginals)
    return ProblemArguments(request, batch, sizes, result_dtype([dtype, *map(floating_dtype, marginals)]), device)


def check_containers(cost: Any, marginals: Any, name: str) -> None:
    """Refuse marginals that are no list of at least two, and factors that are a plain dict."""
    if not isinstance(marginals, (list, tuple)):
        hint = " Split a stacked tensor with marginals.unbind(-2)." if isinstance(marginals, Tensor) else ""
        hint += " Pass list(marginals) if each row is one." if isinstance(marginals, np.ndarray) else ""
        raise TypeError(
            f"marginals must be a list or tuple with one entry per axis, not {type(marginals).__name__}.{hint}"
        )
    if len(marginals) < 2:
        raise ValueError(f"marginals has {len(marginals)} entries; expected at least 2.")
    if isinstance(cost, dict):
        raise TypeError(f"{name} is a dict. Wrap it as tot.FactoredCost({name}).")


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

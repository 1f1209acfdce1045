"""Reading `rho`."""

import math
from typing import Any

import torch
from torch import Tensor

from .._backends.options import Options
from .._base.checks import real_number
from .._base.opaque import opaque
from .._base.tensors import working_dtype


def check_rho(rho: Any) -> list[float | Tensor]:
    """The one or more prices in a `rho` that is not `None`. Tensors keep their graph."""
    if isinstance(rho, list | tuple):
        return [_checked(price, f"rho[{axis}]") for axis, price in enumerate(rho)]
    return [_checked(rho, "rho")]


def read_rho(rho: Any, axes: int, options: Options, exact: bool, device: torch.device) -> Tensor | None:
    """`rho` as a new tensor `(1, axes)` in working precision, if it is given and these options can serve it."""
    if rho is None:
        return None
    if exact or options.method == "greedy":
        what, remedy = ("eps=0", "Use eps > 0") if exact else ('method="greedy"', 'Use method="auto"')
        raise ValueError(f"rho is given, but {what} solves balanced problems alone. {remedy}, or leave rho out.")
    prices, dtype = check_rho(rho), working_dtype(device)
    if isinstance(rho, list | tuple) and len(rho) != axes:
        raise ValueError(
            f"rho has {len(rho)} entries, but there are {axes} marginals. Pass one number, or one for each."
        )
    if not any(isinstance(price, Tensor) for price in prices):
        return torch.tensor([prices * (axes // len(prices))], dtype=dtype, device=device)
    tensors = [
        p.to(device, dtype) if isinstance(p, Tensor) else torch.full((1,), p, dtype=dtype, device=device)
        for p in prices
    ]
    return torch.stack(tensors * (axes // len(prices)), 1)


def _checked(price: Any, name: str) -> float | Tensor:
    if not isinstance(price, Tensor):
        return _check_number(real_number(price, name), name)
    if price.numel() != 1 or price.is_complex():
        raise ValueError(
            f"{name} has shape {tuple(price.shape)} and dtype {price.dtype}; expected one real number. "
            "For a price on each marginal, pass a list."
        )

    def check(plain: Tensor) -> list[Tensor]:
        _check_number(plain.min().item(), name)
        return [plain.clone()]

    if not price.is_meta:
        opaque(check, price.detach().reshape(1))
    return price.reshape(1)


def _check_number(number: float, name: str) -> float:
    if not number >= 0:
        arrived = "NaN" if math.isnan(number) else f"negative ({number:g})"
        raise ValueError(f"{name} is {arrived}; expected a number >= 0, or inf for a constraint.")
    return number

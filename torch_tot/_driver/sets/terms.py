"""Reading what belongs to the assignment: the masks, the prices and `pair_cost`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base.checks import real_number
from ..._base.tensors import Shape, as_tensor, batch_item, common_device, to_host, working_dtype


def read_mask(mask: Any, name: str, owner: str, shape: Sequence[int], device: torch.device) -> Tensor:
    """The mask of the sets called `owner`, which have this shape."""
    if not isinstance(mask, Tensor):
        array = np.array(mask)
        if array.dtype != np.bool_ and array.size:
            raise TypeError(f"{name} holds {array.dtype}; expected booleans, True at members and False at padding.")
        mask = torch.from_numpy(array.astype(np.bool_))
    if mask.dtype != torch.bool:
        raise TypeError(
            f"{name} has dtype {mask.dtype}; expected torch.bool, True at members and False at padding. "
            "From the sets' sizes, that is torch.arange(l) < sizes[..., None]."
        )
    if mask.ndim == 0 or mask.shape[-1] != shape[-2]:
        raise ValueError(
            f"{name} has shape {tuple(mask.shape)}, but {owner} has shape {tuple(shape)}; expected one entry for each "
            f"member, {tuple(shape[:-1])}."
        )
    return mask.to(device)


def read_prices(unmatched: Any, sizes: dict[str, int], device: torch.device) -> list[Tensor]:
    """The prices `(*batch, size)` for each of the named sets; none if `unmatched` is `None`."""
    if unmatched is None:
        return []
    prices = unmatched if isinstance(unmatched, list | tuple) else (unmatched, unmatched)
    if len(prices) != 2:
        raise ValueError(
            f"unmatched has {len(prices)} entries; expected one price, or two: (for P, for Q). "
            "For a price on each member, pass a tensor."
        )
    return [
        _read_price(price, f"unmatched for {name}", size, device) for price, (name, size) in zip(prices, sizes.items())
    ]


def _read_price(price: Any, name: str, size: int, device: torch.device) -> Tensor:
    if not isinstance(price, Tensor | np.ndarray | list | tuple):
        return torch.full((size,), real_number(price, name), dtype=working_dtype(device), device=device)
    tensor = as_tensor(price, name, device)
    if tensor.ndim:
        common_device({name: tensor, "P": torch.empty(0, device=device)})
        if tensor.shape[-1] not in (1, size):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the mask (*batch, {size}). "
                "For one price in each batch item, pass price[..., None]."
            )
    return tensor.to(device).expand(*tensor.shape[:-1], size)


def read_pair_cost(pair_cost: Any, rows: int, columns: int, device: torch.device) -> Tensor:
    """`(*batch, rows, columns)`."""
    tensor = as_tensor(pair_cost, "pair_cost", device)
    if tensor.ndim < 2 or tensor.shape[-2] not in (1, rows) or tensor.shape[-1] not in (1, columns):
        raise ValueError(
            f"pair_cost has shape {tuple(tensor.shape)}; expected (*batch, {rows}, {columns}), with a row for each "
            "member of P and a column for each member of Q."
        )
    return tensor.expand(*tensor.shape[:-2], rows, columns)


def read_numbers(flat: Tensor, counts: np.ndarray, name: str, batch: Shape, *, elsewhere: float) -> np.ndarray:
    """The prices or pair costs `(items, ...)` where an entry `counts`, in float64. Refuses NaN and `-inf` there."""
    numbers = np.where(counts, to_host(flat.detach().to(working_dtype(flat.device))), elsewhere)
    for item, *slots in np.argwhere(~(numbers > -math.inf))[:1].tolist():
        found = "NaN" if np.isnan(numbers[item][tuple(slots)]) else "-inf"
        place = f"member {slots[0]}" if len(slots) == 1 else f"the pair {tuple(slots)}"
        raise ValueError(f"{name} is {found} at {place}{batch_item(item, batch)}; expected a number, or +inf.")
    return numbers

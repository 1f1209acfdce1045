"""Reading what belongs to the assignment: the masks, the prices and `pair_cost`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.checks import real_number
from .._base.tensors import as_tensor, common_device, snapshot, working_dtype
from .arguments import number


def read_mask(mask: Any, name: str, owner: str, shape: Sequence[int], device: torch.device, axis: int = -2) -> Tensor:
    """The mask of the members along one `axis` of the tensor called `owner`, which has this shape."""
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
    if mask.ndim == 0 or mask.shape[-1] != shape[axis]:
        raise ValueError(
            f"{name} has shape {tuple(mask.shape)}, but {owner} has shape {tuple(shape)}; expected one entry for each "
            f"member, {(*shape[:-2], shape[axis])}."
        )
    return snapshot(mask.to(device))


def read_prices(unmatched: Any, slots: tuple[int, int], device: torch.device) -> list[Tensor]:
    """The prices `(*batch, size or 1)` for each side; none if `unmatched` is `None`."""
    if unmatched is None:
        return []
    prices = unmatched if isinstance(unmatched, (list, tuple)) else (unmatched, unmatched)
    if len(prices) != 2:
        raise ValueError(
            f"unmatched has {len(prices)} entries; expected one price, or two: (for P, for Q). "
            "For a price on each member, pass a tensor."
        )
    return [_read_price(price, f"unmatched for {name}", size, device) for price, name, size in zip(prices, "PQ", slots)]


def _read_price(price: Any, name: str, size: int, device: torch.device) -> Tensor:
    if not isinstance(price, (Tensor, np.ndarray, list, tuple)):
        return number(real_number(price, name), working_dtype(device), device)[None]
    tensor = as_tensor(price, name, device)
    if tensor.ndim:
        common_device({name: tensor, "P": torch.empty(0, device=device)})
        if tensor.shape[-1] != 1 and tensor.shape[-1] != size:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the mask (*batch, {size}). "
                "For one price in each batch item, pass price[..., None]."
            )
    return snapshot(tensor if tensor.ndim else tensor.to(device)[None])


def read_pair_cost(pair_cost: Any, rows: int, columns: int, device: torch.device) -> Tensor:
    """A copy, `(*batch, rows or 1, columns or 1)`."""
    tensor = as_tensor(pair_cost, "pair_cost", device)
    if tensor.ndim < 2 or any(own != 1 and own != size for own, size in zip(tensor.shape[-2:], (rows, columns))):
        raise ValueError(
            f"pair_cost has shape {tuple(tensor.shape)}; expected (*batch, {rows}, {columns}), with a row for each "
            "member of P and a column for each member of Q."
        )
    return snapshot(tensor)

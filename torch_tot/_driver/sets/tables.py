"""Matchings on tables whose entries are all known, and what a matching pays for its entries and its lone members."""

import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ..._backends.interface import Slots
from ..._base.tensors import Shape, batch_item, to_host, working_dtype
from ..selection import select_for_tables


def assign(
    costs: Tensor, are_members: Sequence[np.ndarray], prices: Sequence[Tensor], batch: Shape, preference: str
) -> np.ndarray:
    """Check and match `costs` `(items or 1, l, m)`. Without `prices`, the smaller side of each item needs partners."""
    tables = costs.numpy(force=True)
    if not tables.min(initial=0) > -math.inf:
        exist = are_members[0][:, :, None] & are_members[1][:, None]
        read_numbers(costs, exist, "cost", batch, elsewhere=0.0)
    if prices:
        sides = zip(prices, are_members, "PQ")
        numbers = [
            read_numbers(own, counts, f"unmatched for {name}", batch, elsewhere=0.0) for own, counts, name in sides
        ]
    else:
        is_fewer = are_members[0].sum(1, keepdims=True) <= are_members[1].sum(1, keepdims=True)
        numbers = [np.where(counts & needs, math.inf, 0.0) for counts, needs in zip(are_members, (is_fewer, ~is_fewer))]
    first, second = (Slots(np.subtract(own, 1, dtype=np.int64), price) for own, price in zip(are_members, numbers))
    order, is_possible = select_for_tables(preference).assign(tables, first, second)
    if not is_possible.all():
        cause = "cost rules out (+inf) the pairs that it would need"
        refuse_impossible(first, second, int(is_possible.argmin()), batch, cause, has_prices=bool(prices))
    return order


def read_numbers(flat: Tensor, counts: np.ndarray, name: str, batch: Shape, *, elsewhere: float) -> np.ndarray:
    """The prices or pair costs `(items, ...)` where an entry `counts`, in float64. Refuses NaN and `-inf` there."""
    numbers = np.where(counts, to_host(flat.detach().to(working_dtype(flat.device))), elsewhere)
    if not numbers.min(initial=0) > -math.inf:
        item, *slots = np.argwhere(~(numbers > -math.inf))[0].tolist()
        found = "NaN" if np.isnan(numbers[item][tuple(slots)]) else "-inf"
        place = f"the pair {(slots[0], slots[-1])}" if name.endswith("cost") else f"member {slots[0]}"
        raise ValueError(f"{name} is {found} at {place}{batch_item(item, batch)}; expected a number, or +inf.")
    return numbers


def refuse_impossible(
    first: Slots, second: Slots, item: int, batch: Shape, cause: str, *, has_prices: bool = True
) -> NoReturn:
    """Refuse an item that has no matching of finite total: for the sizes of its sets, or else for this `cause`."""
    demanded = [(side.prices[item] == math.inf).sum() for side in (first, second)]
    counts = [(side.members[item] >= 0).sum() for side in (first, second)]
    if demanded[0] > counts[1] or demanded[1] > counts[0]:
        cause = f"P has {counts[0]} members and Q has {counts[1]}"
    raise ValueError(
        f"No matching has a finite total{batch_item(item, batch)}: unmatched{'' if has_prices else '=None'} demands a "
        f"partner for {demanded[0]} members of P and {demanded[1]} of Q, but {cause}. Give more members a finite price "
        "in unmatched."
    )


def paid(
    order: Tensor, entries: Tensor | None, prices: Sequence[Tensor], are_members: Sequence[Tensor], dtype: torch.dtype
) -> Tensor:
    """For each item, what its `order` pays. It is differentiable, and reads nothing that is not paid.

    Args:
        order: `(items, l)`.
        entries: What each pair pays: `(items, l, m)`, or `(items, l)` if a member has only one possible partner.
        prices: Those of each side, `(items, size)`, or none.
        are_members: Which slots of each side are not padding.
        dtype: That of the sums.
    """
    is_matched, amounts = order >= 0, []
    if entries is not None and entries.ndim == 2:
        amounts.append(torch.where(is_matched, entries, 0))
    elif entries is not None and entries.shape[2] == 0:
        amounts.append(entries.flatten(1))
    elif entries is not None:
        amounts.append(torch.where(is_matched, entries.gather(2, order.clamp(min=0)[..., None])[..., 0], 0))
    if prices:
        # Slot 0 takes the rows without a partner.
        is_free = is_matched.new_ones(len(order), 1 + prices[1].shape[1]).scatter_(1, order + 1, False)[:, 1:]
        for price, is_member, is_alone in zip(prices, are_members, (~is_matched, is_free)):
            amounts.append(torch.where(is_member & is_alone, price, 0))
    totals = [amount.sum(1, dtype=dtype) for amount in amounts]
    return sum(totals[1:], totals[0])

"""`assign`."""

from .._backends.options import Options
from .._base.aliases import ArrayLike, NanPolicy, Prices
from .._base.tensors import as_tensor, broadcast_batch, floating_dtype, result_dtype
from .._ops.assign import ASSIGN
from .._ops.call import Request
from .._problem.cost import Structured
from .arguments import dense_operands, device_of, finish
from .matching_arguments import read_mask, read_prices
from .sets import Matching


def assign(
    cost: ArrayLike,
    *,
    p_mask: ArrayLike | None = None,
    q_mask: ArrayLike | None = None,
    unmatched: Prices = None,
    nan_policy: NanPolicy = "raise",
) -> Matching:
    """Match the rows of `cost` to its columns at the least total of the pairs' entries and the other members' prices.

    The result is exact for entries and prices of any sizes. Its `distance` is that total, which is differentiable in
    the cost and the prices, and its `order` `(*batch, l)` has each row's column, or -1.

    Args:
        cost: `(*batch, l, m)`: what it costs to match each member of `P` with each of `Q`. `inf` rules a pair out.
        p_mask: Booleans `(*batch, l)`, `False` at padding, which is never read. All batch axes broadcast.
        q_mask: The same for the columns, `(*batch, m)`.
        unmatched: The price of a member without a partner, or a pair `(for P, for Q)`: numbers, or tensors that
            broadcast to the masks. `inf` demands a partner. With `None`, every member of an item's smaller side gets
            one, and the rest go free.
        nan_policy: With ``"propagate"``, an item that has NaN or `-inf` gets a total of NaN in place of an error.

    Example:
        >>> import torch, torch_tot as tot
        >>> matching = tot.assign(torch.tensor([[4.0, 1.0], [2.0, 0.0], [6.0, 5.0]]))
        >>> matching.order, matching.distance
        (tensor([ 1,  0, -1]), tensor(3.))
    """
    options, request, device = Options(nan_policy=nan_policy), Request(), device_of({"cost": cost})
    if isinstance(cost, Structured):
        raise TypeError(f"cost must be a tensor (*batch, l, m), not a {type(cost).__name__}. Pass cost.dense().")
    table = as_tensor(cost, "cost", device)
    if table.ndim < 2:
        raise ValueError(f"cost has shape {tuple(table.shape)}; expected (*batch, l, m), with an entry for each pair.")
    request.add("pair_cost", dense_operands(table, 2).tensors[0], 2)
    batches = {"cost": table.shape[:-2]}
    for side, (name, mask) in enumerate((("p_mask", p_mask), ("q_mask", q_mask))):
        if mask is not None:
            own = read_mask(mask, name, "cost", table.shape, device, axis=side - 2)
            request.add(f"mask.{side}", own, 1)
            batches[name] = own.shape[:-1]
    for side, price in enumerate(read_prices(unmatched, (table.shape[-2], table.shape[-1]), device)):
        request.add(f"price.{side}", price, 1)
        batches[f"unmatched for {'PQ'[side]}"] = price.shape[:-1]
    priced = unmatched if isinstance(unmatched, (list, tuple)) else [unmatched]
    dtype = result_dtype([floating_dtype(value) for value in (cost, *priced)])
    request.settings["geometry"] = {"kind": "dense"}
    total, converged, order = ASSIGN(request.tensors, finish(request, options, dtype, broadcast_batch(batches)))
    # The backward pass needs the order, so the user gets a copy.
    return Matching(total, order.clone(), converged)

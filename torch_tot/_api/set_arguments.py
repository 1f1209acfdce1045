"""The arguments of a set distance as operands whose shapes agree."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from .._base.aliases import ArrayLike
from .._base.tensors import Shape, as_tensor, as_weights, broadcast_batch, floating_dtype, result_dtype, snapshot
from .._costs.grid import Grid
from .._costs.points import Points
from .._driver.sets.options import SetOptions
from .._ops.call import Request
from .._problem.cost import Structured
from .arguments import add_cost, add_eps, add_rho, add_weights, check_bins, device_of, source_of, uniform
from .matching_arguments import read_mask, read_pair_cost, read_prices

GroundCost: TypeAlias = Grid | Points | ArrayLike

_WHOLE_TENSOR_HINT = ' If the cost is a whole 2l-way tensor, pass combine="none".'
# What messages call the operands, apart from the weights.
_NAMES = {
    "cost.0": "cost",
    "points.0": "x",
    "points.1": "y",
    "mask.0": "p_mask",
    "mask.1": "q_mask",
    "price.0": "unmatched for P",
    "price.1": "unmatched for Q",
    "pair_cost": "pair_cost",
}


@dataclass
class Given:
    """The arguments as the user passed them.

    Attributes:
        are_single: Whether `P` and `Q` are single histograms, called `p` and `q`.
        is_learned: Whether the cost is a module's learned one, which is between the same bins whatever its numbers.
    """

    P: Any
    Q: Any
    cost: Any
    eps: Any
    rho: Any
    p_mask: Any = None
    q_mask: Any = None
    unmatched: Any = None
    pair_cost: Any = None
    are_single: bool = False
    is_learned: bool = False


class SetArguments(NamedTuple):
    """The `request` of a set distance, whose first sets have so many `slots`."""

    request: Request
    batch: Shape
    slots: int
    dtype: torch.dtype


def read_cost(cost: Any, device: torch.device) -> Tensor | Grid | Points:
    """A ground cost as a tensor, a grid or points."""
    if isinstance(cost, (Grid, Points)):
        return cost
    if isinstance(cost, Structured):
        raise TypeError(f"cost must be a tensor, a Grid or Points, not a {type(cost).__name__}. Pass cost.dense().")
    if cost is None:
        raise TypeError(
            "cost is None; expected a matrix, a Grid or Points. A module takes it when built or when called."
        )
    return as_tensor(cost, "cost", device)


def read_sets(given: Given, definition: SetOptions) -> SetArguments:
    """Check types and shapes."""
    names, sets, masks = "pq" if given.are_single else "PQ", (given.P, given.Q), (given.p_mask, given.q_mask)
    definition.refuse_unserved(
        rho=given.rho, unmatched=given.unmatched, pair_cost=given.pair_cost, p_mask=masks[0], q_mask=masks[1]
    )
    (cost_dtype, placed), request = source_of(given.cost), Request()
    device = device_of({names[0]: given.P, names[1]: given.Q, "cost": placed, "pair_cost": given.pair_cost})
    cost = read_cost(given.cost, device)
    if isinstance(cost, Points) and cost.x.shape[-2] == 0:
        raise ValueError(f"The cost's x has shape {tuple(cost.x.shape)}; expected at least one point.")
    bins, weights = _bins_of(cost, definition), []
    by_function = cost if isinstance(cost, Points) and not isinstance(cost.metric, str) else None
    # The operator checks and compares the points as usual, but it pays the matrices that are built from them below.
    cost = cost if by_function is None else Points(*[cloud.detach() for cloud in by_function._ends()])
    add_cost(request, cost, cost.ndim if isinstance(cost, Tensor) and definition.combine == "none" else 2)
    for side in (0, 1):
        own = _read_weights(sets[side], names[side], bins[side], cost, device, is_single=given.are_single)
        if isinstance(cost, Points):
            own = _with_members_of(_give_members_axis(request, side, given.are_single), "xy"[side], own, names[side])
        if masks[side] is not None:
            mask = read_mask(masks[side], _NAMES[f"mask.{side}"], names[side], own.shape, device)
            request.add(f"mask.{side}", mask, 1)
        weights.append(own)
    slots = weights[0].shape[-2], weights[1].shape[-2]
    add_weights(request, weights, [2, 2], sets)
    for side, price in enumerate(read_prices(given.unmatched, slots, device)):
        request.add(f"price.{side}", price, 1)
    if given.pair_cost is not None:
        request.add("pair_cost", read_pair_cost(given.pair_cost, *slots, device), 2)
    _check_sizes(slots, cost, definition)
    batch = _batch_of(request, names, cost, slots[0])
    if by_function is not None:
        _add_matrices(request, by_function, given, definition)
    add_eps(request, given.eps)
    add_rho(request, given.rho, 2, device)
    is_matrix = isinstance(cost, Tensor) and definition.combine != "none"
    checks_bins = is_matrix and bool(definition.debias) and not (given.is_learned or isinstance(cost, nn.Parameter))
    request.settings.update(definition=definition.literals(), are_single=given.are_single, checks_bins=checks_bins)
    priced = given.unmatched if isinstance(given.unmatched, (list, tuple)) else [given.unmatched]
    dtype = result_dtype([cost_dtype, *[floating_dtype(value) for value in (*sets, *priced, given.pair_cost)]])
    return SetArguments(request, batch, slots[0], dtype)


def _bins_of(cost: Tensor | Grid | Points, definition: SetOptions) -> tuple[int, int]:
    """The bins of a member of each set. Refuses a cost that the definition cannot use."""
    if not isinstance(cost, Tensor):
        if definition.combine == "none":
            raise ValueError(f'With combine="none", cost must be the whole 2l-way tensor, not a {type(cost).__name__}.')
        if isinstance(cost, Grid):
            return math.prod(cost.shape), math.prod(cost.shape)
        x, y = cost._ends()
        return x.shape[-2], y.shape[-2]
    shape, is_whole = tuple(cost.shape), definition.combine == "none"
    if cost.ndim < 2 or shape[-2] == 0 or shape[-1] == 0 or (is_whole and not _is_cube(shape)):
        expected = "n bins on each of its 2l axes" if is_whole else "matrices (*batch, n, n'), a Grid or Points"
        raise ValueError(f"cost has shape {shape}; with combine={definition.combine!r} expected {expected}.")
    if definition.debias and shape[-2] != shape[-1]:
        raise ValueError(
            f"cost has shape {shape}, but debias=True sets each histogram against itself, which needs a matrix (n, n) "
            "between the same bins. Pass the bins' positions as tot.Points(x, y), or debias=False."
        )
    return shape[-2], shape[-1]


def _is_cube(shape: Shape) -> bool:
    return all(size == shape[0] for size in shape)


def _read_weights(value: Any, name: str, bins: int, cost: Any, device: torch.device, *, is_single: bool) -> Tensor:
    """A copy, `(*batch, l, n)`."""
    if value is None and isinstance(cost, Points):
        return uniform(bins, device)[None]
    weights = as_weights(value, name, device)
    if is_single and weights.ndim == 0:
        raise ValueError(f"{name} is a single number; expected histograms (*batch, n).")
    if not is_single and weights.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}; expected (*batch, l, n), sets of l histograms on n bins. "
            f"For single histograms, use tot.distance or {name}[..., None, :]."
        )
    check_bins(name, weights.shape, bins)
    return snapshot(weights.unsqueeze(-2) if is_single else weights)


def _give_members_axis(request: Request, side: int, is_single: bool) -> Tensor:
    """Make one side's points `(*batch, l or 1, n, dim)`, and return them. They are the first two operands."""
    cloud = request.tensors[side]
    request.tensors[side] = cloud.unsqueeze(-3) if is_single or cloud.ndim == 2 else cloud
    request.ranks[f"points.{side}"] = 3
    return request.tensors[side]


def _add_matrices(request: Request, cost: Points, given: Given, definition: SetOptions) -> None:
    """Call a metric function on the pairs of members that may be matched, and for debiasing on each against itself."""
    clouds = []
    for cloud, mask in zip(cost._ends(), (given.p_mask, given.q_mask)):
        # A NaN in the padding would reach the gradients of whatever the function closes over.
        cloud = cloud if mask is None else cloud.nan_to_num(1, 1, 1)
        clouds.append((cloud.unsqueeze(-3) if given.are_single or cloud.ndim == 2 else cloud).unsqueeze(-3))
    x, y = clouds
    request.add("matrices.0", cost._by_function(x, y if definition.ordered else y.transpose(-3, -4)), 4)
    if definition.debias:
        request.add("matrices.1", cost._by_function(x, x), 4)
        request.add("matrices.2", cost._by_function(y, y), 4)


def _with_members_of(cloud: Tensor, cloud_name: str, weights: Tensor, name: str) -> Tensor:
    if cloud.shape[-3] == 1:
        return weights
    if cloud.shape[-3] != weights.shape[-2] and weights.shape[-2] != 1:
        raise ValueError(
            f"The cost's {cloud_name} has shape {tuple(cloud.shape)}, points for {cloud.shape[-3]} members, but "
            f"{name} has sets of {weights.shape[-2]}. For points that belong to a batch item, pass "
            f"{cloud_name}[..., None, :, :]."
        )
    return weights.expand(*weights.shape[:-2], *cloud.shape[-3:-1])


def _check_sizes(slots: tuple[int, int], cost: Tensor | Grid | Points, definition: SetOptions) -> None:
    if (definition.ordered or definition.combine == "none") and slots[0] != slots[1]:
        needs = "ordered=True" if definition.ordered else 'combine="none"'
        raise ValueError(
            f"P has sets of {slots[0]} histograms, but Q has sets of {slots[1]}; {needs} needs the same size."
        )
    if definition.combine == "none" and isinstance(cost, Tensor) and cost.ndim != 2 * slots[0]:
        raise ValueError(f'cost has {cost.ndim} axes, but combine="none" on sets of {slots[0]} needs {2 * slots[0]}.')


def _batch_of(request: Request, sides: str, cost: Tensor | Grid | Points, slots: int) -> Shape:
    names = {"weights.0": sides[0], "weights.1": sides[1], **_NAMES}
    shapes = {names[key]: t.shape[: t.ndim - rank] for (key, rank), t in zip(request.ranks.items(), request.tensors)}
    try:
        return broadcast_batch({name: shapes[name] for name in names.values() if name in shapes})
    except ValueError as error:
        is_whole = isinstance(cost, Tensor) and cost.ndim == 2 * slots > 2 and _is_cube(cost.shape)
        raise ValueError(f"{error}{_WHOLE_TENSOR_HINT if is_whole else ''}") from None

"""The arguments of a set distance as tensors whose shapes agree. No value is read here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._backends.options import Options
from ..._base.opaque import is_transformed, opaque
from ..._base.tensors import (
    Shape,
    as_weights,
    broadcast_batch,
    coarsest_dtype,
    common_device,
    flatten_batch,
    floating_dtype,
    result_dtype,
    working_dtype,
)
from ..._costs.grid import Grid
from ..._costs.points import Points
from ..engine import Engine
from ..inputs import as_eps, check_bins, check_eps
from ..rho import read_rho
from ..weights import slack
from .costs import bins_of, read_cost
from .limits import check_limits
from .options import SetOptions
from .terms import read_mask, read_pair_cost, read_prices

SETTINGS = "matrix", "eps", "rho"
_WHOLE_TENSOR_HINT = ' If the cost is a whole 2l-way tensor, pass combine="none".'


@dataclass(frozen=True)
class Given:
    """The arguments as the user passed them. With `are_single`, `P` and `Q` are histograms called `p` and `q`."""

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


@dataclass(frozen=True)
class Side:
    """One set: its `name`, its slots, how far from 1 a member may sum, and the names of its other tensors."""

    name: str
    size: int
    slack: float
    mask: str
    price: str
    points: str


@dataclass(frozen=True)
class Arguments:
    """`tensors` have batch axes that broadcast to `batch`, and after them as many `axes` as that table says.

    Attributes:
        tensors: The weights under the names of the `sides`, what else those name, and `pair_cost`, `matrix`, `eps` and
            `rho`.
        cost: What the user passed. Its tensors are read from `tensors`.
    """

    tensors: dict[str, Tensor]
    axes: dict[str, int]
    sides: tuple[Side, Side]
    batch: Shape
    cost: Tensor | Grid | Points
    definition: SetOptions
    engine: Engine
    are_single: bool

    @property
    def count(self) -> int:
        """The number of pairs of sets."""
        return math.prod(self.batch)

    @cached_property
    def settings_batch(self) -> Shape:
        """The batch of the `SETTINGS`."""
        return self.batch_of(*SETTINGS)

    def batch_of(self, *names: str) -> Shape:
        """The broadcast batch of those of these tensors that exist."""
        held = {name: self.tensors[name] for name in names if name in self.tensors}
        return broadcast_batch({name: t.shape[: t.ndim - self.axes[name]] for name, t in held.items()})

    def flat(self, name: str, batch: Shape, *, share: bool = False) -> Tensor:
        """One tensor with a single batch axis."""
        return flatten_batch(self.tensors[name], batch, self.axes[name], share=share)

    def apply(self, function: Callable[["Arguments"], Sequence[Tensor]]) -> Sequence[Tensor]:
        """Call a `function` that reads values, also below a `torch.func` transform, and returns flat results."""
        if not is_transformed() or not self.count:
            return function(self)
        may_share = [name for name in ("x", "y", *SETTINGS) if name in self.tensors]
        names = [name for name in self.tensors if name not in may_share] + may_share

        def call(*tensors: Tensor) -> Sequence[Tensor]:
            count = len(tensors[0])
            batch = self.batch if count == self.count else (count // self.count, *self.batch)
            shaped = [t[0] if len(t) < count else t.reshape((*batch, *t.shape[1:])) for t in tensors]
            return function(replace(self, tensors=dict(zip(names, shaped)), batch=batch))

        flat = [self.flat(name, self.batch, share=name in may_share) for name in names]
        return opaque(call, *flat, shared=len(may_share))


def read_arguments(given: Given, definition: SetOptions, options: Options) -> Arguments:
    """Check types and shapes, and refuse what is past a limit."""
    names = ("p", "q") if given.are_single else ("P", "Q")
    sets, masks = dict(zip(names, (given.P, given.Q))), {"p_mask": given.p_mask, "q_mask": given.q_mask}
    definition.refuse_unserved(rho=given.rho, unmatched=given.unmatched, pair_cost=given.pair_cost, **masks)
    exact = check_eps(given.eps)
    cost_dtype, placed = (
        given.cost._source() if isinstance(given.cost, Points) else (floating_dtype(given.cost), given.cost)
    )
    device = common_device({**sets, "cost": placed, "pair_cost": given.pair_cost})
    cost = read_cost(given.cost, device)
    bins = bins_of(cost, definition)

    tensors, axes, sides = {}, {}, []
    clouds = cost._clouds(device) if isinstance(cost, Points) else [None, None]
    for name, size, cloud, mask, points in zip(names, bins, clouds, masks, "xy"):
        weights = _read_weights(sets[name], name, size, cloud, device, is_single=given.are_single)
        if cloud is not None:
            tensors[points], axes[points] = cloud.unsqueeze(-3) if given.are_single or cloud.ndim == 2 else cloud, 3
            weights = _with_members_of(tensors[points], points, weights, name)
        tensors[name], axes[name] = weights, 2
        sides.append(
            Side(name, weights.shape[-2], slack(floating_dtype(sets[name])), mask, f"unmatched for {name}", points)
        )
        if masks[mask] is not None:
            tensors[mask], axes[mask] = read_mask(masks[mask], mask, name, weights.shape, device), 1
    first, second = sides
    prices = read_prices(given.unmatched, {side.name: side.size for side in sides}, device)
    for side, price in zip(sides, prices):
        tensors[side.price], axes[side.price] = price, 1
    if given.pair_cost is not None:
        tensors["pair_cost"], axes["pair_cost"] = read_pair_cost(given.pair_cost, first.size, second.size, device), 2
    if isinstance(cost, Tensor):
        tensors["matrix"], axes["matrix"] = cost, cost.ndim if definition.combine == "none" else 2
    tensors["eps"], axes["eps"] = as_eps(given.eps, device)[0], 0
    if (rho := read_rho(given.rho, 2, options, exact, device)) is not None:
        tensors["rho"], axes["rho"] = rho[0], 1

    _check_sizes(first, second, cost, definition)
    shapes = {"cost" if name == "matrix" else name: t.shape[: t.ndim - axes[name]] for name, t in tensors.items()}
    try:
        batch = broadcast_batch(shapes)
    except ValueError as error:
        is_whole = isinstance(cost, Tensor) and cost.ndim == 2 * first.size > 2 and len(set(cost.shape)) == 1
        raise ValueError(f"{error}{_WHOLE_TENSOR_HINT if is_whole else ''}") from None
    check_limits(cost, definition, math.prod(batch), (first.size, second.size), bins, exact=exact)
    priced = given.unmatched if isinstance(given.unmatched, list | tuple) else [given.unmatched]
    dtype = result_dtype([cost_dtype, *map(floating_dtype, [*sets.values(), *priced, given.pair_cost])])
    engine = Engine(options, dtype, exact, coarsest_dtype(sets.values()) if exact else None)
    return Arguments(tensors, axes, (first, second), batch, cost, definition, engine, given.are_single)


def _read_weights(
    value: Any, name: str, bins: int, cloud: Tensor | None, device: torch.device, *, is_single: bool
) -> Tensor:
    """`(*batch, l, n)`."""
    if value is None and cloud is not None:
        return torch.full((1, bins), 1 / bins, dtype=working_dtype(device), device=device)
    weights = as_weights(value, name, device)
    if is_single and weights.ndim == 0:
        raise ValueError(f"{name} is a single number; expected histograms (*batch, n).")
    if not is_single and weights.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}; expected (*batch, l, n), sets of l histograms on n bins. "
            f"For single histograms, use tot.distance or {name}[..., None, :]."
        )
    check_bins(name, weights.shape, bins)
    return weights.unsqueeze(-2) if is_single else weights


def _with_members_of(cloud: Tensor, cloud_name: str, weights: Tensor, name: str) -> Tensor:
    if cloud.shape[-3] not in (1, weights.shape[-2]) and weights.shape[-2] != 1:
        raise ValueError(
            f"The cost's {cloud_name} has shape {tuple(cloud.shape)}, points for {cloud.shape[-3]} members, but "
            f"{name} has sets of {weights.shape[-2]}. For points that belong to a batch item, pass "
            f"{cloud_name}[..., None, :, :]."
        )
    return weights if cloud.shape[-3] == 1 else weights.expand(*weights.shape[:-2], *cloud.shape[-3:-1])


def _check_sizes(first: Side, second: Side, cost: Tensor | Grid | Points, definition: SetOptions) -> None:
    if first.size != second.size and (definition.ordered or definition.combine == "none"):
        needs = "ordered=True" if definition.ordered else 'combine="none"'
        raise ValueError(
            f"P has sets of {first.size} histograms, but Q has sets of {second.size}; {needs} needs the same size."
        )
    if definition.combine == "none" and isinstance(cost, Tensor) and cost.ndim != 2 * first.size:
        raise ValueError(
            f'cost has {cost.ndim} axes, but combine="none" on sets of {first.size} needs {2 * first.size}.'
        )

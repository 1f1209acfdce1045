"""`pairwise_cost`: distances between point clouds, summed over the edges of a graph."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.aliases import ArrayLike, Graph, Metric, MetricFunction, Scalar
from .._base.checks import positive_number
from .._base.limits import check_limit, limits
from .._base.tensors import (
    Shape,
    as_tensor,
    batch_item,
    broadcast_batch,
    common_device,
    flatten_batch,
    floating_dtype,
    padded,
    result_dtype,
    working_dtype,
)
from .._contraction.forest import Forest, find_blocks
from .._contraction.tree import Scope
from .._problem.cost import Cost, CostOperands
from .block_tree import Stack
from .clouds import PointCloud, single_products_suffice
from .dense import Dense
from .distances import FEW_DIMENSIONS, distances
from .factored import FactoredCost, in_batches
from .graphs import read_edges, read_weights
from .metrics import costs_by_function, embedded, read_metric, refuse_zero_vectors


def pairwise_cost(
    points: Sequence[ArrayLike],
    graph: Graph | Iterable[tuple[int, int]] | Mapping[tuple[int, int], Scalar] = "complete",
    power: float = 2,
    *,
    metric: Metric = "euclidean",
) -> FactoredCost:
    """The cost `Σ_{(a, b) in graph} weight_ab·metric(x_a, x_b)**power` over one point from each cloud.

    The points are copied. Under a named metric on a graph without cycles, memory is linear in them wherever their
    distances would not fit.

    Args:
        points: `d >= 2` clouds `(*batch, n_k, dim)`. Gradients reach them, and are 0 where two points coincide.
        graph: ``"complete"``, ``"chain"``, ``"cycle"``, ``"star"`` (centre 0) or a list of edges. An edge listed twice
            counts twice; a cycle of two clouds has one edge. A dict gives each edge a weight: a number, or a tensor
            that broadcasts to the batch and may require grad.
        power: A positive exponent.
        metric: ``"euclidean"``; ``"cosine"``, which is `sqrt(1 − cos)`; or a function such as `torch.cdist`, whose
            matrices are built.

    Example:
        >>> import torch, torch_tot as tot
        >>> x = torch.tensor([[0.0, 0.0], [3.0, 4.0]])
        >>> tot.pairwise_cost([x, x], power=1).dense()
        tensor([[0., 5.],
                [5., 0.]])
    """
    clouds, batch = _clouds(points)
    edges, power, metric = read_edges(graph, len(clouds)), positive_number(power, "power"), read_metric(metric)
    weights = read_weights(graph, edges, clouds[0], batch) if isinstance(graph, Mapping) else None
    # The distances may be in working precision, but results take the dtype of the points and the weights.
    given = [*points, *graph.values()] if isinstance(graph, Mapping) else points
    dtypes = [dtype for dtype in map(floating_dtype, given) if dtype is not None]
    if not isinstance(metric, str):
        counts = {edge: float(edges.count(edge)) for edge in edges}
        return _by_function(
            metric, [cloud.to(result_dtype(dtypes)) for cloud in clouds], weights or counts, power, batch
        )
    cost = Pairwise(clouds, list(weights or edges), power, batch, result_dtype(dtypes) if dtypes else None)
    cost._metric = metric
    if weights is not None:
        cost._weights = torch.stack(torch.broadcast_tensors(*weights.values()), -1)
        cost._batch = batch = broadcast_batch({"points": batch, "graph": cost._weights.shape[:-1]})
    if not torch.compiler.is_compiling() and cost._entries(batch) > limits.work_entries and not cost._is_forest():
        remedy = "Use fewer points or edges, or a graph without cycles"
        check_limit("work_entries", cost._entries(batch), "The distances would have {} entries", remedy)
    return cost


def _by_function(
    metric: MetricFunction, clouds: Sequence[Tensor], weights: Mapping[Any, Scalar], power: float, batch: Shape
) -> FactoredCost:
    """A matrix for each edge, and a factor of zeros for each cloud on no edge."""
    if not torch.compiler.is_compiling():
        entries = math.prod(batch) * sum(clouds[a].shape[-2] * clouds[b].shape[-2] for a, b in weights)
        check_limit("work_entries", entries, "The metric's matrices would have {} entries", "Use fewer points or edges")
    factors: dict[Scope, ArrayLike] = {}
    for (a, b), weight in weights.items():
        costs = costs_by_function(metric, clouds[a], clouds[b], power)
        factors[a, b] = costs * (weight.to(costs.dtype)[..., None, None] if isinstance(weight, Tensor) else weight)
    joined = {axis for edge in weights for axis in edge}
    factors.update([((axis,), cloud[..., :0].sum(-1)) for axis, cloud in enumerate(clouds) if axis not in joined])
    return FactoredCost(factors)


class Pairwise(FactoredCost, kind="pairwise"):
    """Its factors are computed when they are needed. A cloud on no edge has a factor of zeros.

    Clouds of one shape are kept as one tensor `(*batch, clouds, n, dim)`, since small ones cost mostly dispatch.
    """

    _metric: Metric = "euclidean"  # A cost that an earlier release pickled has these defaults too.
    _weights: Tensor | None = None
    """`(*batch, edges)`, in the order of `_repeats`."""
    _is_single = False  # Whether float32 has been found to suffice for the distances.

    def __init__(
        self, clouds: Sequence[Tensor], edges: Sequence[Scope], power: float, batch: Shape, dtype: torch.dtype | None
    ) -> None:
        kinds: list[list[int]] = []
        for axis, cloud in enumerate(clouds):
            alike = [k for k in kinds if clouds[k[0]].shape == cloud.shape and clouds[k[0]].dtype == cloud.dtype]
            if alike:
                alike[0].append(axis)
            else:
                kinds.append([axis])
        self._piles = [torch.stack([clouds[axis] for axis in axes], -3) for axes in kinds]
        self._pile_of = {axis: pile for pile, axes in enumerate(kinds) for axis in axes}
        self._row_of = {axis: row for axes in kinds for row, axis in enumerate(axes)}
        self._repeats: dict[Scope, int] = {}
        for edge in edges:
            self._repeats[min(edge), max(edge)] = self._repeats.get((min(edge), max(edge)), 0) + 1
        self._sizes = {axis: cloud.shape[-2] for axis, cloud in enumerate(clouds)}
        self._power, self._batch, self._dtype = power, batch, dtype

    def _with_rows(self, rows: int) -> tuple["Pairwise", dict[str, Tensor]]:
        first, *others = (self._piles[self._pile_of[k]].select(-3, self._row_of[k]) for k in range(len(self._sizes)))
        other, edges = copy.copy(self), [edge for edge, repeats in self._repeats.items() for _ in range(repeats)]
        Pairwise.__init__(other, [padded(first, -2, rows, 1), *others], edges, self._power, self._batch, self._dtype)
        common = {f"points[{axis}]": cloud for axis, cloud in enumerate(others, 1)}
        return other, common if self._weights is None else common | {"graph": self._weights}

    def _operands(self) -> CostOperands:
        geometry = {
            "kind": "pairwise",
            "power": self._power,
            "metric": self._metric,
            "scopes": tuple(self._keys()),
            "repeats": tuple(self._repeats.values()),
            "places": tuple([(self._pile_of[axis], self._row_of[axis]) for axis in range(len(self._sizes))]),
        }
        weights = [] if self._weights is None else [self._weights]
        ranks = [3] * len(self._piles) + [1] * len(weights)
        return CostOperands(geometry, [*self._piles, *weights], ranks, role="points")

    @classmethod
    def _rebuilt(cls, tensors: tuple[Tensor, ...], /, **geometry: Any) -> "Pairwise":
        cost, places = object.__new__(cls), dict(enumerate(geometry["places"]))
        count = 1 + max(pile for pile, _ in places.values())
        cost._piles, cost._power, cost._dtype = list(tensors[:count]), geometry["power"], None
        cost._metric, cost._weights = geometry.get("metric", cls._metric), tensors[count] if tensors[count:] else None
        cost._pile_of = {axis: pile for axis, (pile, _) in places.items()}
        cost._row_of = {axis: row for axis, (_, row) in places.items()}
        cost._sizes = {axis: tensors[pile].shape[-2] for axis, pile in cost._pile_of.items()}
        cost._repeats, cost._batch = dict(zip(geometry["scopes"], geometry["repeats"])), (max(map(len, tensors)),)
        return cost

    def _prepare(self, weights: Tensor, batch: Shape, single_eps: Tensor | None) -> None:
        piles = [pile.detach() for pile in self._piles]
        for axis, size in self._sizes.items() if self._metric == "cosine" else ():
            is_zero = ~piles[self._pile_of[axis]][:, self._row_of[axis]].any(-1)
            refuse_zero_vectors(is_zero, weights[:, axis, :size], f"points[{axis}]", partial(batch_item, batch=batch))
        if single_eps is None or piles[0].shape[-1] <= FEW_DIMENSIONS or any(p.dtype != torch.float32 for p in piles):
            return
        radius = max(float(torch.linalg.vector_norm(pile, dim=-1).max()) for pile in piles)
        with np.errstate(over="ignore"):
            largest = np.float64(math.sqrt(2) if self._metric == "cosine" else 2 * radius) ** self._power
        self._is_single = single_products_suffice(largest, float(single_eps.min()) / self._heaviest(), self._power)

    def _heaviest(self) -> float:
        """The largest factor on any edge's distances, and at least 1."""
        return (
            max(self._repeats.values()) if self._weights is None else max(float(self._weights.detach().abs().max()), 1)
        )

    def _edge_weights(self, keys: Sequence[Scope], batch: Shape) -> Tensor:
        """Those of some edges, `(batch or 1, keys, 1, 1)`."""
        assert self._weights is not None
        places = {edge: place for place, edge in enumerate(self._repeats)}
        chosen = self._weights.index_select(-1, _index([places[key] for key in keys], self._weights))
        return flatten_batch(chosen, batch, 1, share=True)[..., None, None]

    def _source(self) -> tuple[torch.dtype | None, Tensor | None]:
        return self._dtype, self._piles[0]

    def _keys(self) -> list[Scope]:
        joined = {axis for edge in self._repeats for axis in edge}
        return [*self._repeats, *[(axis,) for axis in self._sizes if axis not in joined]]

    def _entries(self, batch: Shape) -> int:
        """How many distances there are on this batch."""
        copies = 1 if math.prod(self._batch) == 1 else math.prod(batch)
        return copies * sum(self._sizes[a] * self._sizes[b] for a, b in self._repeats)

    def _is_forest(self) -> bool:
        edges = tuple(self._repeats)
        return len(edges) < len(self._sizes) and len(find_blocks(len(self._sizes), edges).blocks) == len(edges)

    def _alike(self, keys: Sequence[Scope]) -> list[list[int]]:
        """The positions of the keys whose factors can be computed together."""
        kinds: dict[tuple[int, ...], list[int]] = {}
        for position, key in enumerate(keys):
            kinds.setdefault((self._repeats.get(key, 0), *map(self._pile_of.__getitem__, key)), []).append(position)
        return list(kinds.values())

    def _ends(self, keys: Sequence[Scope], batch: Shape) -> list[Tensor]:
        """For keys that are alike, the clouds at each end, `(batch or 1, keys, n, dim)`."""
        found, dtype = [], torch.float32 if self._is_single else working_dtype(self._piles[0].device)
        used = {self._pile_of[axis] for axis in keys[0]}
        piles = {pile: embedded(self._piles[pile].to(dtype), self._metric) for pile in used}
        for axes in zip(*keys):
            pile, rows = piles[self._pile_of[axes[0]]], [self._row_of[axis] for axis in axes]
            chosen = pile if pile.shape[-3] == len(rows) == 1 else pile.index_select(-3, _index(rows, pile))
            found.append(flatten_batch(chosen, batch, 3, share=True))
        return found

    def _written_out(self, keys: Sequence[Scope], batch: Shape) -> Tensor:
        """The factors of keys that are alike, `(batch or 1, keys, ...)`."""
        x, *others = self._ends(keys, batch)
        if not others:
            return x[..., :0].sum(-1)
        found, repeats = distances(x, others[0], self._power), self._repeats[keys[0]]
        if self._weights is not None:
            return found * self._edge_weights(keys, batch).to(found.dtype)
        return found if repeats == 1 else repeats * found

    def _sorted(self, batch: Shape, keys: Sequence[Scope]) -> list[tuple[Scope, Tensor]]:
        found: dict[int, Tensor] = {}
        for positions in self._alike(keys):
            together = self._written_out([keys[position] for position in positions], batch)
            found.update(zip(positions, together.unbind(1) if len(positions) > 1 else [together.squeeze(1)]))
        return [(key, found[position]) for position, key in enumerate(keys)]

    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        if self._entries(batch) <= limits.work_entries or not self._is_forest():
            return super()._bind(batch, sizes, device)
        block_tree_cost = self._block_tree(find_blocks(len(sizes), tuple(self._keys())), batch, sizes, device, narrow=0)
        return block_tree_cost.block_costs()[0] if len(sizes) == 2 else block_tree_cost

    def _forest(self, axes: int) -> Forest | None:
        # Two clouds are a block of their own, which needs no matrix.
        return find_blocks(axes, tuple(self._keys())) if axes == 2 else super()._forest(axes)

    def _stacks(self, keys: Mapping[int, Scope], batch: Shape, device: torch.device, narrow: float) -> Iterable[Stack]:
        keeps_points = self._entries(batch) > limits.work_entries or (narrow > 0 and self._is_within(narrow))
        # A weight is a stretch of both clouds, unless it is 0 or negative.
        if keeps_points and self._weights is not None and not bool((self._weights > 0).all()):
            remedy = "Give every edge a positive weight, which needs no matrix, or use fewer points"
            check_limit("work_entries", self._entries(batch), "The distances would have {} entries", remedy)
            keeps_points = False
        blocks, edges = list(keys), list(keys.values())
        for positions in self._alike(edges):
            first = edges[positions[0]]
            for some in in_batches(positions, math.prod(batch) * self._sizes[first[0]] * self._sizes[first[1]]):
                own, members = [edges[position] for position in some], [blocks[position] for position in some]
                if keeps_points:
                    x, y = self._ends(own, batch)
                    if self._weights is not None or self._repeats[first] > 1:
                        weights = self._repeats[first] if self._weights is None else self._edge_weights(own, batch)
                        x, y = (weights ** (1 / self._power) * end.to(working_dtype(device)) for end in (x, y))
                    yield Stack(PointCloud(x.detach()[:, 0], y.detach()[:, 0], self._power), members, [x, y])
                else:
                    matrices = self._written_out(own, batch)
                    yield Stack(Dense(matrices.detach()[:, 0]), members, [matrices])

    def _is_within(self, ceiling: float) -> bool:
        """Whether the points have few dimensions and are finite, and no edge costs more than `ceiling`."""
        dim = self._piles[0].shape[-1]
        if dim > FEW_DIMENSIONS or self._metric != "euclidean":
            return False
        low, high = torch.cat([pile.detach().flatten() for pile in self._piles]).aminmax()
        return bool(self._heaviest() * ((high - low).square() * dim) ** (self._power / 2) <= ceiling)


def _index(rows: list[int], like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(rows, np.int64)).to(like.device)


def _clouds(points: Sequence[Any]) -> tuple[list[Tensor], tuple[int, ...]]:
    if not isinstance(points, (list, tuple)):
        raise TypeError(
            f"points must be a list of clouds, not {type(points).__name__}. Split a stacked tensor with unbind()."
        )
    if len(points) < 2:
        raise ValueError(f"points has {len(points)} clouds; expected at least 2.")
    named = {f"points[{k}]": cloud for k, cloud in enumerate(points)}
    device = common_device(named)
    clouds = [as_tensor(cloud, name, device) for name, cloud in named.items()]
    clouds = [cloud if cloud.dtype == torch.float32 else cloud.to(working_dtype(device)) for cloud in clouds]
    for name, cloud in zip(named, clouds):
        # Over a process group, a rank may hold none of the first cloud.
        if cloud.ndim < 2 or (cloud.shape[-2] == 0 and name != "points[0]"):
            raise ValueError(
                f"{name} has shape {tuple(cloud.shape)}; expected (*batch, points, dim) with at least one point. "
                "For points on a line, use x[:, None]."
            )
        if cloud.shape[-1] != clouds[0].shape[-1]:
            raise ValueError(f"{name} has dimension {cloud.shape[-1]}, but points[0] has {clouds[0].shape[-1]}.")
    return clouds, broadcast_batch({name: cloud.shape[:-2] for name, cloud in zip(named, clouds)})

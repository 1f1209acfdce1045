"""`pairwise_cost`: distances between point clouds, summed over the edges of a graph."""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.checks import positive_number
from .._base.limits import check_limit
from .._base.opaque import uncompiled
from .._base.tensors import as_tensor, broadcast_batch, common_device, floating_dtype, result_dtype, working_dtype
from .distances import distances
from .factored import FactoredCost

_GRAPHS = ("complete", "chain", "cycle", "star")


@uncompiled
def pairwise_cost(
    points: Sequence[Any], graph: str | Iterable[tuple[int, int]] = "complete", power: float = 2
) -> FactoredCost:
    """The cost `Σ_{(a, b) in graph} ‖x_a − x_b‖₂**power` over one point from each cloud.

    Args:
        points: `d >= 2` clouds `(*batch, n_k, dim)`. Gradients reach them, and are 0 where two points coincide.
        graph: ``"complete"``, ``"chain"``, ``"cycle"``, ``"star"`` (centre 0) or a list of edges. An edge listed twice
            counts twice; a cycle of two clouds has one edge.
        power: A positive exponent.

    Example:
        >>> import torch, torch_tot as tot
        >>> x = torch.tensor([[0.0, 0.0], [3.0, 4.0]])
        >>> tot.pairwise_cost([x, x], power=1).dense()
        tensor([[0., 5.],
                [5., 0.]])
    """
    clouds, batch = _clouds(points)
    edges = _edges(graph, len(clouds))
    power = positive_number(power, "power")
    entries = math.prod(batch) * sum(clouds[a].shape[-2] * clouds[b].shape[-2] for a, b in edges)
    check_limit("work_entries", entries, "The distances would have {} entries", "Use fewer points or edges")
    factors: dict[tuple[int, ...], Tensor] = {}
    terms = _edge_distances(clouds, edges, power)
    for edge in edges:
        factors[edge] = factors[edge] + terms[edge] if edge in factors else terms[edge]
    for axis in set(range(len(clouds))).difference(*edges):
        factors[axis,] = clouds[axis][..., :0].sum(-1)
    cost = FactoredCost(factors)
    # The distances are in working precision, but results take the dtype of the points.
    dtypes = [dtype for cloud in points if (dtype := floating_dtype(cloud)) is not None]
    cost._dtype = result_dtype(dtypes) if dtypes else None
    return cost


def _edge_distances(
    clouds: Sequence[Tensor], edges: Sequence[tuple[int, int]], power: float
) -> dict[tuple[int, int], Tensor]:
    """Edges between clouds of the same shapes are computed together, since small ones spend their time on dispatch."""
    groups: dict[tuple[torch.Size, torch.Size], list[tuple[int, int]]] = {}
    for a, b in dict.fromkeys(edges):
        groups.setdefault((clouds[a].shape, clouds[b].shape), []).append((a, b))
    found: dict[tuple[int, int], Tensor] = {}
    for group in groups.values():
        x, y = (torch.stack([clouds[end] for end in ends], -3) for ends in zip(*group))
        together = distances(x, y, power)
        found.update(zip(group, together.unbind(-3) if len(group) > 1 else [together.squeeze(-3)]))
    return found


def _clouds(points: Sequence[Any]) -> tuple[list[Tensor], tuple[int, ...]]:
    if not isinstance(points, list | tuple):
        raise TypeError(
            f"points must be a list of clouds, not {type(points).__name__}. Split a stacked tensor with unbind()."
        )
    if len(points) < 2:
        raise ValueError(f"points has {len(points)} clouds; expected at least 2.")
    named = {f"points[{k}]": cloud for k, cloud in enumerate(points)}
    device = common_device(named)
    clouds = [as_tensor(cloud, name, device).to(working_dtype(device)) for name, cloud in named.items()]
    for name, cloud in zip(named, clouds):
        if cloud.ndim < 2 or cloud.shape[-2] == 0:
            raise ValueError(
                f"{name} has shape {tuple(cloud.shape)}; expected (*batch, points, dim) with at least one point. "
                "For points on a line, use x[:, None]."
            )
        if cloud.shape[-1] != clouds[0].shape[-1]:
            raise ValueError(f"{name} has dimension {cloud.shape[-1]}, but points[0] has {clouds[0].shape[-1]}.")
    return clouds, broadcast_batch({name: cloud.shape[:-2] for name, cloud in zip(named, clouds)})


def _edges(graph: str | Iterable[tuple[int, int]], count: int) -> list[tuple[int, int]]:
    if isinstance(graph, str):
        chain = list(itertools.pairwise(range(count)))
        if graph == "complete":
            return list(itertools.combinations(range(count), 2))
        if graph == "star":
            return [(0, leaf) for leaf in range(1, count)]
        if graph in ("chain", "cycle"):
            return [*chain, (0, count - 1)] if graph == "cycle" and count > 2 else chain
        raise ValueError(f"graph is {graph!r}; expected one of {', '.join(map(repr, _GRAPHS))}, or a list of edges.")
    try:
        edges = [(operator.index(a), operator.index(b)) for a, b in graph]
    except (TypeError, ValueError):
        raise TypeError(f"graph must be a name or a list of pairs such as [(0, 1), (1, 2)], not {graph!r}.") from None
    if not edges:
        raise ValueError("graph has no edges; expected at least one, such as [(0, 1)].")
    for a, b in edges:
        if a == b or not (0 <= a < count and 0 <= b < count):
            raise ValueError(f"graph has the edge {(a, b)}; expected two different clouds from 0 to {count - 1}.")
    return edges

"""The `graph` of `pairwise_cost`: its edges, and their weights."""

import itertools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.checks import real_number
from .._base.tensors import Shape, as_tensor, broadcast_batch, common_device, working_dtype
from .._contraction.tree import Scope

_GRAPHS = ("complete", "chain", "cycle", "star")


def read_edges(graph: str | Iterable[tuple[int, int]], count: int) -> list[tuple[int, int]]:
    """The edges between `count` clouds, in the order given."""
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


def read_weights(graph: Mapping[Any, Any], edges: Sequence[Scope], cloud: Tensor, batch: Shape) -> dict[Scope, Tensor]:
    """The weight of each of the graph's `edges`, under its ends in increasing order. `(a, b)` and `(b, a)` add up."""
    named = {f"graph[{edge}]": weight for edge, weight in zip(edges, graph.values())}
    # A number that is held in a tensor may stay on the CPU, as it may for PyTorch's own operations.
    common_device({"points": cloud, **{name: w for name, w in named.items() if isinstance(w, Tensor) and w.ndim}})
    dtype, shapes = working_dtype(cloud.device), {"points": batch}
    found: dict[Scope, Tensor] = {}
    for edge, (name, given) in zip(edges, named.items()):
        if isinstance(given, Tensor):
            weight = as_tensor(given, name).to(cloud.device, dtype)
        else:
            weight = torch.ones((), dtype=dtype, device=cloud.device) * real_number(given, name)
        ends, shapes[name] = (min(edge), max(edge)), tuple(weight.shape)
        broadcast_batch(shapes)
        found[ends] = found[ends] + weight if ends in found else weight
    return found

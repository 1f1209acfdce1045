"""`FactoredCost`: a sum of small tensors, each over a few axes."""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._base.limits import check_limit
from .._base.tensors import (
    Shape,
    as_tensor,
    broadcast_batch,
    common_device,
    flatten_batch,
    floating_dtype,
    result_dtype,
    working_dtype,
)
from .._contraction.messages import spread_over
from .._contraction.tree import Scope, plan_blocks
from .._problem.cost import Cost, Structured
from .network import Network


class FactoredCost(Structured):
    """The cost `C(i_0, ..., i_{d-1}) = Σ factors`, solved exactly without building it.

    A sweep takes `O(d·n²)` on a tree of two-way factors, `O(d·n³)` on a cycle and `O(n^d)` on a complete graph.

    Args:
        factors: Maps a tuple of distinct axes to a tensor `(*batch, n_a, n_b, ...)` whose last axes are those, in that
            order. Batch axes broadcast, `+inf` forbids, and gradients reach every factor.

    Example:
        >>> import torch, torch_tot as tot
        >>> swap = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> chain = tot.FactoredCost({(k, k + 1): swap for k in range(49)})
        >>> tot.solve(chain, [None] * 50, eps=1.0).transport_cost
        tensor(13.1781)
    """

    def __init__(self, factors: Mapping[tuple[int, ...], Any]) -> None:
        if not isinstance(factors, Mapping):
            raise TypeError(f"factors must be a dict such as {{(0, 1): matrix}}, not {type(factors).__name__}.")
        if not factors:
            raise ValueError("factors is empty; expected at least one, such as {(0, 1): matrix}.")
        device = common_device({f"factors[{key}]": value for key, value in factors.items()})
        self._factors = {_axes(key): as_tensor(value, f"factors[{key}]", device) for key, value in factors.items()}
        self._placed = any(isinstance(value, Tensor) for value in factors.values())
        dtypes = [dtype for value in factors.values() if (dtype := floating_dtype(value)) is not None]
        self._dtype = result_dtype(dtypes) if dtypes else None
        self._sizes: dict[int, int] = {}
        for key, factor in self._factors.items():
            if factor.ndim < len(key):
                raise ValueError(f"factors[{key}] has shape {tuple(factor.shape)}, but its key names {len(key)} axes.")
            for axis, size in zip(key, factor.shape[-len(key) :]):
                if self._sizes.setdefault(axis, size) != size:
                    raise ValueError(
                        f"factors[{key}] gives axis {axis} {size} bins, but another gives it {self._sizes[axis]}."
                    )
        self._batch = broadcast_batch({f"factors[{k}]": f.shape[: -len(k)] for k, f in self._factors.items()})

    def __repr__(self) -> str:
        return f"FactoredCost({len(self._factors)} factors over {max(self._sizes) + 1} axes, batch={self._batch})"

    def dense(self) -> Tensor:
        """The whole tensor, `(*batch, n_0, ..., n_{d-1})`. An axis that no factor names has size 1."""
        sizes = [self._sizes.get(axis, 1) for axis in range(max(self._sizes) + 1)]
        check_limit(
            "dense_entries",
            math.prod((*self._batch, *sizes)),
            "The dense cost would have {} entries",
            "Pass the FactoredCost itself to solve",
        )
        dtype = result_dtype([self._dtype])
        terms = [spread_over(factor.to(dtype), scope, range(len(sizes))) for scope, factor in self._sorted(self._batch)]
        return reduce(torch.add, terms).reshape(*self._batch, *sizes)

    def _sorted(self, batch: Shape) -> list[tuple[Scope, Tensor]]:
        """The factors on a flat batch, with their axes in increasing order."""
        found = []
        for key, factor in self._factors.items():
            scope, flat = tuple(sorted(key)), flatten_batch(factor, batch, len(key), share=True)
            found.append((scope, flat if scope == key else flat.permute(0, *(1 + key.index(axis) for axis in scope))))
        return found

    def _source(self) -> tuple[torch.dtype | None, Tensor | None]:
        return self._dtype, next(iter(self._factors.values())) if self._placed else None

    def _shape(self, axes: int) -> tuple[Shape, Sequence[int | None]]:
        if max(self._sizes) >= axes:
            raise ValueError(f"cost has a factor on axis {max(self._sizes)}, but marginals has only {axes} entries.")
        return self._batch, [self._sizes.get(axis) for axis in range(axes)]

    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        dtype = working_dtype(device)
        factors = [(scope, factor.to(device, dtype)) for scope, factor in self._sorted(batch)]
        free = [axis for axis in range(len(sizes)) if axis not in self._sizes]
        factors += [((axis,), torch.zeros(1, sizes[axis], dtype=dtype, device=device)) for axis in free]
        homes, tree = plan_blocks(sizes, tuple(scope for scope, _ in factors))
        Network.check_size(tree, math.prod(batch))
        blocks: dict[Scope, Tensor] = {}
        keys: dict[Scope, list[str]] = {}
        for (scope, factor), home, key in zip(factors, homes, [*self._factors, *free]):
            term = factor if scope == home else spread_over(factor, scope, home)
            blocks[home] = blocks[home] + term if home in blocks else term
            keys.setdefault(home, []).append(str(key))
        return Network(tree, list(blocks.values()), [f"cost's factor {' or '.join(named)}" for named in keys.values()])


def _axes(key: Any) -> tuple[int, ...]:
    try:
        axes = tuple(map(operator.index, key))
    except TypeError:
        raise TypeError(f"factors has the key {key!r}; expected a tuple of axes, such as (0, 1) or (2,).") from None
    if not axes or min(axes) < 0 or len(set(axes)) < len(axes):
        raise ValueError(f"factors has the key {key!r}; expected one or more distinct axes, counted from 0.")
    return axes

"""`FactoredCost`: a sum of small tensors, each over a few axes."""

import copy
import math
import operator
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.aliases import ArrayLike
from .._base.limits import check_limit
from .._base.tensors import (
    Shape,
    as_tensor,
    broadcast_batch,
    common_device,
    flatten_batch,
    floating_dtype,
    is_large_view,
    pack,
    padded,
    result_dtype,
    slices,
    working_dtype,
)
from .._contraction.forest import Forest, find_blocks
from .._contraction.messages import spread_over
from .._contraction.total import broadcast_sum
from .._contraction.tree import Scope, plan_blocks
from .._problem.cost import Cost, CostOperands, Structured
from .block_tree import BlockTreeCost, Stack
from .clouds import STORED_ENTRIES
from .dense import Dense
from .factor_graph import FactorGraph

# A factor of at most this many entries, over the whole batch, is copied for each item that shares it, to be stacked.
_SMALL_COPY = 2**14


class FactoredCost(Structured, kind="factored"):
    """The cost `C(i_0, ..., i_{d-1}) = Σ factors`, solved exactly without building it.

    A sweep takes `O(d·n²)` on a tree of two-way factors, `O(d·n³)` on a cycle and `O(n^d)` on a complete graph.
    Without `rho`, the problem splits at every axis that disconnects the factors, so a tree is a batch of its edges.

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

    def __init__(self, factors: Mapping[tuple[int, ...], ArrayLike]) -> None:
        if not isinstance(factors, Mapping):
            raise TypeError(f"factors must be a dict such as {{(0, 1): matrix}}, not {type(factors).__name__}.")
        if not factors:
            raise ValueError("factors is empty; expected at least one, such as {(0, 1): matrix}.")
        device = common_device({f"factors[{key}]": value for key, value in factors.items()})
        self._factors = {_axes(key): as_tensor(value, f"factors[{key}]", device) for key, value in factors.items()}
        self._placed = any(isinstance(value, Tensor) for value in factors.values())
        dtypes = [dtype for dtype in map(floating_dtype, factors.values()) if dtype is not None]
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
        return f"FactoredCost({len(self._keys())} factors over {max(self._sizes) + 1} axes, batch={self._batch})"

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
        factors = self._sorted(self._batch, self._keys())
        terms = [spread_over(factor.to(dtype), scope, range(len(sizes))) for scope, factor in factors]
        return broadcast_sum(terms).reshape(*self._batch, *sizes)

    def _keys(self) -> list[Scope]:
        return list(self._factors)

    def _sorted(self, batch: Shape, keys: Sequence[Scope]) -> list[tuple[Scope, Tensor]]:
        """Some factors on a flat batch, with their axes in increasing order."""
        found = []
        for key, factor in ((key, self._factors[key]) for key in keys):
            scope, flat = tuple(sorted(key)), flatten_batch(factor, batch, len(key), share=True)
            found.append((scope, flat if scope == key else flat.permute(0, *(1 + key.index(axis) for axis in scope))))
        return found

    def _with_rows(self, rows: int) -> tuple["FactoredCost", dict[str, Tensor]]:
        other = copy.copy(self)
        own = {key: padded(f, key.index(0) - len(key), rows, 1) for key, f in self._factors.items() if 0 in key}
        other._factors, other._sizes = self._factors | own, self._sizes | ({0: rows} if own else {})
        return other, {f"factors[{key}]": factor for key, factor in self._factors.items() if key not in own}

    def _operands(self) -> CostOperands:
        """Factors of one shape are stacked into a pile, since small ones cost mostly dispatch. Each is there once."""
        piles: list[list[Tensor]] = []
        ranks: list[int] = []
        places: dict[tuple[Tensor, int], tuple[int, int]] = {}
        for key, factor in self._factors.items():
            if (factor, len(key)) not in places:
                alike = [k for k, pile in enumerate(piles) if ranks[k] == len(key) and _may_stack(pile, factor)]
                if not alike:
                    piles, ranks, alike = [*piles, []], [*ranks, len(key)], [len(piles)]
                places[factor, len(key)] = alike[-1], len(piles[alike[-1]])
                piles[alike[-1]].append(factor)
        # A lone float64 factor may be as large as a dense cost, and like one it is not copied.
        exposed = [k for k, pile in enumerate(piles) if len(pile) == 1 and not _is_copied(pile[0])]
        tensors = [
            pile[0].unsqueeze(-1 - rank) if k in exposed else torch.stack(pile, -1 - rank)
            for k, (pile, rank) in enumerate(zip(piles, ranks))
        ]
        homes = tuple([places[factor, len(key)] for key, factor in self._factors.items()])
        geometry = {"kind": "factored", "scopes": tuple(self._factors), "places": homes}
        return CostOperands(geometry, tensors, [rank + 1 for rank in ranks], exposed=exposed)

    @classmethod
    def _rebuilt(cls, tensors: tuple[Tensor, ...], /, **geometry: Any) -> "FactoredCost":
        rows = [pile.unbind(1) if pile.shape[1] > 1 else [pile.squeeze(1)] for pile in tensors]
        return cls({key: rows[pile][row] for key, (pile, row) in zip(geometry["scopes"], geometry["places"])})

    def _source(self) -> tuple[torch.dtype | None, Tensor | None]:
        return self._dtype, next(iter(self._factors.values())) if self._placed else None

    def _shape(self, axes: int) -> tuple[Shape, Sequence[int | None]]:
        if max(self._sizes) >= axes:
            raise ValueError(f"cost has a factor on axis {max(self._sizes)}, but marginals has only {axes} entries.")
        return self._batch, [self._sizes.get(axis) for axis in range(axes)]

    def _bind(self, batch: Shape, sizes: Shape, device: torch.device) -> Cost:
        return self._network(self._keys(), range(len(sizes)), batch, sizes, device)

    def _network(
        self, keys: Sequence[Scope], axes: Sequence[int], batch: Shape, sizes: Shape, device: torch.device
    ) -> FactorGraph:
        """The sum of some factors, over these of the problem's axes."""
        dtype, rank = working_dtype(device), {axis: position for position, axis in enumerate(axes)}
        free = [axis for axis in axes if axis not in self._sizes]
        scopes = tuple(tuple(sorted(rank[axis] for axis in key)) for key in (*keys, *zip(free)))
        homes, tree = plan_blocks(tuple(sizes[axis] for axis in axes), scopes)
        FactorGraph.check_size(tree, math.prod(batch))
        factors = [factor.to(device, dtype) for _, factor in self._sorted(batch, keys)]
        factors += [torch.zeros(1, sizes[axis], dtype=dtype, device=device) for axis in free]
        blocks: dict[Scope, Tensor] = {}
        names: dict[Scope, list[str]] = {}
        for scope, factor, home, key in zip(scopes, factors, homes, [*keys, *free]):
            term = factor if scope == home else spread_over(factor, scope, home)
            blocks[home] = blocks[home] + term if home in blocks else term
            names.setdefault(home, []).append(str(key))
        return FactorGraph(
            tree, list(blocks.values()), [f"cost's factor {' or '.join(named)}" for named in names.values()]
        )

    def _forest(self, axes: int) -> Forest | None:
        """The blocks that the factors split into; `None` if there is nothing to split."""
        forest = find_blocks(axes, tuple(self._keys()))
        return forest if forest.blocks and len(forest.blocks[0].axes) < axes else None

    def _block_tree(
        self, forest: Forest, batch: Shape, sizes: Shape, device: torch.device, narrow: float
    ) -> BlockTreeCost:
        """The factors over several axes. Distances up to `narrow` need not be written out."""
        keys, alone, stacks = self._keys(), {}, []
        for index, block in enumerate(forest.blocks):
            if len(block.factors) == 1:
                alone[index] = keys[block.factors[0]]
            else:
                network = self._network([keys[factor] for factor in block.factors], block.axes, batch, sizes, device)
                stacks.append(Stack(network, [index], [tensor[:, None] for tensor in network.tensors]))
        return BlockTreeCost(sizes, forest, [*self._stacks(alone, batch, device, narrow), *stacks])

    def _stacks(self, keys: Mapping[int, Scope], batch: Shape, device: torch.device, narrow: float) -> Iterable[Stack]:
        """The blocks that are one factor each, which has the key given for it."""
        # The same tensor on several edges, in the same order, is one source.
        sources = {block: (id(self._factors[key]), *map(sorted(key).index, key)) for block, key in keys.items()}
        count, uses = math.prod(batch), Counter(sources.values())
        factors = {block: factor for block, (_, factor) in zip(keys, self._sorted(batch, list(keys.values())))}
        kinds: dict[Hashable, list[int]] = {}
        for block, factor in factors.items():
            is_large = count * math.prod(factor.shape[1:]) > _SMALL_COPY
            stays_shared = is_large and len(factor) == 1 and (count > 1 or uses[sources[block]] > 1)
            kinds.setdefault(sources[block] if stays_shared else (factor.shape, factor.dtype), []).append(block)
        for blocks in kinds.values():
            first = factors[blocks[0]]
            dtype = first.dtype if first.dtype in (torch.float32, working_dtype(device)) else working_dtype(device)
            is_shared = len(first) == 1 and len({sources[block] for block in blocks}) == 1
            for some in in_batches(blocks, count * math.prod(first.shape[1:])):
                own = [factors[block].to(device, dtype) for block in (some[:1] if is_shared else some)]
                yield Stack(Dense(own[0]), some, [own[0][:, None] if len(own) == 1 else torch.stack(own, 1)])

    def _on_single_axes(self, batch: Shape, like: Tensor) -> Tensor | None:
        """The factors over one axis, packed `like` the weights; `None` if there are none."""
        found = {scope[0]: factor for scope, factor in self._sorted(batch, [k for k in self._keys() if len(k) == 1])}
        if not found:
            return None
        nothing = torch.zeros(like.shape[-1], dtype=like.dtype, device=like.device)
        vectors = [found.get(axis, nothing).to(like.device, like.dtype) for axis in range(like.shape[1])]
        packed = pack([vector.expand(len(like), -1) for vector in vectors])
        return torch.nn.functional.pad(packed, (0, like.shape[-1] - packed.shape[-1]))


def _may_stack(pile: Sequence[Tensor], factor: Tensor) -> bool:
    # The ranks go first, since comparing a batch size with a number of bins would tie a compiled graph to the answer.
    is_alike = pile[0].ndim == factor.ndim and pile[0].shape == factor.shape and pile[0].dtype == factor.dtype
    return is_alike and not is_large_view(pile[0]) and not is_large_view(factor)


def _is_copied(factor: Tensor) -> bool:
    cannot_be_saved = not torch.compiler.is_compiling() and factor.is_inference()
    return (factor.dtype != torch.float64 or cannot_be_saved) and not is_large_view(factor)


def in_batches(blocks: Sequence[int], entries: int) -> list[Sequence[int]]:
    """Runs of blocks of so many entries each, few enough to be written out together."""
    return [blocks[part] for part in slices(len(blocks), STORED_ENTRIES // entries)]


def _axes(key: Any) -> tuple[int, ...]:
    try:
        axes = tuple(map(operator.index, key))
    except TypeError:
        raise TypeError(f"factors has the key {key!r}; expected a tuple of axes, such as (0, 1) or (2,).") from None
    if not axes or min(axes) < 0 or len(set(axes)) < len(axes):
        raise ValueError(f"factors has the key {key!r}; expected one or more distinct axes, counted from 0.")
    return axes

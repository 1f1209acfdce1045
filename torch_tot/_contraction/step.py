"""One contraction of two tensors over named variables, compiled to an elementwise product or a matrix product."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from torch import Tensor

from .._base.tensors import Shape
from .tree import Scope, Tree


@dataclass(frozen=True)
class Layout:
    """A reshape, a permutation and a reshape of a batch of tensors. `None` skips a step, since each call costs."""

    split: Shape | None = None
    order: Shape | None = None
    shape: Shape | None = None

    def __call__(self, tensor: Tensor) -> Tensor:
        if self.split is not None:
            tensor = tensor.reshape(self.split)
        if self.order is not None:
            tensor = tensor.permute(self.order)
        return tensor if self.shape is None else tensor.reshape(self.shape)


@dataclass(frozen=True)
class Step:
    """The layouts of the operands, after swapping them if `swap`, and of a matrix product's result.

    Attributes:
        result: `None` for an elementwise product, which sums nothing.
        inner: Whether both matrices are single vectors, for which a product and a sum are faster.
    """

    swap: bool
    left: Layout
    right: Layout
    result: Layout | None
    inner: bool = False

    def multiply(self, first: Tensor, second: Tensor) -> Tensor:
        """The contraction on plain numbers."""
        left, right = (self.left(second), self.right(first)) if self.swap else (self.left(first), self.right(second))
        if self.result is None:
            return left * right
        if self.inner:
            return self.result((left * right.mT).sum(-1))
        return self.result(left @ (right[0] if right.ndim == 3 and right.shape[0] == 1 else right))


@lru_cache(maxsize=2**14)
def compile_step(tree: Tree, first: Scope, second: Scope, out: Scope) -> Step:
    """The step that multiplies tensors over `first` and `second`, and sums all variables but `out`."""

    def extents(scope: Sequence[int], over: Sequence[int]) -> Shape:
        return -1, *(tree.extents[variable] if variable in scope else 1 for variable in over)

    def order(source: Sequence[int], target: Sequence[int]) -> Shape | None:
        return None if list(source) == list(target) else (0, *(1 + source.index(variable) for variable in target))

    def matrices(scope: Scope, *groups: list[int]) -> Layout:
        shape = (-1, *map(tree.entries, groups))
        return Layout(
            None, order(scope, list(itertools.chain(*groups))), None if all(len(g) == 1 for g in groups) else shape
        )

    summed = [variable for variable in first if variable not in out]
    if not summed:
        left, right = (Layout(shape=None if scope == out else extents(scope, out)) for scope in (first, second))
        return Step(False, left, right, None)
    # The smaller operand goes on the left: row vectors times matrices is the fast way round.
    swap = tree.entries(first) > tree.entries(second)
    if swap:
        first, second = second, first
    common = [variable for variable in first if variable in second and variable in out]
    rows, columns = [v for v in first if v not in second], [v for v in second if v not in first]
    lead, made = [common] if common else [], common + rows + columns
    result = Layout(extents(made, made), order(made, out))
    inner = bool(common) and not rows and not columns
    return Step(swap, matrices(first, *lead, rows, summed), matrices(second, *lead, summed, columns), result, inner)

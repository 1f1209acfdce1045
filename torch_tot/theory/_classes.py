"""The classes of cost tensors in section 2.1. A tensor of `2l` axes is a matrix between `l`-tuples of bins."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.aliases import ArrayLike
from .._base.checks import positive_number
from .._base.recompute import recompute
from .._base.tensors import Shape, as_tensor, batch_item, flatten_batch, floating_dtype, working_dtype
from .._base.transforms import eager_only
from .._problem.cost import Structured

# Entries that should be equal may differ by this many spacings of their dtype, as sums taken in another order do.
_ROUNDINGS = 4


@eager_only
def is_distance_tensor(cost: ArrayLike | Structured, *, members: int | None = None, atol: float = 0.0) -> Tensor:
    """Whether the tensor is a metric between its first `l` indices and its last `l`: a bool tensor, `batch`.

    The triangle inequality takes `N³` steps for `N = n^l` tuples. Passing does not make the set distance a metric.

    Args:
        cost: A tensor `(*batch, n_1, ..., n_2l)`, or a structured cost within `tot.limits.dense_entries`.
        members: `l`. By default the tensor has no batch axes.
        atol: Entries within this of each other count as equal, as do those within the rounding of their dtype.

    Example:
        >>> import torch_tot as tot
        >>> [bool(tot.theory.is_distance_tensor(tot.Grid((3,), power=power))) for power in (1, 2)]
        [True, False]
    """
    return _test(lambda tensor: tensor.is_metric(tensor.same_tuple()), cost, members, atol)


@eager_only
def is_weakly_bisymmetric(cost: ArrayLike | Structured, *, members: int | None = None, atol: float = 0.0) -> Tensor:
    """Whether the tensor is unchanged by swapping its halves, and by one permutation of the axes of both halves.

    The arguments and the result are those of `is_distance_tensor`.

    Example:
        >>> import torch, torch_tot as tot
        >>> ground = 1 - torch.eye(3)
        >>> tot.theory.is_weakly_bisymmetric(tot.FactoredCost({(0, 2): ground, (1, 3): ground}))
        tensor(True)
    """
    return _test(lambda tensor: tensor.is_symmetric(together=True), cost, members, atol)


@eager_only
def is_bisymmetric(cost: ArrayLike | Structured, *, members: int | None = None, atol: float = 0.0) -> Tensor:
    """Whether the tensor is unchanged by swapping its halves, and by any permutation of the axes within either half.

    The arguments and the result are those of `is_distance_tensor`.

    Example:
        >>> import torch, torch_tot as tot
        >>> ground = 1 - torch.eye(3)
        >>> tot.theory.is_bisymmetric(tot.FactoredCost({(0, 2): ground, (1, 3): ground}))
        tensor(False)
    """
    return _test(lambda tensor: tensor.is_symmetric(together=False), cost, members, atol)


@eager_only
def is_bisymmetric_distance(cost: ArrayLike | Structured, *, members: int | None = None, atol: float = 0.0) -> Tensor:
    """Whether the tensor is bisymmetric and a metric between multisets of `l` bins.

    The arguments and the result are those of `is_distance_tensor`.

    Example:
        >>> import torch, torch_tot as tot
        >>> ground = 1 - torch.eye(3)
        >>> paired = tot.FactoredCost({(0, 2): ground, (1, 3): ground}).dense()
        >>> tot.theory.is_bisymmetric_distance(torch.minimum(paired, paired.transpose(2, 3)))
        tensor(True)
    """
    return _test(
        lambda tensor: tensor.is_symmetric(together=False) & tensor.is_metric(tensor.same_multiset()),
        cost,
        members,
        atol,
    )


class _Halves:
    """A flat batch of tensors whose two halves have the same shape. Entries are compared within a tolerance."""

    def __init__(self, tensor: Tensor, rtol: float, atol: float) -> None:
        self._tensor, self._rtol, self._atol = tensor, rtol, atol
        self._half = tuple(tensor.shape[1 : tensor.ndim // 2 + 1])
        self._matrix = tensor.reshape(len(tensor), math.prod(self._half), math.prod(self._half))

    def same_tuple(self) -> Tensor:
        return torch.eye(self._matrix.shape[1], dtype=torch.bool, device=self._tensor.device)

    def same_multiset(self) -> Tensor:
        flat = torch.arange(self._matrix.shape[1], device=self._tensor.device)
        ordered = torch.stack(torch.unravel_index(flat, self._half), 1).sort(1).values
        labels = ordered.unique(dim=0, return_inverse=True)[1]
        return labels[:, None] == labels

    def is_symmetric(self, *, together: bool) -> Tensor:
        """Swaps of neighbouring axes generate every permutation, and the swap of halves carries them to the second."""
        members, holds = len(self._half), self._equal(self._matrix, self._matrix.mT)
        if len(set(self._half)) > 1:
            return torch.zeros_like(holds)
        for axis in range(1, members):
            swapped = self._tensor.transpose(axis, axis + 1)
            holds &= self._equal(
                self._tensor, swapped.transpose(axis + members, axis + members + 1) if together else swapped
            )
        return holds

    def is_metric(self, same: Tensor) -> Tensor:
        """The axioms of a metric in which the tuples that are the `same` count as one point."""
        matrix = self._matrix
        definite = torch.where(same, matrix.abs() <= self._atol, (matrix > self._atol) & matrix.isfinite())
        shortest = matrix.clone()
        for middle in range(matrix.shape[1]):
            torch.minimum(shortest, matrix[:, :, middle, None] + matrix[:, None, middle], out=shortest)
        triangle = matrix <= shortest * (1 + self._rtol) + 2 * self._atol
        return (definite & (same | triangle)).flatten(1).all(1) & self._equal(matrix, matrix.mT)

    def _equal(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.isclose(first, second, self._rtol, self._atol).flatten(1).all(1)


def _test(condition: Callable[[_Halves], Tensor], cost: Any, members: Any, atol: Any) -> Tensor:
    atol = positive_number(atol, "atol", or_zero=True)
    cost = cost.dense() if isinstance(cost, Structured) else cost
    tensor = as_tensor(cost, "cost").detach()
    axes, dtype = _count_axes(tensor.shape, members), working_dtype(tensor.device)
    batch, rtol = tuple(tensor.shape[:-axes]), _ROUNDINGS * torch.finfo(floating_dtype(cost) or dtype).eps
    flat = flatten_batch(tensor.to(dtype), batch, axes)
    return recompute(partial(_decide, condition, batch, rtol, atol), flat)[0].reshape(batch)


def _count_axes(shape: Shape, members: Any) -> int:
    if members is not None and (isinstance(members, bool) or not isinstance(members, numbers.Integral)):
        raise TypeError(f"members must be an integer or None, not {members!r}.")
    if members is None and (len(shape) % 2 or not shape):
        raise ValueError(
            f"cost has {len(shape)} axes; expected two for each member of a set. If some are batch axes, pass members."
        )
    axes = len(shape) if members is None else 2 * int(members)
    if not 2 <= axes <= len(shape):
        raise ValueError(f"members is {members}; expected from 1 to half of the cost's {len(shape)} axes.")
    if 0 in shape[-axes:]:
        raise ValueError(f"cost has shape {tuple(shape)}; expected at least 1 bin on each axis.")
    return axes


def _decide(
    condition: Callable[[_Halves], Tensor], batch: Shape, rtol: float, atol: float, flat: Tensor
) -> list[Tensor]:
    unreadable, members = flat.isnan().flatten(1).any(1), flat.ndim // 2
    if unreadable.any():
        raise ValueError(f"cost has NaN{batch_item(int(unreadable.nonzero()[0]), batch)}; expected numbers.")
    if flat.shape[1 : members + 1] != flat.shape[members + 1 :]:
        return [torch.zeros_like(unreadable)]
    return [condition(_Halves(flat, rtol, atol))]

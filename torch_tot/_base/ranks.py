"""Sums over the ranks of a process group, differentiable, and arranged so that no rank waits for one that failed.

A tensor is either common to all ranks, with one value and one gradient everywhere, or a rank's own. `fork` and `join`
lead from one kind to the other, and each is the other's derivative.

Before they exchange a tensor, the ranks hold a roll call. A rank that has failed inside `together` answers the next
roll call with its error, which is then raised on all.
"""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

# An operator's arguments are text and tensors, so it finds its group here by a key.
_GROUPS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
# The kinds of error that keep their type on the other ranks.
_KEPT_ERRORS = TypeError, ValueError, RuntimeError
_IS_SHARED = "_torch_tot_raised_on_all_ranks"


class Ranks:
    """The ranks of a group. Every one of them must call each method, in the same order.

    Attributes:
        own: The number of this rank in the group, and `count` that of its ranks.
        key: What `Ranks.of` finds the group by, while the group lives.
    """

    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "group must be a torch.distributed process group that this rank belongs to, such as "
                f"torch.distributed.group.WORLD, not {group!r}."
            )
        self._group, self.own, self.count, self.key = group, group.rank(), group.size(), f"{id(group):x}"
        _GROUPS[self.key] = group

    @staticmethod
    def of(key: str) -> "Ranks":
        """Those whose `key` this is."""
        if key not in _GROUPS:
            raise RuntimeError("This problem was solved over a process group that no longer exists. Solve it again.")
        return Ranks(_GROUPS[key])

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error inside this block on any rank is raised on all."""
        try:
            yield
        except Exception as error:
            if not getattr(error, _IS_SHARED, False):
                self._highest([True, 0, 0, False])
                self.gathered((next((k for k in _KEPT_ERRORS if isinstance(error, k)), RuntimeError), str(error)))
                setattr(error, _IS_SHARED, True)
            raise
        self.roll_call()

    def roll_call(self, step: int = 0, *, agrees: bool = True) -> bool:
        """Make sure that no rank has failed and that all are at the same `step`. Returns whether each one `agrees`."""
        has_failed, last, first, objects = self._highest([False, step, -step, not agrees])
        if has_failed:
            rank, (kind, message) = next((k, found) for k, found in enumerate(self.gathered(None)) if found)
            _raise_on_all(kind(f"On rank {rank} of the group: {message}"))
        if last != -first:
            _raise_on_all(
                RuntimeError(
                    "The ranks of the group are out of step. All must make the same calls, read the same outputs and "
                    "run the same backward passes, in the same order and on the same kind of hardware."
                )
            )
        return not objects

    def gathered(self, value: Any) -> list[Any]:
        """A small Python value from each rank, without a roll call."""
        found: list[Any] = [None] * self.count
        dist.all_gather_object(found, value, self._group)
        return found

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks, without a roll call or a gradient."""
        return self._reduced(tensor, dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        """The maximum over the ranks, without a gradient. NaN may be lost."""
        self.roll_call(tensor.numel())
        return self._reduced(tensor, dist.ReduceOp.MAX)

    def join(self, own: Tensor) -> Tensor:
        """The sum over the ranks."""
        return _Join.apply(self, own)

    def fork(self, common: Tensor) -> Tensor:
        """A common tensor for this rank's own use. The gradients of all ranks' uses add up."""
        return _Fork.apply(self, common) if common.requires_grad else common

    def as_common(self, own: Tensor) -> Tensor:
        """A tensor that is known to be equal on all ranks. Each gets an equal share of its gradient."""
        return _AsCommon.apply(self, own) if own.requires_grad else own

    def _reduced(self, tensor: Tensor, operation: Any) -> Tensor:
        result = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(result, operation, self._group)
        return result

    def _highest(self, numbers: list[int]) -> list[int]:
        device = "cpu" if "gloo" in dist.get_backend_config(self._group) else torch.accelerator.current_accelerator()
        return self._reduced(torch.tensor(numbers, dtype=torch.int64, device=device), dist.ReduceOp.MAX).tolist()


def _raise_on_all(error: Exception) -> NoReturn:
    setattr(error, _IS_SHARED, True)
    raise error


class _Join(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ranks: Ranks, own: Tensor) -> Tensor:
        ctx.ranks = ranks
        ranks.roll_call(own.numel())
        return ranks.sum(own)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[None, Tensor]:
        return None, ctx.ranks.fork(grad_output)


class _Fork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ranks: Ranks, common: Tensor) -> Tensor:
        ctx.ranks = ranks
        return common.clone()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[None, Tensor]:
        return None, ctx.ranks.join(grad_output)


class _AsCommon(_Fork):
    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[None, Tensor]:
        return None, ctx.ranks.fork(grad_output) / ctx.ranks.count

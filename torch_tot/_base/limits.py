"""Every size past which the library refuses to work."""

from dataclasses import dataclass
from decimal import Decimal


@dataclass(slots=True)
class Limits:
    """Size limits, checked before the memory is taken. Raise one by assigning to it.

    Attributes:
        dense_entries: Entries, batch included, of a tensor built on request: `plan()`, `marginal()` or `dense()`.
        work_entries: Entries, batch included, of the largest intermediate tensor of a structured cost; and of one
            matrix at ``eps=0``.
        lp_entries: Entries of one general linear program: `is_scalable`, or ``eps=0`` on three or more marginals.
        permuted_members: Size of unordered sets under ``combine="max"`` or ``"none"``, which try every permutation.
        host_entries: Entries, batch included, of the costs up to which a call on another device is solved on the CPU.
            It refuses nothing, and 0 keeps every call on its device.

    Example:
        >>> import torch_tot as tot
        >>> tot.limits.permuted_members
        8
    """

    dense_entries: int = 2**27
    work_entries: int = 2**27
    lp_entries: int = 2**20
    permuted_members: int = 8
    # On a device, a small value and its gradient take 300 to 900 launches, or 3 to 9 ms at an assumed 10 µs each.
    # On one thread, the core needs about the larger figure for a matrix of this many entries.
    host_entries: int = 2**20


limits = Limits()


def check_limit(name: str, size: int, what: str, remedy: str) -> None:
    """Refuse a `size` past the limit called `name`. `what` has one slot, for the size."""
    limit = getattr(limits, name)
    if size > limit:
        count = f"{size:,}" if size < 10**15 else f"{Decimal(size):.2e}"
        raise ValueError(f"{what.format(count)}, past tot.limits.{name} = {limit:,}. {remedy}, or raise the limit.")

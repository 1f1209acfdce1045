"""What the core is told of a tree of contractions."""

from collections.abc import Mapping, Sequence
from typing import Protocol

Scope = tuple[int, ...]


class MessageTree(Protocol):
    """Nodes are the `axes` marginals, the factors, and then joins of three neighbours. `order` walks round the axes."""

    def __hash__(self) -> int:
        """Its tables are kept under it."""

    @property
    def extents(self) -> Sequence[int]:
        """The size of each axis."""

    @property
    def leaves(self) -> Sequence[Scope]:
        """The axes of each marginal and factor."""

    @property
    def neighbours(self) -> Mapping[int, Sequence[int]]:
        """The nodes next to each node."""

    @property
    def shared(self) -> Mapping[tuple[int, int], Scope]:
        """The axes of the message along each edge."""

    @property
    def order(self) -> Sequence[int]:
        """The axes as a walk round the tree meets them."""


def sweep_order(tree: MessageTree) -> list[int]:
    """From the axis that the tree joins first: a sweep passes the messages beside its first axis only once."""
    order = list(tree.order)
    first = order.index(min(order, key=lambda axis: tree.neighbours[axis][0]))
    return order[first:] + order[:first]

"""A flat batch of pairs of sets, and the solve of some problems between their members."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from torch import Tensor

from ..._base.arrays import ArrayOrTensor
from ..._base.tensors import Shape
from ..._problem.centering import Centred
from ..._problem.duals import Duals
from ..._problem.problem import Problem
from .. import solved
from ..selection import Settings
from ..solved import Solved
from .members import Members, Pairs
from .options import SetOptions
from .pair_costs import PairCosts


@dataclass(slots=True)
class Sets:
    """All that a set distance was given, checked.

    Attributes:
        prices: For each side `(items, size)`: what a member pays without a partner. There are none if all need one.
        pair_cost: `(items, l, m)`, or its diagonal `(items, l)` if the sets are ordered.
        batch: The user's batch shape, for the wording of messages alone.
    """

    members: Members
    costs: PairCosts
    prices: list[Tensor]
    pair_cost: Tensor | None
    definition: SetOptions
    settings: Settings
    batch: Shape

    def __len__(self) -> int:
        return len(self.members.first.rows)


class ProblemBuilder(Protocol):
    """Turns pairs of members, or of whole sets, into transport problems."""

    def as_given(self, pairs: Pairs) -> Problem:
        """With the cost as the user gave it."""

    def centred(self, pairs: Pairs) -> Centred:
        """Ready to solve."""


class SolvedPairs(NamedTuple):
    """Some problems between members, solved."""

    pairs: Pairs
    solved: Solved


def solve_pairs(settings: Settings, builder: ProblemBuilder, pairs: Pairs, duals: Duals | None = None) -> SolvedPairs:
    """Solve some pairs, unless their `duals` are known. Unrolling needs the iterations of one whole solve."""
    known, extends = None if settings.unrolls else duals, pairs.members.extends[pairs.rows]
    return SolvedPairs(
        pairs, solved.solve(settings, builder.centred(pairs), pairs.describe, extends=extends, duals=known)
    )


def restore_pairs(settings: Settings, builder: ProblemBuilder, pairs: Pairs, state: ArrayOrTensor) -> SolvedPairs:
    """What `solve_pairs` returned, from its state."""
    as_given, centred = partial(builder.as_given, pairs), partial(builder.centred, pairs)
    return SolvedPairs(pairs, solved.restore(settings, state, pairs.describe, as_given=as_given, centred=centred))

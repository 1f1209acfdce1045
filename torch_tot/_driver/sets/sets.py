"""A flat batch of pairs of sets, and the solve of some problems between their members."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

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


@dataclass(frozen=True)
class Sets:
    """All that a set distance was given, checked.

    Attributes:
        pair_cost: `(items, l, m)`, or its diagonal `(items, l)` if the sets are ordered.
        batch: The user's batch shape, for the wording of messages alone.
    """

    first: Members
    second: Members
    costs: PairCosts
    pair_cost: Tensor | None
    definition: SetOptions
    settings: Settings
    batch: Shape

    def __len__(self) -> int:
        return len(self.first.rows)

    @cached_property
    def both(self) -> Members:
        """The members of two sides on the same bins, to solve as one batch. Only their own attributes are joined."""
        first, second = self.first, self.second
        return replace(
            first,
            weights=torch.cat([first.weights, second.weights]),
            slots=np.concatenate([first.slots, second.slots]),
            setting_index=np.concatenate([first.setting_index, second.setting_index]),
            extends=np.concatenate([first.extends, second.extends]),
            sides=(first, second),
        )


class Poser(Protocol):
    """Turns pairs of members, or of rows of members, into transport problems."""

    def as_given(self, pairs: Pairs) -> Problem:
        """With the cost as the user gave it."""

    def centred(self, pairs: Pairs) -> Centred:
        """Ready to solve."""


class SolvedPairs(NamedTuple):
    """Some problems between members, solved."""

    pairs: Pairs
    solved: Solved


def solve_pairs(settings: Settings, poser: Poser, pairs: Pairs, duals: Duals | None = None) -> SolvedPairs:
    """Solve some pairs, unless their `duals` are known. Unrolling needs the iterations of one whole solve."""
    known = None if settings.unrolls else duals
    found = solved.solve(settings, poser.centred(pairs), pairs.describe, extends=pairs.extends(), duals=known)
    return SolvedPairs(pairs, found)


def restore_pairs(settings: Settings, poser: Poser, pairs: Pairs, state: Tensor) -> SolvedPairs:
    """What `solve_pairs` returned, from its state."""
    as_given, centred = partial(poser.as_given, pairs), partial(poser.centred, pairs)
    return SolvedPairs(pairs, solved.restore(settings, state, pairs.describe, as_given=as_given, centred=centred))

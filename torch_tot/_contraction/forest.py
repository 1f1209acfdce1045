"""Cutting a network of factors at every axis whose removal disconnects it. The blocks that are left form a forest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from .tree import Scope


class Block(NamedTuple):
    """Some `factors` that no single axis separates. They hang from the `upper` one of their `axes`."""

    factors: tuple[int, ...]
    axes: Scope
    upper: int

    @property
    def lower(self) -> list[int]:
        """The axes that hang from this block."""
        return [axis for axis in self.axes if axis != self.upper]


@dataclass(frozen=True, eq=False)
class Forest:
    """Each block comes after the one above it. `root_of` has the top of each axis's tree."""

    blocks: tuple[Block, ...]
    root_of: tuple[int, ...]

    @cached_property
    def roots(self) -> list[int]:
        """The top of each tree. An axis in no block is a tree of its own."""
        return sorted(set(self.root_of))

    @cached_property
    def touching(self) -> list[list[int]]:
        """The blocks of each axis."""
        found: list[list[int]] = [[] for _ in self.root_of]
        for index, block in enumerate(self.blocks):
            for axis in block.axes:
                found[axis].append(index)
        return found

    @cached_property
    def reaches(self) -> list[int]:
        """For each block, how many axes lie below it."""
        below = self._count_below(range(len(self.root_of)))
        return [sum(below[axis] for axis in block.lower) for block in self.blocks]

    def spanning(self, axes: Sequence[int]) -> dict[int, Scope]:
        """The blocks on the paths between these axes, each with those of its own that the paths pass."""
        below, found = self._count_below(axes), {}
        for index, block in enumerate(self.blocks):
            passed = [axis for axis in block.lower if below[axis]]
            if sum(below[axis] for axis in passed) < below[self.root_of[block.upper]]:
                passed.append(block.upper)
            if len(passed) > 1:
                found[index] = tuple(sorted(passed))
        return found

    def _count_below(self, axes: Sequence[int]) -> Counter[int]:
        """For each axis, how many of these are it or lie below it."""
        below = Counter(axes)
        for block in reversed(self.blocks):
            below[block.upper] += sum(below[axis] for axis in block.lower)
        return below


@lru_cache(maxsize=256)
def find_blocks(axes: int, scopes: tuple[Scope, ...]) -> Forest:
    """The blocks of the factors over several axes. A factor over one axis is in none."""
    factors_of: list[list[int]] = [[] for _ in range(axes)]
    for factor, scope in enumerate(scopes):
        for axis in scope if len(scope) > 1 else ():
            factors_of[axis].append(factor)
    # A breadth-first walk reaches each factor from an axis, and each axis but a root from a factor.
    upper_axis: dict[int, int] = {}
    upper_factor: dict[int, int] = {}
    depth: dict[int, int] = {}
    root_of: dict[int, int] = {}
    leader = list(range(len(scopes)))

    def lead(factor: int) -> int:
        while leader[factor] != factor:
            leader[factor] = leader[leader[factor]]
            factor = leader[factor]
        return factor

    def close_cycle(factor: int, first: int, second: int) -> None:
        while first != second:
            first, second = (first, second) if depth[first] >= depth[second] else (second, first)
            leader[lead(upper_factor[first])] = lead(factor)
            first = upper_axis[upper_factor[first]]

    for root in range(axes):
        if root in depth:
            continue
        depth[root], walk = 0, [root]
        for axis in walk:
            root_of[axis] = root
            for factor in [factor for factor in factors_of[axis] if factor not in upper_axis]:
                upper_axis[factor] = axis
                for other in scopes[factor]:
                    if other in depth:
                        close_cycle(factor, axis, other)
                    else:
                        upper_factor[other], depth[other] = factor, depth[axis] + 1
                        walk.append(other)
    members: dict[int, list[int]] = {}
    for factor in upper_axis:
        members.setdefault(lead(factor), []).append(factor)
    blocks = [
        Block(
            tuple(sorted(own)), tuple(sorted({axis for factor in own for axis in scopes[factor]})), upper_axis[own[0]]
        )
        for own in members.values()
    ]
    return Forest(tuple(blocks), tuple(root_of[axis] for axis in range(axes)))

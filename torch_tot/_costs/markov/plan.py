"""A plan over a forest of blocks. Given the bin of an axis, the blocks that meet there are independent."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..._base.logspace import is_zero
from ..._base.tensors import Shape, per_item, slices
from ..._contraction.forest import Forest, find_blocks
from ..._problem.plan import STEEPEST_SUM
from ..._problem.reweighting import STEEPEST
from .draws import TILE, draw
from .transitions import Means, Peaks, Transition


def one_block(axes: int) -> Forest:
    """The forest of a plan that does not split."""
    return find_blocks(axes, (tuple(range(axes)),))


class _Step(NamedTuple):
    block: int
    source: int
    target: int


class MarkovPlan(ABC):
    """Reads the marginal on two axes `a` and `b` through the blocks between them, one transition at a time.

    Attributes:
        probes: For each axis whose empty bins need a one-sided derivative, the plan through those bins alone. `Plan`
            explains them.
        mass: `(batch,)`: a factor on the whole plan, if it has one.
        has_zero_mass: `(batch,)`: where that factor is exactly 0, and has not only underflowed.
    """

    def __init__(self, forest: Forest, sizes: Shape) -> None:
        self.forest, self.sizes = forest, sizes
        self.probes: Mapping[int, MarkovPlan] = {}
        self.mass: Tensor | None = None
        self.has_zero_mass: Tensor | None = None

    @abstractmethod
    def log_marginal(self, axis: int) -> Tensor:
        """The logarithm of the mass of each bin."""

    @abstractmethod
    def transition(self, block: int, source: int, target: int) -> Transition:
        """The marginal on two axes of a block, without the factor that `log_factors` gives each row."""

    @abstractmethod
    def log_factors(self, block: int, source: int) -> Tensor:
        """The logarithm of what the rows of the block's transitions from `source` lack."""

    @abstractmethod
    def draw_block(self, block: int, bins: Tensor, uniforms: Tensor) -> dict[int, Tensor]:
        """The bins of the block's lower axes, given those of its upper one. Each may use its column of `uniforms`."""

    def scaled(self, mass: Tensor, has_zero_mass: Tensor) -> Self:
        """Multiply the plan by `mass`."""
        self.mass, self.has_zero_mass = mass, has_zero_mass
        return self

    def apply(self, a: int, b: int, values: Tensor) -> Tensor:
        """The marginal times `values` `(batch, n_b, k)`."""
        logs, means = self._means(a, b, values)
        found = logs.exp()[..., None] * means
        for probe in self.probes.values():
            extra = probe._means(a, b, values.detach())
            found = found + _zero_with_slope(extra, extra.log_masses.clamp(max=STEEPEST_SUM), around=0.0)
        return found if self.mass is None else found * per_item(self.mass, found)

    def average(self, a: int, b: int, values: Tensor) -> Tensor:
        """`apply` over the mass of each row; 0 where a row has none."""
        logs, found = own = self._means(a, b, values)
        for axis, probe in self.probes.items():
            if axis != a:
                extra = probe._means(a, b, values.detach())
                found = found + _zero_with_slope(
                    extra, (extra.log_masses - logs).clamp(max=STEEPEST), own.means.detach()
                )
        return found.masked_fill(self._is_empty(logs)[..., None], 0)

    def argmax(self, a: int, b: int) -> Tensor:
        """The first bin of `b` with the largest entry of each row; -1 where a row has no mass."""
        path = self._path(a, b)
        if not path:
            return self.log_marginal(b).argmax(1, keepdim=True).where(~self._is_empty(self.log_marginal(a)), -1)
        factors = self.log_factors(path[0].block, a)
        peaks = self.transition(*path[0]).peaks() if len(path) == 1 else self._peaks_along(path, len(factors))
        return peaks.bins.masked_fill(self._is_empty(peaks.logs + factors), -1)

    def sample(self, uniforms: Tensor) -> Tensor:
        """A tuple for each row of `uniforms` `(batch, count, d)`, drawn from the top of each tree downward."""
        bins = {root: draw(self.log_marginal(root), uniforms[..., root]) for root in self.forest.roots}
        for index, block in enumerate(self.forest.blocks):
            bins |= self.draw_block(index, bins[block.upper], uniforms)
        return torch.stack([bins[axis] for axis in range(len(self.sizes))], -1)

    def _means(self, a: int, b: int, values: Tensor) -> Means:
        path = self._path(a, b)
        if not path:
            mean = self.log_marginal(b).softmax(1)[:, None] @ values
            return Means(self.log_marginal(a), mean.expand(-1, self.sizes[a], -1))
        for step in reversed(path):
            logs, values = self.transition(*step).means(values)
        return Means(logs + self.log_factors(path[0].block, a), values)

    def _peaks_along(self, path: list[_Step], batch: int) -> Peaks:
        """No maximum passes through a sum, so a few rows at a time are carried the whole way."""
        (first, *later), found = [self.transition(*step) for step in path], []
        longest = max(sum(self.sizes[axis] for axis in self.forest.blocks[step.block].axes) for step in path)
        for rows in slices(self.sizes[path[0].source], TILE // (batch * longest)):
            logs = first.log_rows(rows)
            for transition in later:
                logs = transition.carried(logs)
            found.append(logs.max(-1))
        return Peaks(*[torch.cat(parts, 1) for parts in zip(*found)])

    def _path(self, a: int, b: int) -> list[_Step]:
        """The way from `a` to `b`. There is none between different trees, which are independent."""
        ends, path = self.forest.spanning([a, b]), []
        while ends:
            block = next(block for block in self.forest.touching[a] if block in ends)
            path.append(_Step(block, a, next(axis for axis in ends.pop(block) if axis != a)))
            a = path[-1].target
        return path

    def _is_empty(self, log_masses: Tensor) -> Tensor:
        return is_zero(log_masses) if self.has_zero_mass is None else is_zero(log_masses) | self.has_zero_mass[:, None]


def _zero_with_slope(rows: Means, log_sizes: Tensor, around: Tensor | float) -> Tensor:
    """Zero, with the derivative of each row's mass times `means − around` if that mass were `exp(log_sizes)`."""
    logs, means = rows.log_masses[..., None], rows.means
    change = (logs - logs.detach()) * (means.detach() - around) + (means - means.detach())
    return log_sizes.detach().exp()[..., None] * change

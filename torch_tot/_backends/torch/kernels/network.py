"""The fast kernel of a sum of small tensors."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ...._base.logspace import drop_floor
from ...._base.tensors import along, per_item, sum_except, unpack
from ...._contraction.messages import Messages, leaf_shape
from ...._contraction.tree import Tree
from ...._problem.cost import Cost, Pairs
from .linear import MANY_AXES, LinearKernel, exponentiated
from .support import Support


class NetworkKernel(LinearKernel):
    """Each factor is exponentiated with an equal share of its axes' potentials, unless the batch shares it."""

    def __init__(
        self, cost: Cost, tree: Tree, support: Support, eps: Tensor, dtype: torch.dtype, potentials: Tensor
    ) -> None:
        self._cost, self._tree = cost, tree
        degrees = Counter(itertools.chain(*cost.touched))
        own = all(len(tensor) == len(support) for tensor in cost.tensors) and len(degrees) == len(cost.sizes)
        absorbed = support.logs + potentials if own else support.common_barrier
        if own:
            # Constants belong in the scalings, where they cost the factors none of their range.
            absorbed -= absorbed.amax(-1, keepdim=True)
        vectors = [v / degrees[k] if degrees[k] > 1 else v for k, v in enumerate(unpack(absorbed, cost.sizes))]
        scale = -1 / eps
        self._factors, peaks = [], []
        for tensor, scope in zip(cost.tensors, cost.scopes):
            shares = [along(vectors[axes[0]], k, len(scope)) for k, axes in enumerate(scope) if axes]
            rest = reduce(torch.add, shares[1:] or [scale.new_zeros(())])
            # The terms may be large and cancel, so only their sum is rounded to the kernel's precision.
            exponents = torch.addcmul(rest, tensor, per_item(scale, tensor))
            if shares:
                exponents += shares[0]
            factor, peak = exponentiated(exponents, dtype)
            self._factors.append(factor)
            peaks.append(peak)
        super().__init__(cost.sizes, support, potentials, absorbed, reduce(torch.add, peaks), dtype)
        self._leaves = [leaf_shape(tree, axis, scaling) for axis, scaling in enumerate(self.scalings)]
        self._tiny = torch.finfo(dtype).tiny

    def load(self, potentials: Tensor) -> None:
        super().load(potentials)
        self._messages = Messages(self._tree, [*self._leaves, *self._factors], logarithmic=False)

    def underflow_bound(self) -> list[Tensor]:
        is_long = len(self.scalings) > MANY_AXES
        return [*super().underflow_bound(), *([self._messages.largest()[:, None]] if is_long else [])]

    def is_accurate(self, bound: np.ndarray) -> bool:
        # The general bound multiplies over all axes, so a long chain always fails it. But an error in one contraction
        # reaches the total only through the two messages that meet it there.
        if (holds := super().is_accurate(bound)) or len(self.scalings) <= MANY_AXES:
            return holds
        terms = math.log(len(self._tree.shared) * self._tree.largest)
        return bool((2 * (np.log(np.maximum(bound[:, -1], 1)) + terms) <= self.budget(bound)).all())

    def changed(self, axis: int) -> None:
        self._messages.set(axis, self._leaves[axis])

    def messages(self) -> Iterator[tuple[int, Tensor]]:
        for axis in self._tree.order:
            yield axis, self._messages.into(axis).flatten(1).clamp(min=self._tiny)

    def pairs(self, potentials: Tensor) -> Pairs | None:
        self.load(potentials)
        sizes, found = self._cost.sizes, {}
        for k, axes in enumerate(self._cost.touched):
            mass = self._messages.into(self._tree.axes + k) * self._factors[k] if len(axes) > 1 else None
            for (i, a), (j, b) in itertools.combinations(enumerate(axes), 2):
                if mass is not None and (a, b) not in found:
                    found[a, b] = sum_except(mass, (i, j))
        for a, b in itertools.combinations(range(len(sizes)), 2):
            if (a, b) not in found:
                found[a, b] = self._messages.joint((a, b)).reshape(-1, sizes[a], sizes[b]) * self.scalings[b][:, None]
        return {axes: mass.to(potentials.dtype) for axes, mass in found.items()}

    def gradients(self, potentials: Tensor, grad_output: Tensor) -> list[Tensor] | None:
        self.load(potentials)
        found = []
        for k, (factor, tensor) in enumerate(zip(self._factors, self._cost.tensors)):
            mass = self._messages.into(self._tree.axes + k) * drop_floor(factor)
            found.append(mass.mul_(per_item(grad_output.to(mass.dtype), mass)).sum_to_size(tensor.shape))
        return found

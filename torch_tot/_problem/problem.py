"""A flat batch of transport problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.recompute import Rule, recompute
from .._base.tensors import Index, take
from .cost import Cost
from .plan import Plan
from .reweighting import Reweighting, reweight


@dataclass
class Problem:
    """A cost, packed weights `(batch, d, longest)` that sum to 1, and `eps` `(batch or 1,)`, in working precision.

    With `rho` `(batch or 1, d)` the marginals are penalised where it is finite, and the plan still has mass 1.
    """

    cost: Cost
    weights: Tensor
    eps: Tensor
    rho: Tensor | None = None

    def __len__(self) -> int:
        return self.weights.shape[0]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """Everything that gradients reach."""
        return self.weights, self.eps, *self.cost.tensors, *([] if self.rho is None else [self.rho])

    def rebuilder(self) -> Callable[..., "Problem"]:
        """The inverse of `tensors`. It holds no tensor itself, so the autograd graph may keep it."""
        structure, count = self.cost.with_tensors(()), len(self.cost.tensors)
        return lambda weights, eps, *rest: Problem(structure.with_tensors(rest[:count]), weights, eps, *rest[count:])

    def detach(self) -> "Problem":
        """The same problem outside the autograd graph."""
        return self.rebuilder()(*(tensor.detach() for tensor in self.tensors))

    def take(self, index: Index) -> "Problem":
        """Some items of the batch."""
        rho = None if self.rho is None else take(self.rho, index)
        return Problem(self.cost.take(index), self.weights[index], take(self.eps, index), rho)

    def gathered(self) -> "Problem":
        """The same problem with its cost `gathered`."""
        return Problem(self.cost.gathered(), self.weights, self.eps, self.rho)

    def has_empty_bins(self) -> bool:
        """Whether some bin, padding aside, has no mass."""
        return bool(self.weights.count_nonzero() != len(self) * sum(self.cost.sizes))

    def relaxation(self) -> Tensor:
        """`eps/(eps + rho)`, `(batch or 1, d, 1)`: 0 for a constraint and 1 for a free marginal."""
        assert self.rho is not None
        return (self.eps[:, None] / (self.eps[:, None] + self.rho))[..., None]

    def tau(self) -> Tensor:
        """`1 − relaxation`, kept just above 0 so that it can be divided by."""
        return (1 - self.relaxation()).clamp(min=torch.finfo(self.eps.dtype).eps ** 2)

    def reweight(self, potentials: Tensor) -> Reweighting:
        """How these potentials reweight the marginals of a problem that has `rho`."""
        return reweight(self.weights, self.relaxation(), potentials)

    def reweighted(self, potentials: Tensor) -> Tensor:
        """The potentials that give the same plan in `constrained()`."""
        return potentials if self.rho is None else potentials + self.reweight(potentials).logs

    def targets(self, potentials: Tensor) -> Tensor:
        """What the marginals are held to at these potentials."""
        return self.weights if self.rho is None else self.weights * self.reweight(potentials).logs.exp()

    def dual(self, potentials: Tensor) -> Tensor:
        """The dual objective in units of eps, if the plan has mass 1."""
        return (potentials * self.weights if self.rho is None else self.reweight(potentials).levels).sum((1, 2))

    def constrained(self) -> "Problem":
        """The same problem without `rho`."""
        return self if self.rho is None else Problem(self.cost, self.weights, self.eps)

    def plan(self, potentials: Tensor) -> Plan:
        """The plan of these potentials."""
        return Plan(self.cost, self.weights, self.eps, self.reweighted(potentials))

    def slopes(self, potentials: Tensor) -> list[Tensor]:
        """For each problem, the gradient of `⟨C, U⟩` in each of the cost's tensors, with the plan held fixed."""
        if self.cost.is_additive:
            return self.plan(potentials).tensor_marginals()
        return self.cost.slopes(self.weights, self.eps, self.reweighted(potentials))

    def apply(
        self, function: Callable[..., Sequence[Tensor]], *state: Tensor, rule: Rule | None = None
    ) -> tuple[Tensor, ...]:
        """`function(problem, *state)` through `recompute`, whose inputs are `(*state, *problem.tensors)`."""
        rebuild, count = self.rebuilder(), len(state)

        def call(*tensors: Tensor) -> Sequence[Tensor]:
            return function(rebuild(*tensors[count:]), *tensors[:count])

        return recompute(call, *state, *self.tensors, shared=len(self.tensors) - 1, rule=rule)

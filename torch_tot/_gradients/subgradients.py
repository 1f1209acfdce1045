"""The outputs of the linear program: its optimum carries subgradients, and its solution has no derivative."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._base.opaque import Gradients, opaque_gradients, refuse
from .._base.tensors import pack, per_item, sum_except
from .._problem.problem import Problem
from .._solvers.linear_program import Optimum
from .outputs import Outputs

_NO_DERIVATIVE = (
    "With eps=0 the plan and the potentials jump as the problem changes, so they have no derivative, and the value has "
    "no second one. Use eps > 0, or detach them."
)


class ExactOutputs(Outputs):
    """`problem` has a dense cost."""

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        super().__init__(problem)
        self._optimum = optimum

    def value(self) -> Tensor:
        return self._optimal(with_entropy=True)

    def transport_cost(self) -> Tensor:
        return self._optimal(with_entropy=False)

    def potentials(self) -> Tensor:
        return self._constant(self._optimum.potentials)

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        return sum_except(self._constant(self._optimum.plan), axes)

    def _constant(self, tensor: Tensor) -> Tensor:
        return self.problem.apply(lambda problem, known: [known.clone()], tensor, rule=refuse(_NO_DERIVATIVE))[0]

    def _optimal(self, *, with_entropy: bool) -> Tensor:
        def rule(inputs: Sequence[Tensor], upstream: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
            function = partial(_subgradients, with_entropy, needs[3:])
            found = opaque_gradients(
                function, inputs[3:], (*inputs[1:3], upstream[0]), needs[3:], refuse(_NO_DERIVATIVE)
            )
            return None, None, None, *found

        state = self._optimum.value, self._optimum.plan, self._optimum.potentials
        return self.problem.apply(lambda problem, value, *_: [value.clone()], *state, rule=rule)[0]


def _subgradients(with_entropy: bool, needs: Sequence[bool], *tensors: Tensor) -> list[Tensor]:
    _, eps, cost, plan, potentials, upstream = tensors
    marginals = pack([sum_except(plan, [axis]) for axis in range(plan.ndim - 1)])
    divergence = torch.special.entr(marginals).sum((1, 2)) - torch.special.entr(plan).flatten(1).sum(1)
    found = [
        potentials * per_item(upstream, potentials),
        (divergence * upstream * with_entropy).sum_to_size(eps.shape),
        (plan * per_item(upstream, plan)).sum_to_size(cost.shape).to(cost.dtype),
    ]
    return [gradient for gradient, need in zip(found, needs) if need]

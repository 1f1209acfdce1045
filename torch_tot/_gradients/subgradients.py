"""The outputs of the linear program: its optimum carries subgradients, and its solution has no derivative."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._backends.scipy.linear_program import ExactDuals
from .._base.opaque import Gradients, opaque_gradients, pull_back, recording, refuse
from .._base.tensors import Shape, per_item, slices, take
from .._costs.dense import Dense
from .._problem.cost import Cost
from .._problem.problem import Problem
from .outputs import Outputs

_NO_DERIVATIVE = (
    "With eps=0 the plan and the potentials jump as the problem changes, so they have no derivative, and the value has "
    "no second one. Use eps > 0, or detach them."
)
# The entries of dense costs that are built at once, where each item has its own: enough to keep the threads busy.
_BUILT_AT_ONCE = 2**24


def dense_parts(cost: Cost, count: int) -> list[slice]:
    """Parts of a batch of `count`, for each of which `cost.dense()` takes little memory beyond one problem's."""
    if isinstance(cost, Dense) or all(len(tensor) == 1 for tensor in cost.tensors):
        return [slice(None)]
    return slices(count, _BUILT_AT_ONCE // math.prod(cost.sizes))


class ExactOutputs(Outputs):
    """The plan stays sparse until it is asked for, or until the cost needs its gradient."""

    def __init__(self, problem: Problem, found: ExactDuals) -> None:
        super().__init__(problem)
        self._found = found

    def value(self) -> Tensor:
        return self._optimal(with_entropy=True)

    def value_vjp(self, grad_output: Tensor, needs: Sequence[bool], *, is_extended: bool) -> list[Tensor | None]:
        known = self._found.cells, self._found.masses, self._found.potentials, grad_output
        found = iter(_subgradients(self.problem.rebuilder(), True, needs, *self.problem.tensors, *known))
        return [next(found) if need else None for need in needs]

    def transport_cost(self) -> Tensor:
        return self._optimal(with_entropy=False)

    def potentials(self) -> Tensor:
        return self._constant(torch.clone, self._found.potentials)

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        return self._constant(partial(_marginal, self.problem.cost.sizes, axes), self._found.cells, self._found.masses)

    def _constant(self, function: Callable[..., Tensor], *state: Tensor) -> Tensor:
        return self.problem.apply(lambda problem, *known: [function(*known)], *state, rule=refuse(_NO_DERIVATIVE))[0]

    def _optimal(self, *, with_entropy: bool) -> Tensor:
        rebuild = self.problem.rebuilder()

        def rule(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
            function = partial(_subgradients, rebuild, with_entropy, needs[4:])
            found = opaque_gradients(
                function, inputs[4:], (*inputs[1:4], grad_output[0]), needs[4:], refuse(_NO_DERIVATIVE)
            )
            return None, None, None, None, *found

        state = self._found.value, self._found.cells, self._found.masses, self._found.potentials
        return self.problem.apply(lambda problem, value, *_: [value.clone()], *state, rule=rule)[0]


def _marginal(sizes: Shape, axes: tuple[int, ...], cells: Tensor, masses: Tensor) -> Tensor:
    places, kept = torch.zeros_like(cells), [sizes[axis] for axis in axes]
    for axis in axes:
        places = places * sizes[axis] + cells // math.prod(sizes[axis + 1 :]) % sizes[axis]
    return masses.new_zeros(len(masses), math.prod(kept)).scatter_add_(1, places, masses).reshape(len(masses), *kept)


def _subgradients(
    rebuild: Callable[..., Problem], with_entropy: bool, needs: Sequence[bool], *tensors: Tensor
) -> list[Tensor]:
    *inputs, cells, masses, potentials, grad_output = tensors
    found = [potentials * per_item(grad_output, potentials)] if needs[0] else []
    if needs[1]:
        weights, eps = inputs[:2]
        divergence = torch.special.entr(weights).sum((1, 2)) * masses.any(1) - torch.special.entr(masses).sum(1)
        found.append((divergence * grad_output * with_entropy).sum_to_size(eps.shape))
    if any(needs[2:]):
        found += _in_cost(rebuild(*inputs).cost, needs[2:], cells, masses * grad_output[:, None])
    return found


def _in_cost(cost: Cost, needs: Sequence[bool], cells: Tensor, masses: Tensor) -> list[Tensor]:
    """The gradient of what `masses` pay at `cells`, in those of the cost's tensors that need one."""
    if isinstance(cost, Dense):
        return [_scattered(cost.dense(), cells, masses)]
    with recording():
        tensors = [tensor.detach().requires_grad_(need) for tensor, need in zip(cost.tensors, needs)]
    wanted = [tensor for tensor in tensors if tensor.requires_grad]
    totals = [torch.zeros_like(tensor) for tensor in wanted]
    for part in dense_parts(cost, len(cells)):
        with recording():
            dense = cost.with_tensors([take(tensor, part) for tensor in tensors]).dense()
        for total, gradient in zip(totals, pull_back([dense], [_scattered(dense, cells[part], masses[part])], wanted)):
            total += gradient
    return totals


def _scattered(like: Tensor, cells: Tensor, masses: Tensor) -> Tensor:
    """The plans as tensors like this cost; their sum if the batch shares it."""
    places, values = cells.reshape(len(like), -1), masses.reshape(len(like), -1).to(like.dtype)
    return like.new_zeros(len(like), like[0].numel()).scatter_add_(1, places, values).reshape(like.shape)

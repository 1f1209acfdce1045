"""The outputs of the linear program: its optimum carries subgradients, and its solution has no derivative."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._backends.interface import Backend
from .._base.recompute import Gradients, recompute_gradients, refuse
from .._base.tensors import from_host, per_item, split_cells
from .._costs.markov.plan import MarkovPlan, one_block
from .._costs.markov.sparse import SparsePlan, Tuples
from .._problem.duals import Duals
from .._problem.extension import extend_to_empty_bins
from .._problem.problem import Problem
from .outputs import Outputs

_NO_DERIVATIVE = (
    "With eps=0 the plan and the potentials jump as the problem changes, so they have no derivative, and the value has "
    "no second one. Use eps > 0, or detach them."
)


class ExactOutputs(Outputs):
    """The plan stays sparse until it is asked for."""

    def __init__(self, problem: Problem, found: Duals, backend: Backend) -> None:
        super().__init__(problem)
        assert found.cells is not None and found.masses is not None
        self._found, self._cells, self._masses, self._backend = found, found.cells, found.masses, backend

    def value(self) -> Tensor:
        return self._optimal(with_entropy=True)

    def value_vjp(self, grad_output: Tensor, needs: Sequence[bool], *, is_extended: bool) -> list[Tensor | None]:
        known = self._cells, self._masses, self._found.potentials, grad_output
        found = iter(_subgradients(self._backend, self.problem.rebuilder(), True, needs, *self.problem.tensors, *known))
        return [next(found) if need else None for need in needs]

    def transport_cost(self) -> Tensor:
        return self._optimal(with_entropy=False)

    def tuples(self) -> Tuples:
        """The plan, as a constant."""
        return Tuples(self.problem.cost.sizes, self._cells, self._masses.detach())

    def markov_plan(self) -> MarkovPlan:
        sizes = self.problem.cost.sizes
        return SparsePlan(one_block(len(sizes)), sizes, self.problem.weights, [self.tuples()])

    def potentials(self) -> Tensor:
        return self._constant(lambda *known: extend_to_empty_bins(*known).clone(), self._found.potentials)

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        return self._constant(partial(_marginal, axes), self._cells, self._masses)

    def _constant(self, function: Callable[..., Tensor], *state: Tensor) -> Tensor:
        return self.problem.apply(lambda *known: [function(*known)], *state, rule=refuse(_NO_DERIVATIVE))[0]

    def _optimal(self, *, with_entropy: bool) -> Tensor:
        backend, rebuild = self._backend, self.problem.rebuilder()

        def rule(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
            function = partial(_subgradients, backend, rebuild, with_entropy, needs[4:])
            found = recompute_gradients(
                function, inputs[4:], (*inputs[1:4], grad_output[0]), needs[4:], refuse(_NO_DERIVATIVE)
            )
            return None, None, None, None, *found

        state = from_host(self._found.value, self._masses), self._cells, self._masses, self._found.potentials
        return self.problem.apply(lambda problem, value, *_: [value.clone()], *state, rule=rule)[0]


def _marginal(axes: tuple[int, ...], problem: Problem, cells: Tensor, masses: Tensor) -> Tensor:
    sizes = problem.cost.sizes
    places, kept, bins = torch.zeros_like(cells), [sizes[axis] for axis in axes], split_cells(cells, sizes)
    for axis in axes:
        places = places * sizes[axis] + bins[axis]
    return masses.new_zeros(len(masses), math.prod(kept)).scatter_add_(1, places, masses).reshape(len(masses), *kept)


def _subgradients(
    backend: Backend, rebuild: Callable[..., Problem], with_entropy: bool, needs: Sequence[bool], *tensors: Tensor
) -> list[Tensor]:
    *inputs, cells, masses, potentials, grad_output = tensors
    found = [extend_to_empty_bins(rebuild(*inputs), potentials) * per_item(grad_output, potentials)] if needs[0] else []
    if needs[1]:
        weights, eps = inputs[:2]
        divergence = torch.special.entr(weights).sum((1, 2)) * masses.any(1) - torch.special.entr(masses).sum(1)
        found.append((divergence * grad_output * with_entropy).sum_to_size(eps.shape))
    if any(needs[2:]):
        found += backend.cells_vjp(rebuild(*inputs).cost, needs[2:], cells, masses * grad_output[:, None])
    return found

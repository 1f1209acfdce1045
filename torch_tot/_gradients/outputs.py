"""The differentiable outputs of a flat batch of solved problems."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends.torch.evaluator import batch_chunks
from .._base.logspace import log_zero
from .._costs.markov.entropic import entropic_plan
from .._costs.markov.plan import MarkovPlan
from .._problem.problem import Problem
from .._problem.unreachable import unreachable_bins
from .blocks import across_blocks

# About the most that a bin's entropy adds to its potential.
_ENTROPY = 30.0


class Outputs(ABC):
    """Outputs in working precision. Each call builds a new piece of graph, under the grad mode of the moment."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def value(self) -> Tensor:
        """The optimal value with the KL term."""

    def value_vjp(self, grad_output: Tensor, needs: Sequence[bool], *, is_extended: bool) -> list[Tensor | None]:
        """The gradient of `Σ grad_output·value` in those of `problem.tensors` that need one, without autograd.

        `is_extended` says that the potentials of the empty bins are known.
        """
        raise TypeError("These outputs are differentiated by autograd alone.")

    @abstractmethod
    def transport_cost(self) -> Tensor:
        """`⟨C, U⟩`."""

    @abstractmethod
    def markov_plan(self) -> MarkovPlan:
        """The plan in the form that gives its products, largest entries and samples."""

    @abstractmethod
    def potentials(self) -> Tensor:
        """The packed potentials in the cost's units, in any gauge."""

    def entropic_excess(self) -> Tensor:
        """The entropic value less `value`."""
        return entropic_excess(self.problem.weights, self.problem.eps)

    def gauged(self, potentials: Tensor, offset: Tensor) -> Tensor:
        """The potentials for the cost plus `offset`, with equal means."""
        axes = potentials.shape[1]
        # In this unit no sum overflows beside a cost at the top of the dtype, and a power of 2 rounds nothing.
        unit = 2.0 ** (axes.bit_length() + 1)
        small, constant = potentials / unit, offset[:, None, None] / unit
        means = (small * self.problem.weights).sum(-1, keepdim=True)
        return (small - means + (means.sum(1, keepdim=True) + constant) / axes) * unit

    def unreachable_bins(self) -> Tensor:
        """The packed mask of the empty bins whose tuples are all forbidden."""
        return unreachable_bins(self.problem.detach())

    @abstractmethod
    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        """The plan's marginal on these axes, which are in increasing order."""

    def log_marginal(self, axes: tuple[int, ...]) -> Tensor:
        """The logarithm of `marginal`."""
        return self.marginal(axes).log()


class EntropicOutputs(Outputs):
    """Outputs that are explicit functions of the problem and its potentials. A gradient mode supplies the latter."""

    @abstractmethod
    def solved(self) -> Tensor:
        """The potentials in units of eps, empty bins included, as a differentiable function of the problem."""

    def solved_for_logarithms(self) -> Tensor:
        """`solved`, with a derivative that also holds in the directions that move almost no mass."""
        return across_blocks(self.problem, self.solved()) if self.problem.rho is None else self.solved()

    def transport_cost(self) -> Tensor:
        return _transport_cost(self.problem, self.solved())[0]

    def markov_plan(self) -> MarkovPlan:
        return entropic_plan(self.problem, self.solved())

    def potentials(self) -> Tensor:
        return self.solved() * self.problem.eps[:, None, None]

    def marginal(self, axes: tuple[int, ...]) -> Tensor:
        return self.problem.plan(self.solved()).marginal(axes)

    def log_marginal(self, axes: tuple[int, ...]) -> Tensor:
        return self.problem.plan(self.solved_for_logarithms()).log_marginal(axes)


def entropic_excess(weights: Tensor, eps: Tensor) -> Tensor:
    """A balanced problem's entropic value less its value. The entropy's infinite slope at an empty bin counts as 0."""
    return eps * (weights * weights.masked_fill(weights == 0, 1).log()).sum((1, 2))


def _transport_cost(problem: Problem, potentials: Tensor) -> list[Tensor]:
    parts = batch_chunks(problem)
    if len(parts) > 1:
        return [torch.cat([problem.take(part).apply(_transport_cost, potentials[part])[0] for part in parts])]
    plain, reweighted, at_far_bins = problem.constrained(), problem.reweighted(potentials), []
    if problem.weights.requires_grad and torch.is_grad_enabled() and problem.has_empty_bins():
        # Mass added to a far bin pays its potential. The plan could not tell, and its sum over the bin may overflow.
        is_far = _are_far_and_empty(problem.weights, potentials)
        prices = potentials.detach().masked_fill(~is_far, 0) * problem.eps.detach()[:, None, None]
        at_far_bins = [(problem.targets(potentials.detach()) * prices).sum((1, 2))]
        reweighted = reweighted.masked_fill(is_far, log_zero(reweighted))
    return [torch.stack([*problem.cost.paid(plain.slopes(reweighted)), *at_far_bins]).sum(0)]


def _are_far_and_empty(weights: Tensor, potentials: Tensor) -> Tensor:
    """Where leaving out the other potentials errs less than the rounding of the plan's exponents would."""
    others = potentials.masked_fill(weights == 0, 0).abs().amax((1, 2), keepdim=True) + _ENTROPY
    return (weights == 0) & (potentials.abs() > (others / torch.finfo(potentials.dtype).eps).sqrt())

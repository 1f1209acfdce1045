"""A flat batch of barycentres, from its inputs to its results and back to its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._base.tensors import Shape
from ..._gradients.barycenter import gradients
from ..._problem.barycenter import BarycenterProblem, levelled, posed
from ..._problem.cost import Structured
from ..report import report_misses
from ..selection import Settings, select
from ..solved import Seed, Seeds
from ..weights import normalized_vjp
from .checks import axis_costs, check_cost, check_round_trips, checked_histograms, checked_weights
from .solver import find, refine


@dataclass(frozen=True)
class BarycenterTask:
    """All that `barycenter` was given.

    Attributes:
        histograms: `(batch, k, n)` as they came, in working precision, and `weights` `(batch, k)`.
        slack: How far from 1 a histogram may sum; `None` if any mass will do.
        counts_all: Whether members of weight 0 are solved too. They do not move the answer, but have a gradient.
        batch: The user's batch shape, for the wording of messages alone.
    """

    histograms: Tensor
    weights: Tensor
    cost: Tensor | Structured
    eps: Tensor
    slack: float | None
    debias: bool
    counts_all: bool
    settings: Settings
    batch: Shape

    def logits(self) -> list[Tensor]:
        """For each axis of the cost, `−cost/eps`, checked and levelled."""
        count, _, bins = self.histograms.shape
        costs = axis_costs(self.cost, count, bins, self.histograms.device, self.batch)
        for cost in costs:
            check_cost(cost.detach(), self.batch, self.debias)
        return [levelled(cost, self.eps, self.debias) for cost in costs]

    def problem(self, logits: Sequence[Tensor]) -> BarycenterProblem:
        """The checked problem on these logits."""
        histograms = checked_histograms(self.histograms, self.slack, self.batch)
        weights = checked_weights(self.weights, self.batch)
        shares = (weights + (1 if self.counts_all else weights.sign()) / weights.shape[1]) / 2
        return posed(histograms, weights, shares, [own.detach() for own in logits], self.debias)


class Barycenters(NamedTuple):
    """The histograms, and the state that solves them."""

    barycenter: Tensor
    state: Tensor


def solve(task: BarycenterTask) -> Barycenters:
    """Check, select, run and report."""
    settings, problem = task.settings, task.problem(task.logits())
    for logits in problem.logits if task.debias else ():
        check_round_trips(logits, task.batch)
    backend, tol = select(settings, None, task.histograms.device), 0.0 if settings.options.tol == 0 else settings.tol
    found = find(problem, backend.barycenter_sweeps, tol, settings.options.iteration_limit())
    result = found.barycenter / found.barycenter.sum(-1, keepdim=True)
    what = "the barycentre's error"
    converged = report_misses(settings, found.error, found.iterations, task.batch, what, lambda _: _remedy(problem))
    # Where +inf leaves no bin that all members can reach, there is no mass to divide by.
    has_mass = converged[:, None] | result.isfinite().all(-1, keepdim=True)
    return Barycenters(result.where(has_mass, problem.mean(problem.histograms)[:, 0]), found.state)


def _remedy(problem: BarycenterProblem) -> str:
    remedy = "Raise max_iter or tol, or bring eps nearer to the cost between neighbouring bins."
    if problem.has_forbidden_pairs:
        remedy += " The cost has +inf entries: check that some histogram can reach all the others without them."
    return remedy


class BarycenterPullback(NamedTuple):
    """The gradients in the histograms and the weights as they came, and in all else that autograd follows."""

    histograms: Tensor
    weights: Tensor
    seeds: Seeds


def vjp(task: BarycenterTask, logits: Sequence[Tensor], state: Tensor, grad_output: Tensor) -> BarycenterPullback:
    """The gradient of `⟨grad_output, barycenter⟩`."""
    problem, settings = task.problem(logits), task.settings
    backend, tol, on_failure = select(settings, None, grad_output.device), settings.tol, settings.options.on_failure
    found, has_settled = refine(problem, state, backend.barycenter_sweeps, tol, on_failure)
    with_logits = logits[0].requires_grad
    pulled = gradients(
        problem,
        found,
        grad_output,
        tol,
        on_failure,
        has_settled=has_settled,
        with_logits=with_logits,
        iterate=backend.barycenter_adjoint,
    )
    return BarycenterPullback(
        normalized_vjp(task.histograms, problem.histograms, pulled.histograms),
        normalized_vjp(task.weights, problem.weights, pulled.weights),
        [Seed(*pair) for pair in zip(logits, pulled.logits)],
    )

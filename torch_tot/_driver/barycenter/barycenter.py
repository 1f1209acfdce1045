"""`barycenter`: read the arguments, solve, report, and attach the gradient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._backends.numba.loading import with_fallback
from ..._backends.options import Options
from ..._base.aliases import ArrayLike, OnFailure, Scalar
from ..._base.checks import flag
from ..._base.errors import report_failure
from ..._base.opaque import (
    Gradients,
    is_transformed,
    opaque,
    opaque_gradients,
    pull_back,
    recording,
    refuse,
    uncompiled,
)
from ..._base.tensors import Shape, batch_item
from ..._costs.grid import Grid
from ..._costs.points import Points
from ..._gradients.barycenter import gradients
from ..._problem.barycenter import BarycenterIterate, BarycenterProblem, Sweeper, levelled, posed, void
from .arguments import check_cost, check_round_trips, read_arguments
from .solver import choose_sweeper, find

_ONCE = refuse("A barycentre has first derivatives only.")


@uncompiled
@with_fallback
def barycenter(
    histograms: ArrayLike,
    cost: Grid | Points | ArrayLike,
    *,
    eps: Scalar,
    weights: ArrayLike | None = None,
    debias: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    normalize: bool = False,
    on_failure: OnFailure = "warn",
) -> Tensor:
    """The histogram `b`, `(*batch, n)`, that minimises `Σ_k weights_k·distance(b, histograms_k)`.

    It is differentiable once in the histograms, the weights, the cost and `eps`, in memory that does not grow with the
    iterations. An iteration takes `O(k·n²)` time, or `O(k·n·Σ shape)` on a `Grid`.

    Args:
        histograms: `k` histograms on the same `n` bins, `(*batch, k, n)`. The batch axes of all arguments broadcast.
        cost: Matrices `(*batch, n, n)` whose rows are the bins of `b`, a `Grid`, or `Points(x)`.
        eps: The regularisation, in the cost's units; positive. About the cost between neighbouring bins is quickest.
        weights: `(*batch, k)`, at least 0, and divided by their sum. `None` is uniform.
        debias: If false, minimise the weighted `entropic_value`, which blurs.
        tol: The mass by which each plan may miss its marginals, and `b` the conditions of a minimum. By default 1e-4
            in float32 and 1e-9 in float64. 0 runs `max_iter` iterations.
        max_iter: By default 5,000.
        normalize: Divide each histogram by its sum, whatever that is.
        on_failure: ``"warn"``, ``"raise"`` or ``"ignore"`` when `tol` is missed.

    Example:
        >>> import torch, torch_tot as tot
        >>> tot.barycenter(torch.eye(5)[[0, 4]], tot.Grid(5), eps=0.5).round(decimals=2)
        tensor([0., 0., 1., 0., 0.])
    """
    flag(debias, "debias")
    options = Options(tol=tol, max_iter=max_iter, normalize=normalize, on_failure=on_failure)
    given = read_arguments(histograms, cost, eps, weights, normalize)
    found = given.histograms[:, 0]
    if len(found):
        # A member of weight 0 does not move the answer, but the gradient in that weight needs its plan.
        counts_all = given.weights.requires_grad or is_transformed()
        call = _Call(options, given.dtype, given.batch, bool(debias), counts_all, choose_sweeper(found.device))
        inputs, shared = (given.histograms, given.weights, given.eps, *given.costs), 1 + len(given.costs)
        found, state = opaque(call.solve, *(tensor.detach() for tensor in inputs), shared=shared)
        (found,) = opaque(_first, found, state, *inputs, shared=shared, rule=call.rule)
    return found.to(given.dtype).reshape(*given.batch, found.shape[-1])


def _first(found: Tensor, *_: Tensor) -> list[Tensor]:
    return [found.clone()]


@dataclass(frozen=True)
class _Call:
    """What the forward and the backward pass know beside their tensors."""

    options: Options
    dtype: torch.dtype
    batch: Shape
    debias: bool
    counts_all: bool
    sweep: Sweeper

    def solve(self, histograms: Tensor, weights: Tensor, eps: Tensor, *costs: Tensor) -> list[Tensor]:
        for cost in costs:
            check_cost(cost, self.batch, self.debias)
        problem = self._problem(histograms, weights, [levelled(cost, eps, self.debias) for cost in costs])
        for logits in problem.logits if self.debias else ():
            check_round_trips(logits, self.batch)
        tol = 0.0 if self.options.tol == 0 else self.options.tolerance(self.dtype)
        found = find(problem, self.sweep, tol, self.options.iteration_limit())
        result = found.barycenter / found.barycenter.sum(-1, keepdim=True)
        if not float(found.error.max()) <= tol:
            if tol:
                report_failure(self._failure(problem, found, tol), self.options.on_failure)
            # Where +inf leaves no bin that all members can reach, there is no mass to divide by.
            result = result.where(result.isfinite().all(-1, keepdim=True), problem.mean(histograms)[:, 0])
        return [result, found.state]

    def rule(self, inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        function = partial(self._gradients, needs[2:])
        return None, None, *opaque_gradients(function, inputs[2:], (*inputs[:2], grad_output[0]), needs[2:], _ONCE)

    def _gradients(self, needs: Sequence[bool], *tensors: Tensor) -> list[Tensor]:
        histograms, weights, eps, *costs, result, state, grad_output = tensors
        with recording():
            settings = [tensor.detach().requires_grad_(need) for tensor, need in zip((eps, *costs), needs[2:])]
            logits = [levelled(cost, settings[0], self.debias) for cost in settings[1:]]
        problem = self._problem(histograms, weights, [own.detach() for own in logits])
        centred = grad_output - (grad_output * result).sum(-1, keepdim=True)
        tol, wanted = self.options.tolerance(self.dtype), [tensor for tensor in settings if tensor.requires_grad]
        found = gradients(problem, state, centred, tol, self.options.on_failure, with_logits=bool(wanted))
        own = [gradient for gradient, need in zip((found.histograms, found.weights), needs) if need]
        return own + (pull_back(logits, found.logits, wanted) if wanted else [])

    def _problem(self, histograms: Tensor, weights: Tensor, logits: Sequence[Tensor]) -> BarycenterProblem:
        shares = (weights + (1 if self.counts_all else weights.sign()) / weights.shape[1]) / 2
        return posed(histograms, weights, shares, logits, self.debias)

    def _failure(self, problem: BarycenterProblem, found: BarycenterIterate, tol: float) -> str:
        item, missed = int(found.error.argmax()), int((~(found.error <= tol)).sum())
        count = f" ({missed} of {len(found.error)} problems missed it)" if len(found.error) > 1 else ""
        remedy = "Raise max_iter or tol, or bring eps nearer to the cost between neighbouring bins."
        if any(logits.min() < void(logits) for logits in problem.logits):
            remedy += " The cost has +inf entries: check that some histogram can reach all the others without them."
        return (
            f"Did not converge{batch_item(item, self.batch)}: the barycentre's error is {found.error[item]:.2g} after "
            f"{int(found.iterations[item])} iterations, above tol={tol:g}{count}. {remedy}"
        )

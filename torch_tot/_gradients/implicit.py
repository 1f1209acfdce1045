"""Implicit differentiation: one rule for every solver and every cost, in memory that no iteration count changes.

The first derivative of the value needs no linear solve, by the envelope theorem. Everything else goes through the
potentials, which are a fixed point of the soft c-transforms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._backends.interface import Backend
from .._backends.torch.evaluator import Evaluator, exact_gradients
from .._backends.torch.single import report_rounded_adjoint
from .._base.errors import report_failure
from .._base.recompute import Gradients, pull_back, recompute, recompute_gradients, recording, refuse
from .._base.tensors import from_host, in_dtype, pack
from .._base.transforms import is_followed
from .._costs.markov.entropic import entropic_plan
from .._costs.markov.plan import MarkovPlan
from .._problem.duals import Duals
from .._problem.problem import Problem
from .adjoint import solve_adjoint
from .massless import refit_massless
from .outputs import EntropicOutputs

# What the gradient of a float32 value may lose to rounding.
_SINGLE_ACCURACY = 1e-5
_TOO_HIGH = (
    'With grad="implicit", only value and entropic_value can be differentiated twice, and nothing three times. '
    'Use grad="unroll" for higher derivatives.'
)


@dataclass(frozen=True)
class _Rules:
    """All that the backward pass needs besides tensors."""

    rebuild: Callable[..., Problem]
    backend: Backend


class ImplicitOutputs(EntropicOutputs):
    """The outputs at the `duals` that this `backend` found."""

    def __init__(self, problem: Problem, duals: Duals, backend: Backend) -> None:
        super().__init__(problem)
        self._duals, self._backend = duals, backend

    @property
    def _rules(self) -> _Rules:
        return _Rules(self.problem.rebuilder(), self._backend)

    def markov_plan(self) -> MarkovPlan:
        # Under constraints, only a derivative reads the potentials of empty bins.
        is_complete = self.problem.rho is None and not is_followed(self.problem.tensors)
        return entropic_plan(self.problem, self._duals.potentials if is_complete else self.solved(), self._backend)

    def value(self) -> Tensor:
        inputs = from_host(self._duals.value, self.problem.weights), self._duals.potentials, *self.problem.tensors
        return recompute(lambda value, *_: [value.clone()], *inputs, rule=partial(_value_rule, self._rules))[0]

    def value_vjp(self, grad_output: Tensor, needs: Sequence[bool], *, is_extended: bool) -> list[Tensor | None]:
        potentials = self._duals.potentials
        if needs[0] and not is_extended:
            (potentials,) = _completed(self.problem, potentials, keeps_error=True)
        return _value_gradients(self._backend, self.problem, potentials, grad_output, needs)

    def solved(self) -> Tensor:
        return _attach(self._rules, self.problem, self._duals.potentials)


def _attach(rules: _Rules, problem: Problem, potentials: Tensor) -> Tensor:
    def rule(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        function = partial(_potentials_gradients, rules, needs[1:])
        return None, *recompute_gradients(
            function, inputs[1:], (inputs[0], grad_output[0]), needs[1:], refuse(_TOO_HIGH)
        )

    return problem.apply(partial(_completed, keeps_error=True), potentials, rule=rule)[0]


def _completed(problem: Problem, potentials: Tensor, *, keeps_error: bool = False) -> list[Tensor]:
    if problem.rho is not None and (fitted := refit_massless(problem, potentials, keeps_error=keeps_error)) is not None:
        return [fitted]
    return [
        problem.plan(potentials).extended_to_empty_bins(potentials) if problem.has_empty_bins() else potentials.clone()
    ]


def _potentials_gradients(rules: _Rules, needs: Sequence[bool], *tensors: Tensor) -> list[Tensor]:
    rebuild, on_failure = rules.rebuild, rules.backend.options.on_failure
    *inputs, potentials, grad_output = (tensor.detach() for tensor in tensors)
    (potentials,) = _completed(rebuild(*inputs), potentials)
    if potentials.dtype == torch.float32:
        report_rounded_adjoint(potentials, inputs[0], on_failure, needs_eps=needs[1])
    multipliers, residual = solve_adjoint(rebuild(*inputs), potentials, grad_output, rules.backend)
    if residual is not None:
        report_failure(
            f"The linear system of the implicit backward pass kept a relative residual of {residual:.1e}, so this "
            "gradient is unreliable. The plan has split into blocks that exchange almost no mass, which makes the "
            "potentials nearly non-differentiable. Raise eps, or differentiate value instead.",
            on_failure,
        )
    with recording():
        wanted = [tensor.requires_grad_() for tensor, need in zip(inputs, needs) if need]
        plan = rebuild(*inputs).plan(potentials)
        return pull_back([pack([plan.c_transform(axis) for axis in range(potentials.shape[1])])], [multipliers], wanted)


def _value_rule(
    rules: _Rules, inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]
) -> Gradients:
    potentials, inputs, needs = inputs[1], inputs[2:], needs[2:]
    if needs[0] or torch.is_grad_enabled():
        potentials = _attach(rules, rules.rebuild(*inputs), potentials)

    def gradients(*tensors: Tensor) -> list[Tensor]:
        *own, potentials, scales = tensors
        if not torch.is_grad_enabled():
            own = [tensor.detach().requires_grad_(need) for tensor, need in zip(own, needs)]
        found = _value_gradients(rules.backend, rules.rebuild(*own), potentials, scales, needs)
        return [gradient for gradient in found if gradient is not None]

    return None, None, *recompute_gradients(gradients, inputs, (potentials, grad_output[0]), needs)


def _value_gradients(
    backend: Backend, problem: Problem, potentials: Tensor, grad_output: Tensor, needs: Sequence[bool]
) -> list[Tensor | None]:
    """The potentials for the weights, the plan for the cost, and their KL terms for eps and rho."""
    found: list[Tensor | None] = [None] * len(needs)
    in_weights = potentials
    if problem.rho is not None:
        if needs[0] and not torch.is_grad_enabled() and (refitted := refit_massless(problem, potentials)) is not None:
            potentials = refitted
        reweighting = problem.reweight(potentials)
        logs, relaxation = reweighting.logs, reweighting.relaxation
        if needs[0]:
            is_hard = relaxation == 0
            in_weights = torch.where(is_hard, potentials, -logs.expm1() / (relaxation + is_hard))
        if needs[-1]:
            divergences = (problem.weights * logs.exp() * logs).sum(-1)
            found[-1] = (divergences * grad_output[:, None]).sum_to_size(problem.rho.shape)
        potentials = potentials + logs
    if needs[0]:
        found[0] = in_weights * (grad_output * problem.eps).view(-1, 1, 1)
    of_the_plan = slice(1, 2 + len(problem.cost.tensors))
    if any(wanted := needs[of_the_plan]):
        gradients = _plan_gradients(backend, problem.constrained(), potentials, grad_output, needs_eps=needs[1])
        found[of_the_plan] = [gradient if need else None for gradient, need in zip(gradients, wanted)]
    return found


def _plan_gradients(
    backend: Backend, problem: Problem, potentials: Tensor, grad_output: Tensor, *, needs_eps: bool
) -> list[Tensor]:
    """The gradients in eps and in each of the cost's tensors."""
    eps, costs, differentiable, slopes = problem.eps, problem.cost.tensors, torch.is_grad_enabled(), None
    if needs_eps or eps.shape[0] > 1:
        problem = Problem(problem.cost.with_tensors(_for_each_eps(problem, needs_eps)), problem.weights, eps)
    if differentiable:
        slopes = exact_gradients(problem, potentials, grad_output)
    elif not needs_eps:
        slopes = backend.cost_vjp(problem, potentials, grad_output)
    if slopes is None:
        # The KL term is a difference of two terms that grow as 1/eps, so it needs all the digits.
        is_single = backend.dtype == torch.float32 and not needs_eps
        evaluator = Evaluator(problem, _SINGLE_ACCURACY if is_single else 0.0)
        # Kernels expect the potentials of empty bins to be moderate.
        plain = potentials.masked_fill(problem.weights == 0, 0)
        slopes = evaluator.gradients(plain, grad_output)
    in_eps = eps
    if needs_eps:
        if potentials.dtype == torch.float32:
            # This slope multiplies the potentials once, as the adjoint of another output does without it.
            report_rounded_adjoint(potentials, problem.weights, backend.options.on_failure, needs_eps=False)
        marginals = problem.plan(potentials).marginals() if differentiable else evaluator.marginals(plain)
        gained = ((potentials * marginals).sum((1, 2)) * grad_output).sum_to_size(eps.shape)
        in_eps = gained - sum(term.sum_to_size(eps.shape) for term in problem.cost.paid(slopes)) / eps
    return [
        in_eps,
        *[
            in_dtype(slope if slope.shape == t.shape else slope.sum_to_size(t.shape), t.dtype)
            for slope, t in zip(slopes, costs)
        ],
    ]


def _for_each_eps(problem: Problem, needs_eps: bool) -> list[Tensor]:
    """The cost's tensors, which no two values of eps share. What points pay is read off their gradients' digits."""
    eps, found = problem.eps, []
    for tensor in problem.cost.tensors:
        own = in_dtype(tensor, eps.dtype) if needs_eps and not problem.cost.is_additive else tensor
        own = own.expand(len(eps), *own.shape[1:]) if len(own) < len(eps) else own
        # A back end goes by this flag, which a copy made without a graph has lost.
        found.append(own if own.requires_grad == tensor.requires_grad else own.detach().requires_grad_())
    return found

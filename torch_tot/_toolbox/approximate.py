"""`approximate`: a feasible plan within `delta` of the exact optimum, with the proof."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from torch import Tensor

from .._backends.numba.loading import with_fallback
from .._backends.options import Options
from .._base.aliases import ArrayLike, Method
from .._base.checks import positive_number
from .._base.limits import check_limit
from .._base.recompute import Gradients, recompute_gradients, refuse
from .._base.tensors import per_item, unpack
from .._base.transforms import eager_only
from .._costs.dense import Dense
from .._driver.weights import Remedies
from .._problem.cost import Structured
from .._problem.problem import Problem
from .certificate import Proof
from .inputs import as_eps, read_inputs
from .nonnegative import shaped
from .search import Search

_NO_DERIVATIVE = (
    "approximate offers only the first derivatives of lower and upper: its plan and potentials jump as the problem "
    "changes. Detach them, or use tot.solve with eps > 0."
)


@dataclass(frozen=True, eq=False)
class Certificate:
    """The result of `approximate`, with `lower <= optimum <= upper <= lower + delta`.

    Attributes:
        lower: `Σ_k ⟨f_k, p_k⟩`, rounded down, `batch`.
        upper: `⟨C, plan()⟩`, rounded up, `batch`.
        potentials: `f_k` `(*batch, n_k)` with `⊕f <= C` on every tuple, those through empty bins included.
    """

    lower: Tensor
    upper: Tensor
    potentials: tuple[Tensor, ...]
    _plan: Tensor = field(repr=False)

    def plan(self) -> Tensor:
        """The plan `(*batch, n_1, ..., n_d)`, whose marginals are the ones asked, up to the rounding of its dtype."""
        return self._plan.clone()


@eager_only
@with_fallback
def approximate(
    cost: ArrayLike | Structured, marginals: Sequence[ArrayLike | None], *, delta: float, method: Method = "auto"
) -> Certificate:
    """Find a plan that costs at most `delta` more than the least `⟨C,U⟩`, and potentials that prove it.

    It solves an entropic problem, rounds its plan for `upper`, and makes its potentials feasible for `lower`. It holds
    a few float64 tensors of the cost's size.

    Both bounds stand for the optimum in a backward pass: their gradient is the plan for the cost and the potentials for
    the marginals, which are subgradients of the optimum up to `delta`. Any other derivative raises.

    Args:
        cost: A finite tensor `(*batch, n_1, ..., n_d)`, or a structured cost within `tot.limits.dense_entries`.
        marginals: `d >= 2` histograms `(*batch, n_k)` that sum to 1, where `None` is uniform.
        delta: The widest gap between the bounds, in the cost's units. The default method reaches 1e-6 of its range.
        method: As in `solve`. ``"greedy"`` takes the `eps` and `tol` of the paper's Corollary 3.8.

    Raises:
        ValueError: If the cost has `+inf`, or the arithmetic or the dtype cannot certify `delta`.
        ConvergenceError: If a method other than ``"auto"`` runs out of iterations.

    Example:
        >>> import torch, torch_tot as tot
        >>> cost = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> found = tot.approximate(cost, [[0.75, 0.25], [0.25, 0.75]], delta=1e-3)
        >>> bool(found.lower <= 0.5 <= found.upper <= found.lower + 1e-3)
        True
    """
    delta = positive_number(delta, "delta")
    Options(method)
    inputs = read_inputs(cost, marginals)
    count = math.prod(inputs.batch)
    check_limit(
        "dense_entries",
        max(count, 1) * math.prod(inputs.sizes),
        "The plan of approximate would have {} entries",
        "Use tot.solve with eps > 0, which builds no plan",
    )
    weights = inputs.weights(False, Remedies(if_unnormalized="Divide it by its sum."))
    problem = Problem(Dense(inputs.bound_cost().dense()), weights, as_eps(delta, inputs.device))
    if count == 0:
        nothing = weights.sum((1, 2)) + problem.cost.dense().flatten()[:0].sum()
        lower, upper, plan, potentials = nothing, nothing, nothing.reshape(0, *inputs.sizes), weights
    else:
        found = Proof(*problem.detach().apply(Search(delta, method, inputs.dtype, inputs.batch)))
        lower, upper = problem.apply(lambda _, low, high, *rest: [low.clone(), high.clone()], *found, rule=_bounds_rule)
        plan, potentials = problem.apply(
            lambda _, *known: [tensor.detach() for tensor in known], *found[2:], rule=refuse(_NO_DERIVATIVE)
        )
    unpacked = tuple(shaped(potential.clone(), inputs) for potential in unpack(potentials, inputs.sizes))
    return Certificate(shaped(lower, inputs), shaped(upper, inputs), unpacked, shaped(plan, inputs))


def _bounds_rule(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
    *_, plan, potentials, weights, _, cost = inputs
    wanted = needs[-3], needs[-1]
    in_weights, in_cost = recompute_gradients(
        partial(_subgradients, wanted),
        (weights, cost),
        (plan, potentials, grad_output[0] + grad_output[1]),
        wanted,
        refuse(_NO_DERIVATIVE),
    )
    return *[None] * len(Proof._fields), in_weights, None, in_cost


def _subgradients(needs: Sequence[bool], *tensors: Tensor) -> list[Tensor]:
    weights, cost, plan, potentials, grad_output = tensors
    pairs = (weights, potentials), (cost, plan)
    return [
        (slope * per_item(grad_output, slope)).sum_to_size(tensor.shape).to(tensor.dtype)
        for (tensor, slope), need in zip(pairs, needs)
        if need
    ]
